"""Truth that was measured only where the cheap model looked, in each form, and data that resembles it."""

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tests.messages import codes, refuses, warns

RNG = np.random.default_rng(0)
CHEAP = -np.sort(-RNG.normal(size=(150, 200)))
BIG = CHEAP + 0.5 * RNG.normal(size=CHEAP.shape)
GRADES = np.digitize(BIG + 0.3 * RNG.normal(size=CHEAP.shape), [1, 2])
RANK, QID = np.arange(1, 201) + np.zeros((150, 1)), np.arange(150)[:, None] + np.zeros(200, int)
EVERY = RANK > 0


def certify(truth, rows=EVERY, scores=CHEAP, **options):
    return tcpr.RerankDepth.from_scores(scores[rows], truth[rows], qid=QID[rows], **options)


def for_ndcg(reranker, rows=EVERY):
    return certify(GRADES, rows, reranker=reranker[rows], metric="nDCG@10")


@pytest.mark.parametrize(
    "filler", [-50.5, -50 - RANK, CHEAP - 50], ids=["one value", "falling", "cheap scores"]
)
@pytest.mark.parametrize("head", [10, 25])
def test_a_reranked_head_narrows_the_promise_and_is_warned_of(filler, head):
    with warns("targets_at_end", end=head):
        found = certify(np.where(head >= RANK, BIG, filler))
    assert found.measured_items == (head, head)
    assert f"true top 10 among its first {head} items, which are all that the truth covers" in found.guarantee
    with tcpr.collected_warnings():
        assert found.depth == certify(BIG, head >= RANK).depth < certify(BIG).depth


@pytest.mark.parametrize("call", [certify, for_ndcg])
def test_a_filler_above_the_head_gets_no_promise_about_the_head(call):
    with tcpr.collected_warnings() as advice:
        found = call(np.where(RANK <= 25, BIG, CHEAP + 50))
    assert ("filler_on_top" in codes(advice), found.measured_items) == (True, None)
    with refuses("filler_on_top"):
        call(np.where(RANK <= 25, BIG - 50, CHEAP))


@pytest.mark.parametrize("filler", [CHEAP, CHEAP + 0.8])
def test_a_filler_that_stays_out_of_the_top_is_no_part_of_the_head(filler):
    assert certify(np.where(RANK <= 100, BIG, filler)).measured_items == (100, 100)


@pytest.mark.parametrize("scores", [BIG > -0.5, 0 * BIG])
def test_an_evaluation_says_when_only_wide_ties_keep_the_targets(scores):
    with warns("wide_ties", recall=0):
        checked = certify(BIG).evaluate(scores[EVERY], BIG[EVERY], qid=QID[EVERY])
    assert (checked.recall, "ties kept whole" in checked.guarantee) == (1, True)


def test_heads_of_several_lengths_and_in_some_queries_only():
    heads = np.where(QID % 2, 200, 15 + QID % 11)
    with warns("targets_at_end"):
        found = certify(np.where(heads >= RANK, BIG, -50.5))
    assert found.measured_items == (15, 25)


def test_a_head_that_ends_inside_a_block_of_tied_scores():
    order = RNG.permutation(CHEAP.size)
    columns = (each.ravel()[order] for each in (CHEAP.round(1), np.where(RANK <= 25, BIG, -50.5)))
    with warns("targets_at_end"):
        found = tcpr.RerankDepth.from_scores(*columns, qid=QID.ravel()[order])
    assert found.measured_items == (25, 25)


def test_clicks_on_the_first_page_alone():
    with warns("targets_at_end", end=10):
        found = certify((GRADES == 2) & (RANK <= 10), relevant=1)
    assert found.measured_items == (10, 10)


def test_a_head_that_is_deep_enough_narrows_the_promise_in_silence():
    assert certify(np.where(RANK <= 100, BIG, -50.5)).measured_items == (100, 100)


def test_lists_that_were_cut_are_warned_of():
    with warns("targets_at_end", end=20):
        found = certify(BIG, RANK <= 20)
    assert "the targets are those within its list, of 20 items on average" in found.guarantee


@pytest.mark.parametrize("filler", [np.nan, -np.inf, -50.5])
def test_a_metric_is_compared_with_reranking_the_head(filler):
    with warns("targets_at_end", end=20):
        found = for_ndcg(np.where(RANK <= 20, BIG, filler))
    assert found.guarantee.count("below that of reranking its first 20 items.") == 1
    assert found.to_frame().depth.max() == 20


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (BIG, {}),
        (CHEAP, {}),
        (CHEAP + 0.02 * (BIG - CHEAP), {}),
        (np.maximum(BIG, 0), {}),
        (GRADES, {}),
        (GRADES, {"relevant": 2}),
        (np.digitize(CHEAP + 0.1 * (BIG - CHEAP), [0, 1, 2]), {}),
        (np.where(-np.sort(-BIG)[:, [14]] <= BIG, BIG, -50.5), {}),
    ],
)
def test_whole_truths_are_left_alone(truth, options):
    assert certify(truth, **options).measured_items is None


@pytest.mark.parametrize("padded", [False, True])
def test_a_serving_log_is_refused(padded):
    broken = -np.sort(-RNG.normal(size=BIG.shape)), RNG.permuted(BIG, axis=1)
    for found in (certify(BIG), for_ndcg(BIG)):
        served = found.depth >= RANK
        rows, truth = (EVERY, np.where(served, broken[1], -50.5)) if padded else (served, broken[1])
        columns = {"y": GRADES[rows], "reranker": truth[rows]} if found.metric else {"y": truth[rows]}
        with refuses("served_log"):
            found.evaluate(broken[0][rows], qid=QID[rows], **columns)


@pytest.mark.parametrize("log", ["served deeper", "served less deep", "mostly served", "one query"])
def test_a_log_that_hides_losses_is_warned_of(log):
    found = certify(BIG)
    rows = {
        "served deeper": found.depth + 10 >= RANK,
        "served less deep": RANK <= 12,
        "mostly served": (found.depth >= RANK) | (QID % 4 == 0),
        "one query": (found.depth >= RANK) & (QID == 0),
    }[log]
    with warns("short_log", calibrated=200):
        checked = found.evaluate(CHEAP[rows], BIG[rows], qid=QID[rows])
    assert "do not show" in checked.guarantee


def test_served_lists_with_a_wider_truth_are_measured():
    found = certify(BIG)
    scores = np.where(found.depth >= RANK, CHEAP, -np.inf)
    whole, served = (found.evaluate(each[EVERY], BIG[EVERY], qid=QID[EVERY]) for each in (CHEAP, scores))
    assert served.recall == whole.recall < 1


def test_an_evaluation_says_when_ties_chose_the_targets():
    checked = certify(BIG).evaluate(CHEAP[EVERY], (BIG.max(axis=1)[:, None] == BIG)[EVERY], qid=QID[EVERY])
    assert "Ties between equal labels chose 90% of those targets, in the model's favour." in checked.guarantee


def test_the_real_runs(data_folder):
    frame = tcpr.read_trec(*(data_folder / "two_stage" / f"dlhard-{name}.run.gz" for name in ("bm25", "t5")))
    head = frame.groupby("qid").cumcount() < 100
    for rows in (frame[head], frame.assign(label=frame.label.where(head, -1000.5))):
        with warns("targets_at_end", end=100):
            assert tcpr.RerankDepth.from_scores(rows.score, rows.label, qid=rows.qid).depth == 80
