import gzip
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tcpr_plugins import read_trec
from tcpr_plugins.io.ranking.trec import parse_trec, run_lines
from tests.messages import warns

RUN = """\
10 Q0 a 1 0.1 tag
007 Q0 d#1 1 -2 tag
10 Q0 b 2 9e-1 tag
10 Q0 c 3 +.1 tag
"""
ROWS = [["007", "d#1", -2], ["10", "b", 0.9], ["10", "c", 0.1], ["10", "a", 0.1]]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*texts):
        for name, text in zip(("run", "truth"), texts, strict=False):
            (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return read_trec(*("run", "truth")[: len(texts)])

    return read


@pytest.mark.parametrize(
    "text",
    [
        RUN,
        RUN.rstrip(),
        RUN.replace(" ", "\t").replace("\n", "\r\n"),
        RUN.replace(" ", "  ").replace("\n", " \n\n  # a b c\n "),
        "# qid 0 doc grade\n" + RUN.replace("Q0", "0"),
        RUN.replace("tag", "my run 2", 2),
        RUN.replace("tag", "7 more"),
        RUN.replace("10 Q0", "\ufeff10 Q0"),
        RUN.encode("utf-16"),
        gzip.compress(RUN[:18].encode()) + gzip.compress(RUN[18:].encode()),
        "\n".join(reversed(RUN.splitlines())),
    ],
)
def test_the_order_is_by_score_then_by_docno_and_ids_stay_text(read, text):
    frame = read(text)
    assert frame.columns.tolist() == ["qid", "docno", "score"]
    assert frame.to_numpy().tolist() == ROWS


def test_labels_from_qrels(read):
    qrels = "10 0 a 2\n10 0 a 2\n10 0 b -2\n10 0 x 1\n10 0 y 0\n11 0 a 1\n12 0 a 1\n"
    counts = {"queries_only_in_run": 1, "queries_only_in_truth": 2, "negative_grades": 1}
    with warns("files_differ", documents_only_in_run=1, documents_only_in_truth=1, **counts):
        frame = read(RUN, qrels)
    assert frame.to_numpy().tolist() == [[*ROWS[1], 0], [*ROWS[2], 0], [*ROWS[3], 2], ["10", "x", -np.inf, 1]]


def test_labels_from_a_run(read):
    assert read(RUN, RUN).label.tolist() == [-2, 0.9, 0.1, 0.1]
    with warns("files_differ", documents_only_in_run=2, documents_only_in_truth=1):
        frame = read(RUN, "10 Q0 a 1 -30 big\n007 Q0 x 1 -5 big\n007 Q0 d#1 2 -7 big\n")
    assert frame.docno.tolist() == ["d#1", "x", "b", "c", "a"]
    assert frame.label.tolist() == [-7, -5, -60, -60, -30]
    assert frame.score[1] == -np.inf


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["# nothing\n"], "run has no documents"),
        (["1 a 1\n"], "run, line 1: '1 a 1' has too few fields.*qid Q0 docno.*qid 0 docno grade"),
        ([RUN + "\n10 Q0 e 4 0.5"], "line 6: .* too few fields"),
        (["qid Q0 docno rank score tag\n" + RUN], "line 1: .* the score 'score'"),
        ([RUN.replace("0.1", "0,1")], "line 1: .* the score '0,1'"),
        ([RUN.replace("-2", "nan")], "line 2: .* no finite number"),
        ([RUN.replace("-2", "1e999")], "line 2: .* no finite number"),
        ([RUN.replace("d#1", "d 1")], "line 2: .* an id seems to hold a space"),
        ([RUN.replace("d#1", "d of 87 um")], "line 2: .* an id seems to hold a space"),
        ([RUN.replace(" c ", " a ")], "lines 1 and 4: query '10' has the document 'a' twice"),
        (["10 0 a 1\n", RUN], "run has four fields a line, so it holds qrels"),
        ([RUN, "10 0 a 1\n" + RUN], "truth, line 2: .* too many fields"),
        ([RUN, "10 0 a 1\n10 0 a 2\n"], "twice, with different grades"),
        ([RUN, "10 0 a L1\n"], "the grade 'L1'"),
        ([RUN, "7 0 a 1\n"], "no query in common: their ids look like '007' and '7'"),
        ([RUN, "10 0 A 1\n"], "no document in common"),
    ],
)
def test_what_could_be_misread_is_refused(read, texts, message):
    with pytest.raises(tcpr.InputError, match=message):
        read(*texts)


