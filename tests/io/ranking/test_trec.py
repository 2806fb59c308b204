import gzip
import os

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tcpr_plugins import read_trec
from tcpr_plugins.io.ranking.trec import run_lines
from tests.messages import codes, refuses, warns

RUN = """\
10 Q0 a 1 0.1 tag
007 Q0 d#1 1 -2 tag
10 Q0 b 2 9e-1 tag
10 Q0 c 3 +.1 tag
"""
ROWS = [["10", "b", 0.9], ["10", "c", 0.1], ["10", "a", 0.1], ["007", "d#1", -2]]


@pytest.mark.parametrize(
    "text",
    [
        RUN,
        RUN.rstrip(),
        "qid Q0 docno rank score tag\n" + RUN,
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
    assert frame.to_numpy().tolist() == [[*ROWS[0], 0], [*ROWS[1], 0], [*ROWS[2], 2], ["10", "x", -np.inf, 1]]


def test_labels_from_a_run(read):
    assert read(RUN, RUN).label.tolist() == [0.9, 0.1, 0.1, -2]
    with warns("files_differ", documents_only_in_run=2, documents_only_in_truth=1):
        frame = read(RUN, "10 Q0 a 1 -30 big\n007 Q0 x 1 -5 big\n007 Q0 d#1 2 -7 big\n")
    assert frame.docno.tolist() == ["b", "c", "a", "d#1", "x"]
    assert frame.label.tolist() == [-60, -60, -30, -7, -5]
    assert frame.score[4] == -np.inf


QRELS = "10 0 a 1\n10 0 b 0\n007 0 d#1 2\n"


@pytest.mark.parametrize(
    ("texts", "code", "fields"),
    [
        (["# nothing\n"], "no_documents", {}),
        (["1 a\n"], "too_few_fields", {"line": 1}),
        ([RUN.replace(" tag", "")], "too_few_fields", {"line": 1}),
        ([RUN + "\n10 Q0 e 4 0.5"], "too_few_fields", {"line": 6}),
        ([RUN.replace("0.1 tag", "0.1 ")], "too_few_fields", {"line": 1}),
        ([RUN, "10 0 a 1\n" + RUN], "too_few_fields", {"line": 1}),
        (["7\t\t1\t0.5\n7\t\t2\t0.25\n"], "too_few_fields", {"line": 1}),
        ([RUN.replace("0.1", "0,1")], "not_a_number", {"line": 1}),
        ([RUN.replace("-2", "nan")], "not_a_number", {"line": 2}),
        (["# a remark\n\n" + RUN.replace("-2", "1e999")], "not_a_number", {"line": 4}),
        ([RUN, "10 0 a L1\n"], "not_a_number", {"line": 1}),
        ([RUN, "10\t5\t1\t0.5\n10\t6\tx\t0.4\n10\t7\t3\t0.3\n"], "unclear_layout", {}),
        ([RUN.replace("d#1", "d 1")], "space_in_id", {"line": 2}),
        ([RUN.replace("d#1", "d of 87 um")], "space_in_id", {"line": 2}),
        ([RUN.replace(" a ", " New York City ")], "space_in_id", {"line": 1}),
        ([RUN.replace("007", "0 07")], "space_in_id", {"line": 2}),
        ([RUN, QRELS.replace(" a ", " a z ")], "space_in_id", {"line": 1}),
        ([RUN, QRELS.replace(" a ", " a y z ")], "space_in_id", {"line": 1}),
        ([RUN, QRELS.replace(" b ", " b 2 ")], "space_in_id", {"line": 2}),
        (["7 a z 1\n7 b 2\n7 c 3\n"], "space_in_id", {"line": 1}),
        ([RUN.replace(" c ", " a ")], "repeated_document", {"count": 1}),
        ([RUN, "10 0 a 1\n10 0 a 2\n"], "repeated_document", {"count": 1}),
        ([QRELS, RUN], "not_a_run", {}),
        ([RUN, "7 0 a 1\n"], "nothing_shared", {"what": "query"}),
        ([RUN, "10 0 A 1\n"], "nothing_shared", {"what": "document"}),
    ],
)
def test_what_could_be_misread_is_refused(read, texts, code, fields):
    with refuses(code, **fields):
        read(*texts)


def test_an_error_shows_the_place_and_the_ids(read):
    with pytest.raises(tcpr.InputError, match="run, line 1 and line 4: query '10' has the document 'a'"):
        read(RUN.replace(" c ", " a "))
    with pytest.raises(tcpr.InputError, match="'10' and '7'"):
        read(RUN, "7 0 a 1\n")


def test_lines_are_counted_across_blocks(read):
    text = (b"#" * 99 + b"\n") * 100_000 + RUN.encode()
    assert len(read(b"5  0 z 1 1 t\n" + text)) == 5
    with refuses("too_few_fields", line=100_005):
        read(text + b"cut")


@pytest.mark.parametrize(
    "line",
    [
        "{}\tQ0\t{}\t{}\t{}\tmy tag",
        "{}\t{}\t{}\t{}",
        "{0}\t{1}\t{3}",
        " {} \t {} \t{} \t {}",
        '"{}"\t"{}"\t{}\t"{}"',
    ],
)
def test_between_tabs_an_id_may_hold_spaces(read, line):
    rows = [("q 1", "New York", 1, 0.5), ("q 1", "Route 66", 2, 0.25)]
    frame = read("\n".join(line.format(*row) for row in rows))
    assert frame.to_numpy().tolist() == [[qid, docno, score] for qid, docno, _, score in rows]


@pytest.mark.parametrize(
    "qrels",
    [
        "10 0\ta\t1\n10 0\tb\t0",
        "10\t0\ta 1\n10\t0\tb 0",
        "10\t0\ta\t1\n\t\t\t\n10\t0\tb\t0",
        "10 0.5 a 1\n10 4 b 0",
    ],
)
def test_qrels_may_mix_tabs_and_spaces_and_name_a_round(read, qrels):
    assert read("10 Q0 a 1 2 t\n10 Q0 b 2 1 t", qrels).label.tolist() == [1, 0]


def test_four_fields_are_told_apart_by_their_content(read):
    run = "".join(f"{q} Q0 {d} {d} {-d} t\n" for q in (8, 9) for d in (1, 2, 3))
    colbert = "".join(f"{q} {d} {4 - d} {d}\n" for q in (8, 9) for d in (3, 2, 1))
    rounds = "".join(f"{q} 4.5 {d} {d}\n" for q in (8, 9) for d in (3, 2, 1))
    assert read(run, colbert).label.tolist() == read(run, rounds).label.tolist() == [1, 2, 3] * 2
    either = "8 1 50 0.5\n8 2 60 0.25\n"
    with refuses("unclear_layout", role="run"):
        read(either)
    assert read(either, layout={"run": "scores"}).docno.tolist() == ["1", "2"]


def three_fields(*values, queries=1):
    return "".join(f"q{q} d{d} {value}\n" for q in range(queries) for d, value in enumerate(values))


@pytest.mark.parametrize(
    ("values", "docnos"),
    [
        ((1, 2, 3), "012"),
        ((0, 1, 2), "012"),
        ((2, 3, 7), "012"),
        ((3, 1, 2), "120"),
        ((0.5, 2, 1), "120"),
        ((900, 410, 410), "021"),
        ((-1, -2, -3), "012"),
        ((3, 2, 1), None),
        ((1, 1, 0), None),
        ((40, 90, 70), None),
    ],
)
def test_a_runs_third_field_is_a_rank_or_a_score(read, values, docnos):
    if docnos is not None:
        assert "".join(read(three_fields(*values)).docno.str[1]) == docnos
        return
    with refuses("unclear_layout", layouts=("ranks", "scores")) as caught:
        read(three_fields(*values))
    assert "layout={'run': 'ranks'}" in str(caught.value)
    assert read(three_fields(*values), layout={"run": "ranks"}).score.tolist() == [-v for v in sorted(values)]
    assert read(three_fields(*values), layout={"run": "scores"}).score.tolist() == sorted(values)[::-1]


@pytest.mark.parametrize(
    ("values", "queries", "labels"),
    [
        ((1, 2, 3), 5, [-1, -2, -3]),
        ((1, 1, 0), 5, [1, 1, 0]),
        ((2, 0, 1, 0), 1, [2, 0, 1, 0]),
        ((1,), 5, [1]),
        ((1, 2, 3), 1, None),
        ((3, 2, 1), 5, None),
        ((900, 410, 410), 5, None),
    ],
)
def test_that_of_the_truth_may_be_a_grade_too(read, values, queries, labels):
    texts = (
        three_fields(*(0.5 - np.arange(len(values))), queries=queries),
        three_fields(*values, queries=queries),
    )
    if labels is None:
        with refuses("unclear_layout", role="against"):
            read(*texts)
    assert (
        read(*texts, layout=None if labels else {"against": "qrels"}).label.tolist()
        == [*(labels or values)] * queries
    )


IDS = st.text("a0#é \t", max_size=3)


@given(st.dictionaries(st.tuples(IDS, IDS), st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_what_is_written_reads_back_the_same(tmp_path_factory, scores):
    fit = {pair: score for pair, score in scores.items() if all(each.split() == [each] for each in pair)}
    fit = {pair: score for pair, score in fit.items() if not pair[0].startswith("#")}

    def written(rows):
        records = [{"qid": qid, "docno": docno, "score": score} for (qid, docno), score in rows.items()]
        return b"".join(run_lines(pa.Table.from_pylist(records), "tag"))

    if fit != scores:
        with pytest.raises(tcpr.InputError, match="A run cannot hold"):
            written(scores)
    if fit:
        path = tmp_path_factory.getbasetemp() / f"written{os.getpid()}"
        path.write_bytes(written(fit))
        rows = read_trec(path, drop_self=False).to_numpy().tolist()
        assert {(qid, docno): score for qid, docno, score in rows} == fit
        assert [line.split()[0:3:2] for line in written(fit).decode().splitlines()] == [
            row[:2] for row in rows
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
    with tcpr.collected_warnings() as advice:
        assert set(read_trec(run).itertuples(index=False, name=None)) == set(map(tuple, theirs))
    assert codes(advice) == ["ranks_disagree"] * ("robust04" in run)
    with warns("files_differ"):
        frame = read_trec(run, qrels, layout={"run": "scores"})
    rank, is_relevant = frame.groupby("qid").cumcount() + 1, frame.label >= relevant
    for depth in (1, 10, 1000):
        found = (is_relevant & (rank <= depth) & np.isfinite(frame.score)).groupby(frame.qid).sum()
        recalls = (found / is_relevant.groupby(frame.qid).sum()).fillna(0)
        expected = ir.iter_calc([ir.R(rel=relevant) @ depth], ir.read_trec_qrels(qrels), theirs)
        assert recalls.to_dict() == pytest.approx({each.query_id: each.value for each in expected})
