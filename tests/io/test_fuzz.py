"""Any input gives a result or an `InputError`, and what we write reads back the same."""

import gzip
import io
import json
import warnings
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tcpr_plugins.io.ranking.svmlight import read_svmlight
from tcpr_plugins.io.saved.archive import read_archive, write_archive
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.read import read_table
from tcpr_plugins.io.tables.table import ReadOptions
from tcpr_plugins.io.tables.write import write_table
from tests.fuzzing import damaged, examples, with_one_value_changed
from tests.io.tables.samples import CLEAN, ROWS, WANTED, saved, workbook

SAMPLES = sorted((Path(__file__).parents[1] / "samples").glob("*.tcpr"))
FLOATS = st.floats(allow_nan=False, allow_infinity=False, min_value=-1e15, max_value=1e15)
CELLS = st.sampled_from(
    [
        *(
            "score",
            "truth",
            "Total",
            "Average",
            "TRUE",
            "NA",
            "",
            " ",
            "é",
            "\0",
            "\x1b",
            "\u00a0",
            "\u2212",
            "²",
        ),
        *("0", "1", "-1", "440", "2.739", "2,739", "0.5", "1e999", "inf", "5%", "%", "1.2.3", "9" * 20),
        *('"', '""', '\\"', "\\", '"a"', "\r", "\n", ",", ";", "\t", "sep=", "#", "{", "}"),
    ]
)
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | CELLS | st.just("\ud800"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(CELLS, inner, max_size=2),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


@contextmanager
def refusal_allowed():
    with suppress(tcpr.InputError), tcpr.collected_warnings():
        yield


def use_table(path, content, wanted=WANTED, options=None):
    path.write_bytes(content)
    with refusal_allowed():
        table = read_table(path, wanted, options)
        assert {len(cells) for cells in table.columns} == {len(table)}
        assert table.place(len(table) - 1)
        for column in range(len(table.names)):
            for scale in (LabelScale(), LabelScale(blank=("-1",)), LabelScale(("0", "1"))):
                with refusal_allowed():
                    assert table.grades(column, scale, blanks=True).shape == (len(table),)
            with refusal_allowed():
                table.keys(column)


@settings(max_examples=examples(150))
@given(
    rows=st.lists(st.lists(st.lists(CELLS, max_size=2).map("".join), min_size=2, max_size=2), max_size=5),
    header=st.sampled_from([[], [["score", "truth"]], [['"score"', '"truth"']], [["score"]]]),
    separator=st.sampled_from(",;\t| "),
    wanted=st.sampled_from([WANTED, ()]),
    options=st.builds(
        ReadOptions,
        separator=st.sampled_from([None, None, " ", "\\", "]"]),
        decimal=st.sampled_from([None, ".", ","]),
        header_line=st.sampled_from([None, None, 1, 2]),
        quotes=st.sampled_from([None, None, "none", "double", "backslash"]),
    ),
)
def test_any_text_table(path, rows, header, separator, wanted, options):
    use_table(path, "\n".join(map(separator.join, header + rows)).encode(), wanted, options)


@settings(max_examples=examples(50))
@given(st.lists(st.dictionaries(st.sampled_from(["score", "truth", " score", ""]), JSON_VALUES), max_size=4))
def test_any_json_lines(path, items):
    use_table(path, "\n".join(map(json.dumps, items)).encode())


FILES = [
    CLEAN.encode(),
    CLEAN.encode("utf-16"),
    b'{"id": "a", "score": 0.5, "truth": null}\n{"id": "b", "score": 1, "truth": 2}\n',
    gzip.compress(CLEAN.encode(), mtime=0),
    pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet(compression=None),
]


@settings(max_examples=examples(120))
@given(st.one_of(*map(damaged, FILES), st.binary(max_size=30)))
def test_any_damage_to_a_table(path, content):
    use_table(path, content)


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as file:
        return {name: file.read(name) for name in file.namelist()}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        for name, member in members.items():
            file.writestr(name, member)
    return content.getvalue()


WORKBOOK = members_of(saved(workbook([*ROWS, ["x", "=B2", True]])))
SHEET = "xl/worksheets/sheet1.xml"


@settings(max_examples=examples(40))
@given(damaged(WORKBOOK[SHEET]))
def test_any_damage_to_a_sheet(path, sheet):
    use_table(path, zipped(WORKBOOK | {SHEET: sheet}))


@settings(max_examples=examples(60))
@given(
    rows=st.lists(
        st.tuples(st.lists(CELLS, min_size=1, max_size=4).map("".join).map(str.strip).filter(bool), FLOATS),
        min_size=1,
        max_size=5,
    ),
    suffix=st.sampled_from(["csv", "tsv", "csv.gz", "parquet", "xlsx"]),
)
def test_a_table_that_we_write_reads_back(path, rows, suffix):
    ids, scores = map(list, zip(*rows, strict=True))
    # The numbers of the rows keep one that is called Total from being a total.
    table = pa.table({"id": ids, "score": scores, "name": [f"row {row}" for row in range(len(ids))]})
    write_table(table, path.with_suffix(f".{suffix}"), escape_formulas=False)
    table = read_table(path.with_suffix(f".{suffix}"), ["id", "score"], ReadOptions(decimal="."))
    assert table.labels(0).to_pylist() == ids
    np.testing.assert_allclose(table.scores(1), scores, rtol=1e-15 if suffix == "xlsx" else 0)


TOKENS = st.sampled_from(
    [*"012 :#\n\t-+.e", " qid:", " 1:", " 2:0.5", "nan", "inf", "0x1", "1e999", "9" * 10, "é", "\u00a0", "\0"]
)


@settings(max_examples=examples(200))
@given(st.lists(TOKENS, max_size=8).map("".join))
def test_any_svmlight_line_is_refused_or_read_as_python_reads_it(path, text):
    path.write_text(content := f"1 qid:1 1:2\n0 qid:1 3:{text}", encoding="utf-8")
    with refusal_allowed():
        features = read_svmlight(path).features
        lines = [words for line in content.split("\n") if (words := line.partition("#")[0].split())]
        for row, words in zip(features, lines, strict=True):
            pairs = (word.split(":") for word in words if ":" in word and not word.startswith("qid:"))
            expected = sorted((int(index), float(value)) for index, value in pairs)
            np.testing.assert_array_equal(list(zip(row.indices, row.data, strict=True)), expected)


@settings(max_examples=examples(40))
@given(
    st.lists(st.tuples(FLOATS, st.dictionaries(st.integers(0, 2**31 - 2), FLOATS)), min_size=1, max_size=4)
)
def test_svmlight_values_are_exact(path, items):
    lines = (f"{label} qid:q {' '.join(f'{i}:{v}' for i, v in pairs.items())}" for label, pairs in items)
    path.write_text("\n".join(lines))
    file = read_svmlight(path)
    found = [dict(zip(row.indices.tolist(), row.data.tolist(), strict=True)) for row in file.features]
    assert list(zip(file.labels.tolist(), found, strict=True)) == items


def load(path, content):
    path.write_bytes(content)
    with refusal_allowed(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy and pandas remark on odd types.
        tcpr.load(path)


@settings(max_examples=examples(150))
@given(st.sampled_from(SAMPLES), st.data())
def test_any_damage_to_an_archive(path, sample, data):
    members = members_of(sample.read_bytes())
    part = data.draw(st.sampled_from(["file", "member", "value", "value"]))
    if part == "file":
        return load(path, data.draw(damaged(sample.read_bytes())))
    if part == "member":
        name = data.draw(st.sampled_from(list(members)))
        return load(path, zipped(members | {name: data.draw(damaged(members[name]))}))
    header = json.loads(np.load(io.BytesIO(members["header.npy"])).tobytes())
    text, changed = json.dumps(data.draw(with_one_value_changed(header))), io.BytesIO()
    np.save(changed, np.frombuffer(text.encode(), np.uint8))
    return load(path, zipped(members | {"header.npy": changed.getvalue()}))


IDS = st.one_of(
    st.none(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    st.binary(),
    st.dates(),
    st.datetimes(),
    st.uuids(),
)


@settings(max_examples=examples(40))
@given(
    st.recursive(
        IDS,
        lambda inner: (
            st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.sampled_from("ab"), inner)
        ),
        max_leaves=5,
    )
)
def test_an_archive_that_we_write_reads_back(path, value):
    write_archive(path, "test", 1, {"held": value})
    assert read_archive(path, {"test": 1}) == ("test", 1, {"held": value})