def test_a_run_must_be_a_file(tmp_path):
    with pytest.raises(tcpr.InputError, match="Cannot read"):
        read_trec(tmp_path / "absent")
    with pytest.raises(tcpr.InputError, match="run must be the path of a file, not a DataFrame"):
        read_trec(pd.DataFrame())


def test_lines_are_counted_across_blocks():
    text = (b"#" * 99 + b"\n") * 100_000 + RUN.encode()
    assert len(parse_trec(b"5 0 z 1 1 t\n" + text, "run").rows) == 5
    with pytest.raises(tcpr.InputError, match="line 100005"):
        parse_trec(text + b"cut", "run")


WORDS = st.sampled_from(
    ["1", "2", "a", "-1", "0.5", "1e400", "nan", "#", "\0", "é", "\ufeff", "\v", "\xa0", ""]
)
LINES = st.one_of(*(st.lists(WORDS, min_size=size, max_size=size + 1) for size in (0, 4, 6))).map(" ".join)
FILES = st.one_of(st.binary(max_size=30), st.lists(LINES, max_size=3).map("\n".join).map(str.encode))


@settings(max_examples=300)
@given(FILES, FILES, st.booleans())
def test_any_input_gives_a_frame_or_an_input_error(tmp_path_factory, run, truth, sound_run):
    paths = [tmp_path_factory.getbasetemp() / f"{name}{os.getpid()}" for name in ("run", "truth")]
    paths[0].write_bytes(b"1 0 1 1 1 t\n1 0 a 2 2 t\n2 0 2 1 1 t" if sound_run else run)
    paths[1].write_bytes(truth)
    for given_paths in (paths[:1], paths):
        try:
            with tcpr.collected_warnings():
                frame = read_trec(*given_paths)
        except tcpr.InputError:
            continue
        assert len(frame) > 0
        assert not frame.isna().any(axis=None)
        assert not frame.duplicated(["qid", "docno"]).any()


IDS = st.text("a0#é \t", max_size=3)


@given(st.dictionaries(st.tuples(IDS, IDS), st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_what_is_written_reads_back_the_same(scores):
    fit = {pair: score for pair, score in scores.items() if all(each.split() == [each] for each in pair)}
    fit = {pair: score for pair, score in fit.items() if not pair[0].startswith("#")}

    def written(rows):
        records = [{"qid": qid, "docno": docno, "score": score} for (qid, docno), score in rows.items()]
        return b"".join(run_lines(pa.Table.from_pylist(records), "tag"))

    if fit != scores:
        with pytest.raises(tcpr.InputError, match="A run cannot hold"):
            written(scores)
    if fit:
        rows = parse_trec(written(fit), "run").rows.to_pylist()
        assert {(row["qid"], row["docno"]): row["value"] for row in rows} == fit
        assert [line.split()[2] for line in written(fit).decode().splitlines()] == [
            row["docno"] for row in rows
        ]


@pytest.mark.parametrize(
    ("run", "qrels", "relevant"),
    [
        ("trec_dl/dl19-monot5-base.run.gz", "trec_dl/dl19.qrels.gz", 2),
        ("trec_dl/dl20-monot5-3b.run.gz", "trec_dl/dl20.qrels.gz", 1),
        ("robust04/tk_rb04_reinfo.trec.gz", "robust04/qrels.robust03.txt.gz", 1),
    ],
)
def test_real_files_give_the_figures_of_ir_measures(data_folder, run, qrels, relevant):
    ir = pytest.importorskip("ir_measures")
    run, qrels = str(data_folder / run), str(data_folder / qrels)
    theirs = list(ir.read_trec_run(run))
    assert set(read_trec(run).itertuples(index=False, name=None)) == set(map(tuple, theirs))
    with warns("files_differ"):
        frame = read_trec(run, qrels)
    rank, is_relevant = frame.groupby("qid").cumcount() + 1, frame.label >= relevant
    for depth in (1, 10, 1000):
        found = (is_relevant & (rank <= depth) & np.isfinite(frame.score)).groupby(frame.qid).sum()
        recalls = (found / is_relevant.groupby(frame.qid).sum()).fillna(0)
        expected = ir.iter_calc([ir.R(rel=relevant) @ depth], ir.read_trec_qrels(qrels), theirs)
        assert recalls.to_dict() == pytest.approx({each.query_id: each.value for each in expected})
