"""Files as other programs export them, and the doubts that they raise."""

import gzip
import io
import json
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.io.tables.duplicates import repeated_rows
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.read import read_table
from tests.io.tables.samples import CLEAN, ROWS, WANTED, assert_clean, saved, workbook

ITEMS = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
R_TABLE = '"id" "score" "truth"\n"1" "00123" 0.5 1200.5\n"2" "café" 1.25 NA\n"3" "NA" -2.125 3\n'


def json_lines(items):
    return "".join(f"{json.dumps(item)}\n" for item in items)


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def column(read, cells, separator=";", beside="x", **options):
    rows = "".join(f"{cell}{separator}{beside}\n" for cell in cells)
    return read(f"score{separator}truth\n{rows}", **options).numbers(0).tolist()


EXPORTS = {
    "json lines": json_lines(ITEMS),
    "json lines without nulls": json_lines({k: v for k, v in item.items() if v} for item in ITEMS),
    "json lines with NA": json_lines(ITEMS).replace("null", '"NA"'),
    "json lines with NaN": json_lines(ITEMS).replace("null", "NaN"),
    "json lines, nested": json_lines(item | {"tags": [{"a": 1}]} for item in ITEMS),
    "json lines from Windows": json_lines(ITEMS).replace("\n", "\r\n\r\n").encode("utf-16"),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"data/a.csv": CLEAN}),
    "zip from macOS": zipped({"a.csv": CLEAN, "__MACOSX/._a.csv": "\0"}),
    "zipped workbook": zipped({"a.xlsx": saved(workbook(ROWS))}),
    "write.table": R_TABLE,
    "write.table with tabs": R_TABLE.replace(" ", "\t"),
    "write.table with commas": R_TABLE.replace(" ", ","),
    "write.table with decimal commas": R_TABLE.replace(" ", ";").replace(".", ","),
    "write.table without quotes": R_TABLE.replace(" ", "\t").replace('"', ""),
    "percent": "id,score,truth\n00123,50%,1200.5\ncafé,125 %,\nNA,-212.5%,3\n",
    "percent with commas": "id;score;truth\n00123;50,0%;1200,5\ncafé;125%;\nNA;-212,5\u00a0%;3\n",
}


@pytest.mark.parametrize("wanted", [WANTED, ()], ids=["names known", "names unknown"])
@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_reads_as_the_clean_file(read, export, wanted):
    assert_clean(read(EXPORTS[export], wanted))


def test_r_s_other_layouts(read):
    assert_clean(read(R_TABLE.replace('"', "")))
    assert_clean(read(R_TABLE.replace('"1"', '"Mazda RX4"')))
    assert read('"my score" "truth"\n1 2\n', ["my score"]).names == ["my score", "truth"]
    assert read("my score\n1\n", ["my score"]).names == ["my score"]


@pytest.mark.parametrize("late", [0, 300], ids=["in the first lines", "below them"])
@pytest.mark.parametrize("ids", [["2024-01-01", "2024-01-02"], [2**63 + 1, 2**63 + 2], [7, "007"]])
def test_json_ids_stay_as_typed(read, ids, late):
    table = read(json_lines([{"score": 1}] * late + [{"id": name, "score": 0.5} for name in ids]))
    assert table.labels(table.find("id")).to_pylist()[late:] == [str(name) for name in ids]
    assert table.scores(table.find("score")).tolist() == [1] * late + [0.5, 0.5]


def test_numbers_that_a_file_stores_as_numbers_have_no_decimal_mark(read):
    rows = [["score", "truth"], [2.739, 1], [440, 2], ["1,5", 3]]
    assert read(saved(workbook(rows)), decimal=",").scores(0).tolist() == [2.739, 440, 1.5]
    assert read(saved(workbook(rows[:3]))).scores(0).tolist() == [2.739, 440]
    assert read('{"score": 2.739}\n{"score": 440}\n').scores(0).tolist() == [2.739, 440]


def tarred():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return content.getvalue()


