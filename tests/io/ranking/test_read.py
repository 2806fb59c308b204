"""Every form of a run or of qrels gives the same frame."""

import copy
import gzip
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins import read_trec
from tcpr_plugins.io import limits
from tests.messages import refuses, warns

RUN = {"9": {"11": 0.9, "12": 0.5, "13": -0.25}, "10": {"12": 0.75, "14": 0.5}}
QRELS = {"9": {"11": 0, "12": 2, "13": 1}, "10": {"12": 1, "14": 0}}
ROWS = [[qid, docno, score, QRELS[qid][docno]] for qid in RUN for docno, score in RUN[qid].items()]


def frame(nested, *names):
    return pd.DataFrame([(q, d, v) for q in nested for d, v in nested[q].items()], columns=names)


def ids_as(kind, table):
    return table.astype(dict.fromkeys(table.columns[:2], kind))


def saved(write):
    write(content := io.BytesIO())
    return content.getvalue()


def mteb(nested, *splits):
    return {"mteb_model_meta": {"model_name": "m", "revision": "1"}, "default": dict.fromkeys(splits, nested)}


NAMES = {
    "PyTerrier": (("qid", "docno", "score"), ("qid", "docno", "label")),
    "ir_measures": (("query_id", "doc_id", "score"), ("query_id", "doc_id", "relevance")),
    "BEIR": (("query-id", "corpus-id", "score"),) * 2,
    "ranx": (("q_id", "doc_id", "score"),) * 2,
}
IN_MEMORY = {
    "pandas": lambda table: table.set_axis(table.index[::-1]),
    "integer ids": lambda table: ids_as(int, table),
    "float ids": lambda table: ids_as(float, table),
    "categories": lambda table: ids_as("category", table),
    "mixed ids": lambda table: table.map(lambda cell: 12 if cell == "12" else cell),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "columns": lambda table: table.to_dict("list"),
    "columns by row": lambda table: table.to_dict(),
    "records": lambda table: iter(table.to_dict("records")),
}
FILES = {
    "csv": lambda table: table.to_csv(),
    "tsv": lambda table: table.to_csv(sep="\t", index=False).encode("utf-16"),
    "semicolons": lambda table: "Exported today\n" + table.to_csv(sep=";", decimal=",", index=False),
    "parquet": lambda table: saved(table.to_parquet),
    "xlsx": lambda table: saved(table.to_excel),
    "json lines": lambda table: table.assign(text="long " * 3000).to_json(orient="records", lines=True),
    "json records": lambda table: table.to_json(orient="records"),
    "json columns": lambda table: ids_as(int, table).to_json(),
}


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_named_columns_in_memory_and_in_files(read, names):
    tables = frame(RUN, *names[0]), frame(QRELS, *names[1])
    for forms, reader in ((IN_MEMORY, read_trec), (FILES, read)):
        for name, form in forms.items():
            assert reader(*map(form, tables)).to_numpy().tolist() == ROWS, name
    assert tables[0].equals(frame(RUN, *names[0]))


def test_dicts_and_their_json(read):
    before = copy.deepcopy([RUN, QRELS])
    numpy = {np.int64(q): {int(d): np.float64(v) for d, v in RUN[q].items()} for q in RUN}
    for run in (RUN, numpy, mteb(RUN, "test")):
        assert read_trec(run, QRELS).to_numpy().tolist() == ROWS
    for text in (json.dumps(RUN), json.dumps(mteb(RUN, "test"), indent=2).encode("utf-16")):
        assert read(text, gzip.compress(json.dumps(QRELS).encode())).to_numpy().tolist() == ROWS
    assert before == [RUN, QRELS]


def test_the_records_of_ir_measures_and_a_pyterrier_result():
    ir = pytest.importorskip("ir_measures")
    run, qrels = (ir.ScoredDoc(*row[:3]) for row in ROWS), [ir.Qrel(*row[:2], row[3]) for row in ROWS]
    assert read_trec(run, qrels).to_numpy().tolist() == ROWS
    result = frame(RUN, "qid", "docno", "score").assign(docid=range(5), rank=[0, 1, 2, 0, 1], query="a text")
    assert read_trec(result.assign(features=[np.ones(2)] * 5), QRELS).to_numpy().tolist() == ROWS
    assert read_trec(result.drop(columns="score")).score.tolist() == [0, -1, -2, 0, -1]


def test_one_record_and_scores_that_are_arrays(read):
    assert read('{"qid": 7, "docno": "a", "score": 0.5}\n').to_numpy().tolist() == [["7", "a", 0.5]]
    assert read_trec({"q": {"a": np.array(1.125), "b": np.array(2.375)}}).score.tolist() == [2.375, 1.125]


