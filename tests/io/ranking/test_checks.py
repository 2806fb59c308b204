"""A run that says two things."""

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins import read_trec
from tests.messages import refuses, warns

RANKS = np.tile(np.arange(1, 11), 4)
RUN = pd.DataFrame(
    {"qid": np.repeat(list("wxyz"), 10), "docno": [f"d{rank}" for rank in RANKS], "rank": RANKS}
)
SHUFFLED = np.random.default_rng(0).permutation(40)


def lines(run):
    return "".join(f"{row.qid} Q0 {row.docno} {row.rank} {row.score} t\n" for row in run.itertuples())


def first(frame):
    return set(frame.groupby("qid").docno.first())


@pytest.mark.parametrize("ranks", [RANKS, 0])
def test_distances_are_noticed_by_the_ranks_or_else_by_the_lines(read, ranks):
    run = RUN.assign(score=RANKS / 4, rank=ranks)
    text = lines(run if ranks is not RANKS else run.iloc[SHUFFLED])
    with warns("reversed_scores", role="run"):
        assert first(read(text)) == {"d10"}
    assert first(read(text, layout={"run": "scores"})) == {"d10"}
    nearest = read(text, lower_is_better="run")
    assert (first(nearest), nearest.score[0]) == ({"d1"}, -0.25)


def test_each_input_may_hold_distances():
    near = {qid: dict(zip(rows.docno, rows["rank"] / 4, strict=True)) for qid, rows in RUN.groupby("qid")}
    run = RUN.assign(score=-RANKS / 4)
    with warns("reversed_scores", role="reranked"):
        read_trec(run, near, reranked=near, lower_is_better="against")
    frame = read_trec(run, near, reranked=near, lower_is_better=["against", "reranked"])
    assert frame.label.tolist() == frame.reranker.tolist() == run.score.tolist()
    with warns("reversed_scores", role="run"):
        read_trec(run, lower_is_better="run")


@pytest.mark.parametrize("ranks", [0, 1, "-"])
def test_ranks_that_say_nothing_are_passed_over(read, ranks):
    assert first(read(lines(RUN.assign(score=-RANKS, rank=ranks).iloc[SHUFFLED]))) == {"d1"}


def test_where_ranks_and_scores_disagree_the_scores_count(read):
    text = lines(RUN.assign(score=np.where(RUN.qid == "w", -RANKS, RANKS)))
    with warns("ranks_disagree", count=27, as_text=False):
        assert first(read(text)) == {"d1", "d10"}
    assert first(read(text, layout={"run": "ranks"})) == {"d1"}


@pytest.mark.parametrize("reverse", [False, True])
def test_ranks_from_scores_that_were_sorted_as_text_are_called_a_mistake(read, reverse):
    scores = sorted(np.arange(-4.5, 5).tolist(), key=str, reverse=reverse) * 9
    ranks = np.arange(90) % 10 + 1
    text = "".join(f"{row // 10} Q0 d{row} {ranks[row]} {scores[row]} t\n" for row in range(90))
    with warns("ranks_disagree", as_text=True):
        assert set(read(text).groupby("qid").score.first()) == {4.5}


def test_ranks_stand_in_for_scores_that_are_all_equal(read):
    with warns("scores_all_tied"):
        assert read(lines(RUN.assign(score=1))).score.tolist() == (-RANKS).tolist()
    assert set(read(lines(RUN.assign(score=1)), layout={"run": "scores"}).score) == {1}


def test_queries_that_retrieve_themselves():
    run = RUN.assign(score=-RANKS / 4, docno=RUN.docno.mask(RANKS == 1, RUN.qid))
    with warns("retrieves_itself", count=4):
        assert first(read_trec(run)) == set("wxyz")
    assert first(read_trec(run, drop_self=False)) == set("wxyz")
    dropped = read_trec(run, run, reranked=run, drop_self=True)
    assert (first(dropped), len(dropped)) == ({"d2"}, 36)


def test_ids_that_meet_by_chance_get_no_warning():
    scores = np.random.default_rng(0).normal(size=(50, 50))
    assert len(read_trec({qid: dict(enumerate(row)) for qid, row in enumerate(scores)})) == 2500


@pytest.mark.parametrize(
    "options",
    [
        {"lower_is_better": "against"},
        {"empty_queries": "miss"},
        {"layout": {"reranked": "ranks"}},
        {"lower_is_better": "run"},
        {"against": RUN.assign(label=1), "lower_is_better": "against"},
    ],
)
def test_an_option_that_cannot_apply_gets_a_warning(options):
    with warns("idle_option"):
        assert first(read_trec(RUN, **options)) == {"d1"}


@pytest.mark.parametrize(
    "options",
    [
        {"lower_is_better": True},
        {"lower_is_better": "truth"},
        {"layout": "ranks"},
        {"layout": {"run": "colbert"}},
        {"drop_self": "yes"},
        {"repeats": "last"},
        {"empty_queries": None},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(tcpr.InputError, match=next(iter(options))):
        read_trec(RUN, **options)


def test_the_best_of_a_repeated_document_is_the_nearest(read):
    text = "q Q0 a 0 3 t\nq Q0 b 0 2 t\nq Q0 a 0 1 t\n"
    with refuses("repeated_document", count=1):
        read(text)
    assert read(text, repeats="best").score.tolist() == [3, 2]
    assert read(text, repeats="best", lower_is_better="run").score.tolist() == [-1, -2]