REFUSED = {
    '{"score": 1}\n\n{"score": "x"}\n': "line 3, column 'score': 'x' is not a number",
    '{"score": 1}\n{"score": 2\n': "line 2: it is not one whole JSON object",
    '{"score": 1}\n' * 300 + '{"score": 2}{"score": 3}\n': "line 301",
    '{"score": 1}\n' * 300 + '{"score": 2, "score": 3}\n': "line 301.*a key is repeated",
    '{"score": 1}\n' + '{"score": ' + "[" * 10**5: "line 2.*nests too deeply",
    '# today\n{"score": 1}\n': "line 1: it is not one whole JSON object",
    '[{"score": 1}]': "one JSON list",
    "score,truth\n50%,1\n30,2\n": "line 3.*'30' has no % sign",
    '"id","score","truth"\n"1",0,5,2\n"2",0,25,3\n': "decimal comma",
    zipped({"a.csv": CLEAN, "b.csv": CLEAN}): "is a zip of 2 files.*name the folder",
    b"ARROW1\0\0\xff\xff\xff\xff": "Feather. file. Save it as Parquet",
    pa.compress(CLEAN.encode() * 9, "zstd", asbytes=True)[:-5]: "truncated or damaged",
    tarred(): "tar archive",
}


@pytest.mark.parametrize("content", REFUSED, ids=range(len(REFUSED)))
def test_the_real_cause_is_named(read, content):
    with pytest.raises(tcpr.InputError, match=REFUSED[content]):
        (table := read(content)).scores(table.find("score"))


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (r'"24\" chair"', '24" chair'),
        (r'"oak, 24\""', 'oak, 24"'),
        (r'"\"a\",\"b\" c:\\"', '"a","b" c:\\'),
        (r'"c:\dir\"', "c:\\dir\\"),
        (r'"a\"" b"', 'a\\" b'),
        ('"Heroes" on vinyl', '"Heroes" on vinyl'),
        ('12" vinyl', '12" vinyl'),
        ('"padded" ', "padded"),
        ('"two\nlines, with, commas"', "two\nlines, with, commas"),
    ],
)
def test_quotes_within_a_cell(read, cell, text):
    table = read(f'score,name,truth\n1,{cell},2\n3,\\\\share,4\n5,"a, b",6\n')
    assert table.labels(1).to_pylist() == [text, "\\\\share", "a, b"]


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("between", [0, 1, 39])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_two_stray_quotes_do_not_swallow_rows(read, separator, between, place):
    names = ["name", "first", '"Heroes', *["plain"] * between, 'vinyl 12"']
    rows = [["score", "truth"], *([f"{number}.5", ""] for number in range(between + 3))]
    lines = [[*row[:place], name, *row[place:]] for name, row in zip(names, rows, strict=True)]
    content = "".join(f"{separator.join(line)}\r\n" for line in lines)
    with pytest.raises(tcpr.InputError, match=f"lines 3-{between + 4}: .*--quotes none"):
        read(content)
    assert read(content, quotes="none").labels(place).to_pylist() == names[1:]
    assert len(read(content, quotes="double")) == 2


def test_prose_with_as_many_commas_as_a_row_is_one_cell(read):
    assert len(read('score,text\n1,"Dear sir\nwell, hello"\n2,a\n3,b\n')) == 3


@pytest.mark.parametrize(
    ("cells", "separator", "beside"),
    [
        (["440", "2.739"], ";", "x"),
        (["440", "2.739"], ",", "0.25"),
        (["440", "2,739"], ";", "0.25"),
        (["440", "2,739"], ";", "0,25"),
        (["-440", "-2.000", "NA"], "\t", "x"),
        (["4", "2.739"], ";", "x"),
        (["440"] * 2000 + ["2.739"], ";", "x"),
    ],
)
def test_what_may_be_thousands_is_refused_until_the_mark_is_named(read, cells, separator, beside):
    marked = next(cell for cell in cells if len(cell) > 4)
    with pytest.raises(tcpr.InputError, match=f"line {cells.index(marked) + 2}.*is ambiguous.*--decimal"):
        column(read, cells, separator, beside)
    values = column(read, cells, separator, beside, decimal="," if "." in marked else ".")
    assert values[cells.index(marked)] == int(marked.replace(".", "").replace(",", ""))