def test_beirs_qrels_are_trecs(data_folder):
    folder = data_folder / "two_stage"
    with warns("files_differ"):
        beir, trec = (
            read_trec(folder / "scifact-e5.run.gz", folder / name)
            for name in ("scifact-beir-test.tsv", "scifact.qrels.gz")
        )
    assert beir.qid.nunique() > 50
    assert beir.equals(trec[trec.qid.isin(beir.qid)].reset_index(drop=True))


@pytest.mark.parametrize(
    ("values", "layout", "unlisted"),
    [
        ([2, 0], None, 0),
        ([2.0, 0.0], None, 0),
        ([2.5, 0], None, -1.5),
        ([50.0, 20.0], None, 0),
        ([2, 0], "scores", -1.5),
    ],
)
def test_small_whole_numbers_are_grades_and_other_floats_are_scores(values, layout, unlisted):
    with warns("files_differ") as advice:
        found = read_trec(
            RUN, {"9": dict(zip(["11", "12"], values, strict=True))}, layout=layout and {"against": layout}
        )
    assert found.label.tolist() == [*values, unlisted]
    assert ("no judgement" in advice[0]) == (values[0] == 2 and not layout)


@pytest.mark.parametrize(
    ("run", "against", "code"),
    [
        (RUN, {"9": {"11": 500, "12": 20}}, "unclear_layout"),
        (RUN, frame(RUN, "qid", "docno", "score").assign(label=1), "unclear_layout"),
        (frame(QRELS, "qid", "docno", "label"), RUN, "not_a_run"),
        (frame(QRELS, *NAMES["BEIR"][1]), RUN, "not_a_run"),
        (frame(RUN, "qid", "docno", "bm25"), None, "no_such_column"),
        (frame(RUN, "topic", "docno", "score"), None, "no_such_column"),
        (frame(RUN, "qid", "docno", "score")[:0], None, "no_documents"),
        ({"9": {}}, None, "no_documents"),
        ([], None, "no_documents"),
        ({"9": ["11", "12"]}, None, "not_nested"),
        ({"test": RUN}, None, "not_nested"),
        (mteb(RUN, "dev", "test"), None, "several_parts"),
        ({"9": {11: 0.5, "11": 0.25}}, None, "repeated_document"),
    ],
)
def test_what_could_be_misread_is_refused(run, against, code):
    with refuses(code):
        read_trec(run, against)


@pytest.mark.parametrize(
    ("run", "shown"),
    [
        ({"9": {"a": 1.0, "b": np.nan}}, "entry 2 of query '9'"),
        ({"8": {"a": 1.0}, "9": {"a": 1.0, "b": "high"}}, "entry 2 of query '9', column 'score': 'high'"),
        ({"9": {None: 1.0}}, "is not a valid id"),
        ({1.5: {"a": 1.0}}, "key 1.5"),
        (pd.DataFrame({"qid": [1, None], "docno": ["a", "b"], "score": 1.0}), "position 1, column 'qid'"),
        (pd.DataFrame({"qid": 1, "docno": np.float32([2**24]), "score": 1.0}), "is not a valid id"),
        (pd.DataFrame([[1, 2, 3, 4]], columns=["qid", "docno", "score", "score"]), "two columns"),
        ({"qid": [1], "docno": [1, 2], "score": [1]}, "differ in length"),
        ([("9", "a", 1.0)], "records"),
        (7, "must be a path"),
        ("absent.run", "Cannot read"),
    ],
)
def test_a_bad_value_is_named(run, shown):
    with pytest.raises(tcpr.InputError, match=shown):
        read_trec(run)


def test_json_loses_no_repeated_key(read):
    text = '{"q": {"a": 0.5, "a": 0.25}, "r": {"a": 1}, "q": {"b": 0.75}}'
    with refuses("repeated_document"):
        read(text)
    assert read(text, repeats="best").score.tolist() == [0.75, 0.5, 1]


@pytest.mark.parametrize("text", [json.dumps(RUN)[:-3], json.dumps(RUN) * 2, '{"a":' * 100_000])
def test_damaged_json_is_refused_as_json(read, text):
    with refuses("bad_json"):
        read(text)


def test_the_limits(read, monkeypatch):
    many = {"q": dict.fromkeys(map(str, range(2000)), 0.5)}
    lines = "".join(f"q Q0 {docno} 1 0.5 tag\n" for docno in range(9000))
    monkeypatch.setattr(limits, "LONGEST_LINE", 1000)
    assert len(read(json.dumps(many))) == 2000
    with pytest.raises(tcpr.InputError, match="a line is longer"):
        read(lines.replace("\n", " "))
    monkeypatch.setenv("TCPR_MAX_SIZE", "100kB")
    for content in (json.dumps(many), gzip.compress(lines.encode())):
        with pytest.raises(tcpr.InputError, match="limit of 100 KB"):
            read(content)