@pytest.mark.parametrize(
    "cells", [["2.739", "0"], ["2.739", "1440"], ["2.739", "0.739", "440"], ["2.739", "2.5", "440"]]
)
def test_a_column_that_shows_its_decimals_is_read(read, cells):
    assert column(read, cells) == [float(cell) for cell in cells]
    assert column(read, ["1.125", "2", "3"], ",") == [1.125, 2, 3]


def test_a_percentage_is_exactly_its_share(read):
    assert column(read, ["21.3319%", "0", "1e-9%"]) == [0.213319, 0, 1e-9 / 100]


def test_labels_that_are_not_numbers(read):
    def grades(cells, **scale):
        table = read("score,truth\n" + "".join(f"1.5,{cell}\n" for cell in cells))
        return np.nan_to_num(table.grades(1, LabelScale(**scale), blanks=True), nan=-9).tolist()

    assert grades(["TRUE", "", "false", "NA"]) == [1, -9, 0, -9]
    assert grades(["good", " Bad", "", "?"], order=("Bad", "Good"), blank=("?",)) == [1, 0, -9, -9]
    assert grades(["2", "-1.0", "0", "-1"], blank=("-1",)) == [2, -9, 0, -9]
    with pytest.raises(
        tcpr.InputError, match=r"line 2.*\('Good', 'Bad'\) from worst to best in --label-order"
    ):
        grades(["Good", "Bad"])
    with pytest.raises(tcpr.InputError, match=r"line 3.*'Fair' is not in --label-order"):
        grades(["Good", "Fair"], order=("Bad", "Good"))
    with pytest.raises(tcpr.InputError, match=r"line 3.*'\?'.*--blank-label"):
        grades(["1", "?"])


def items(seed=0, size=60):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": [f"A{number}" for number in range(size)], "shop": "a"})
    truth = pd.Series(rng.integers(0, 5, size)).where(rng.random(size) < 0.5)
    return frame.assign(score=rng.gamma(2, size=size).round(5), truth=truth)


@pytest.mark.parametrize(
    "footer",
    [
        lambda s, t: f"Average,,{s.mean():.2f},{t.mean():.1f}",
        lambda s, t: f"Average of all,a,{s.mean():.4f},",
        lambda s, t: f",,{s.sum():.4f},{t.sum()}",
        lambda s, t: f",,{s.sum():.1f},",
        lambda s, t: f",,{s.mean():.6f},{t.mean():.6f}",
        lambda s, t: f"Keskiarvo,,{s.mean():.4f},{t.mean():.4f}",
        lambda s, t: f"Median,,{s.median()},{t.median()}\nMax,,{s.max()},{t.max()}",
        lambda s, t: f"Sum,a,{s.sum()},{t.sum()}\nMean,a,{s.mean()},{t.mean()}",
        lambda s, t: "Grand Total,,12.5,7",
        lambda s, t: f"all,all,{s.mean():.4f},{t.mean():.4f}",
    ],
    ids=range(10),
)
def test_a_footer_is_no_item(read, footer):
    frame = items()
    with pytest.raises(tcpr.InputError, match=r"line 62.*row of totals"):
        read(frame.to_csv(index=False) + footer(frame.score, frame.truth))


def test_a_mean_near_zero_is_known_by_its_two_decimals(read):
    values = np.random.default_rng(0).normal(size=(60, 2))
    rows = "".join(f"a{at},{s:.4f},{t:.4f}\n" for at, (s, t) in enumerate(values - values.mean(0) + 0.014))
    with pytest.raises(tcpr.InputError, match=r"line 62.*row of totals"):
        read(f"id,score,truth\n{rows},0.01,0.01\n")


def test_totals_on_top_and_in_a_table_of_numbers_alone(read):
    numbers = items()[["score", "truth"]]
    total = pd.DataFrame([numbers.sum()])
    with pytest.raises(tcpr.InputError, match=r"line 62.*row of totals"):
        read(pd.concat([numbers, total]).to_csv(index=False))
    with pytest.raises(tcpr.InputError, match=r"line 2.*row of totals"):
        read(pd.concat([total.assign(id="Total"), items()]).to_csv(index=False))


def test_items_are_not_taken_for_footers(read):
    for seed in range(40):
        frame = items(seed, size=10 + seed).round(seed % 4)
        frame.loc[frame.index[-3:], "id"] = ["Total Recall", "Max", "Mean Streets"]
        assert len(read(frame.to_csv(index=False))) == len(frame)
        assert len(read(frame[["score", "truth"]].to_csv(index=False))) == len(frame)


def test_nor_is_an_average_item(read):
    graded = "".join(f"{score},{'Average' if score % 2 else 'Good'}\n" for score in [*range(21), 10])
    assert len(read(f"score,truth\n{graded}10,Average\n")) == 23
    labelled = "".join(f"a{score},{score},{score}\n" for score in range(200))
    assert len(read(f"id,score,truth\n{labelled}new,99.5,\n")) == 201


def test_another_file_s_decimal_mark_settles_only_what_this_one_does_not_deny(read):
    borrowed = {"decimal": ",", "borrowed": True}
    assert column(read, ["0.5", "440"], **borrowed) == [0.5, 440]
    assert column(read, ["2.739", "440"], **borrowed) == [2739, 440]
    with pytest.raises(tcpr.InputError, match=r"is ambiguous.*remove the thousands separators"):
        column(read, ["2.739", "440"], beside="0.5", **borrowed)


def test_repeated_rows():
    def repeats(ids, queries=None):
        chunks = pa.chunked_array([ids[:2], ids[2:]], pa.array(ids).type)
        return repeated_rows(chunks, queries and pa.chunked_array([queries]))

    assert repeats(["b", "a", None, None, "c"]) is None
    assert repeats(["9", "10", "11"]) is None
    assert repeats(["9", "10", "9"]) == (1, 0, 2)
    assert repeats([5, 7, 7, 5, 5]) == (3, 1, 2)
    assert repeats(["a", "a", "b"], ["x", "y", "x"]) is None
    assert repeats(["a", "a", "a"], ["x", "y", "y"]) == (1, 1, 2)


@pytest.fixture
def folder(tmp_path):
    def folder(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path, WANTED)

    return folder


PARTS = {
    "parquet": lambda item: pd.DataFrame([item]).to_parquet(),
    "csv.gz": lambda item: gzip.compress(pd.DataFrame([item]).to_csv(index=False).encode()),
    "json": lambda item: json_lines([{name: value for name, value in item.items() if value}]),
}


@pytest.mark.parametrize("suffix", PARTS)
def test_a_folder_of_parts(folder, suffix):
    items = [ITEMS[0], dict(reversed(ITEMS[1].items())), ITEMS[2]]
    parts = {f"part.{n}.{suffix}": PARTS[suffix](item) for n, item in zip((1, 2, 10), items, strict=True)}
    assert_clean(
        folder({**parts, "_SUCCESS": "{}", ".part.1.crc": "x", "part.3": "", "part.4": "id,score\n"})
    )


def test_partitions_are_columns_and_a_cell_s_place_names_its_part(folder):
    table = folder({"shop=a%20b/p.csv": "score\n1\n", "shop=007/p.csv": "score\n2\nx\n"})
    assert table.labels(table.find("shop")).to_pylist() == ["007", "007", "a b"]
    with pytest.raises(tcpr.InputError, match=r"shop=007.p\.csv, line 3"):
        table.scores(0)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"_SUCCESS": ""}, "no file with rows"),
        ({"a.csv": CLEAN, "b.csv": "id,score\nx,1\n"}, "only one has 'truth'"),
        ({"a.csv": CLEAN, "b.csv": "x,0.5,1\ny,0.25,2\n"}, "b.csv seems to have no header"),
        ({"a.csv": CLEAN, "b.parquet": PARTS["parquet"](ITEMS[0])}, "double and string in different parts"),
        ({"a.csv": CLEAN, "_delta_log/0.json": "{}"}, "since deleted"),
    ],
)
def test_a_doubtful_folder_is_refused(folder, files, message):
    with pytest.raises(tcpr.InputError, match=message):
        folder(files)
