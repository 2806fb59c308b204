"""Truth that was measured only where the cheap model looked, in each form, and data that resembles it."""

import numpy as np
import pytest
from matplotlib.figure import Figure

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
    assert f"true top 10 among its first {head} items. The labels go no further" in found.guarantee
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
    assert (checked.recall, "tied at the cut are all kept" in checked.guarantee) == (1, True)


def test_a_narrow_tie_at_the_cut_is_warned_of_if_cutting_it_would_raise_the_alarm():
    found = certify(BIG)
    tied = (found.depth - 1 < RANK) & (found.depth + 2 >= RANK)
    scores = np.where(tied, CHEAP[:, [found.depth - 1]], CHEAP)
    truth = CHEAP + 0.02 * (BIG - CHEAP) + 99 * tied
    with warns("wide_ties", recall=pytest.approx(0.7)):
        checked = found.evaluate(scores, truth)
    assert (checked.recall, checked.alarm) == (1, False)
    assert "as low as 70.0%, which would raise the alarm" in checked.guarantee
    assert "as low as 70.0%." in found.evaluate(scores[:2], truth[:2]).guarantee


@pytest.mark.parametrize("head", [20, 40])
def test_tied_scores_at_the_end_of_a_list_are_no_end_of_the_truth(head):
    assert certify(BIG, scores=np.where(head >= RANK, CHEAP, -9)).measured_items is None


def test_a_long_tie_at_the_end_of_whole_lists_is_not_all_in_their_last_fifth():
    with tcpr.collected_warnings() as advice:
        certify(BIG, scores=np.where(RANK <= 20, CHEAP, -9))
    assert not advice


def test_a_model_that_errs_only_where_the_relevant_items_run_out_is_left_alone():
    swapped = np.where(QID % 2, RANK <= 20, (RANK < 20) | (RANK == 21))
    assert certify(swapped, relevant=1).measured_items is None


SPARSE = np.random.default_rng(1).random(CHEAP.shape) < 0.15 / np.sqrt(RANK)


def test_sparse_grades_that_stop_narrow_the_promise():
    with warns("targets_at_end", end=60):
        assert certify(SPARSE & (RANK <= 60), relevant=1).measured_items == (60, 60)
    fading = SPARSE & (np.random.default_rng(2).random(CHEAP.shape) < np.exp(-RANK / 20))
    one_cluster = fading | ((QID == 0) & (RANK > 40) & (RANK <= 150))
    assert [certify(each, relevant=1).measured_items for each in (fading, one_cluster)] == [None, None]


def test_a_metric_says_when_the_grades_stop_before_the_reranking(tmp_path):
    grades = GRADES * (RANK <= 20)
    with warns("grades_end", end=20):
        found = tcpr.RerankDepth.from_scores(CHEAP, grades, reranker=BIG, metric="nDCG@10")
    with warns("grades_end", end=20):
        checked = found.evaluate(CHEAP, grades, reranker=BIG)
    found.save(tmp_path / "depth.tcpr")
    for each in (tcpr.load(tmp_path / "depth.tcpr"), checked):
        assert "after the first 20 have no grades, so they count as not relevant" in each.guarantee
    assert for_ndcg(BIG).graded_items is None


def test_heads_of_several_lengths_and_in_some_queries_only():
    heads = np.where(QID % 2, 200, 15 + QID % 11)
    with warns("targets_at_end"):
        found = certify(np.where(heads >= RANK, BIG, -50.5))
    assert found.measured_items == (15, 200)  # Half of the lists were measured whole.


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
    assert "only the items in a query's list count (20 on average)" in found.guarantee


@pytest.mark.parametrize("filler", [np.nan, -np.inf, -50.5])
def test_a_metric_is_compared_with_reranking_the_head(filler):
    with warns("targets_at_end", end=20):
        found = for_ndcg(np.where(RANK <= 20, BIG, filler))
    assert found.guarantee.count("lower than if you rerank the first 20 items.") == 1
    assert found.to_frame().depth.max() == 20
    assert "reranking the first 20 items" in found.plot(ax=Figure().subplots()).get_legend_handles_labels()[1]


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
def test_a_serving_log_is_said_to_show_nothing(padded):
    broken = -np.sort(-RNG.normal(size=BIG.shape)), RNG.permuted(BIG, axis=1)
    for found in (certify(BIG), for_ndcg(BIG)):
        served = found.depth >= RANK
        rows, truth = (EVERY, np.where(served, broken[1], -50.5)) if padded else (served, broken[1])
        columns = {"y": GRADES[rows], "reranker": truth[rows]} if found.metric else {"y": truth[rows]}
        with warns("served_log"):
            checked = found.evaluate(broken[0][rows], qid=QID[rows], **columns)
        assert "cannot show whether the depth is still enough" in checked.guarantee


def test_whole_lists_as_short_as_the_depth_are_still_measured():
    found = certify(CHEAP)
    with warns("served_log"):
        assert (found.depth, found.evaluate(CHEAP[:, :10], BIG[:, :10]).recall) == (10, 1)


def test_served_lists_that_hold_every_target_of_a_wider_truth_are_no_serving_log():
    found = certify(BIG)
    assert found.evaluate(np.where(found.depth >= RANK, CHEAP, -np.inf), CHEAP).recall == 1


def test_one_stray_item_does_not_hide_a_serving_log():
    found = certify(BIG)
    stray = (QID == 0) & (RANK == 200)
    rows = (found.depth >= RANK) | stray
    with warns("short_log"):
        found.evaluate(np.where(stray, -np.inf, CHEAP)[rows], (BIG + 99 * stray)[rows], qid=QID[rows])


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
    assert "losses after the cut cannot be seen" in checked.guarantee


def test_served_lists_with_a_wider_truth_are_measured():
    found = certify(BIG)
    scores = np.where(found.depth >= RANK, CHEAP, -np.inf)
    whole, served = (found.evaluate(each[EVERY], BIG[EVERY], qid=QID[EVERY]) for each in (CHEAP, scores))
    assert served.recall == whole.recall < 1


def test_an_evaluation_says_when_ties_chose_the_targets():
    checked = certify(BIG).evaluate(CHEAP[EVERY], (BIG.max(axis=1)[:, None] == BIG)[EVERY], qid=QID[EVERY])
    assert "90% of those items were picked by breaking ties in the model's favour." in checked.guarantee


def test_the_real_runs(data_folder):
    frame = tcpr.read_trec(*(data_folder / "two_stage" / f"dlhard-{name}.run.gz" for name in ("bm25", "t5")))
    head = frame.groupby("qid").cumcount() < 100
    for rows in (frame[head], frame.assign(label=frame.label.where(head, -1000.5))):
        with warns("targets_at_end", end=100):
            assert tcpr.RerankDepth.from_scores(rows.score, rows.label, qid=rows.qid).depth == 80


def test_real_qrels_whole_and_cut(data_folder):
    with tcpr.collected_warnings():
        frame = tcpr.read_trec(
            *(data_folder / "two_stage" / f"dlhard{end}.gz" for end in ("-bm25.run", ".qrels"))
        )
        frame = frame[np.isfinite(frame.score)]
        whole, cut = (
            tcpr.RerankDepth.from_scores(frame.score, labels, qid=frame.qid, relevant=1)
            for labels in (frame.label, frame.label.where(frame.groupby("qid").cumcount() < 100, 0))
        )
    assert (whole.measured_items, cut.measured_items) == (None, (100, 100))


@pytest.mark.parametrize("blank", [np.nan, -np.inf])
def test_blank_labels_after_the_first_items_narrow_the_promise(blank):
    truth = np.where(RANK <= 25, BIG, blank)
    with warns("targets_at_end", end=25):
        found, cut = certify(truth), certify(BIG, RANK <= 25)
        by_model = tcpr.rerank_depth(lambda rows: rows, CHEAP.ravel(), truth.ravel(), qid=QID.ravel())
    assert (found.depth, found.measured_items) == (cut.depth, (25, 25))
    assert by_model.guarantee == found.guarantee
    with warns("served_log"):
        found.evaluate(CHEAP.ravel(), np.where(found.depth >= RANK, BIG, blank).ravel(), qid=QID.ravel())


@pytest.mark.parametrize(("is_blank", "count"), [(RANK == 3, 150), (QID == 7, 200)])
def test_other_blank_labels_are_refused(is_blank, count):
    with refuses("blank_labels", count=count):
        certify(np.where(is_blank, np.nan, BIG))


def test_only_a_matrix_on_average_is_told_about_held_out_clicks(tmp_path):
    found, confident = (tcpr.RerankDepth.from_scores(CHEAP, BIG, confidence=each) for each in (None, 0.9))
    found.save(tmp_path / "depth")
    results = found, tcpr.load(tmp_path / "depth"), confident, certify(BIG)
    assert ["held out" in each.guarantee for each in results] == [True, True, False, False]


@pytest.mark.parametrize(("call", "cut_lists"), [(for_ndcg, 1), (for_ndcg, 60), (certify, 60)])
def test_lists_that_were_cut_do_not_speak_for_those_measured_whole(call, cut_lists):
    with tcpr.collected_warnings():
        found = call(np.where((cut_lists > QID) & (RANK > 12), np.nan, BIG))
    assert found.measured_items == (12, 200)


def test_a_few_lists_with_blank_labels_are_mentioned():
    with tcpr.collected_warnings():
        cut, whole = (certify(np.where((n > QID) & (RANK > 12), np.nan, GRADES), relevant=1) for n in (25, 0))
    assert ["have no label" in each.guarantee for each in (cut, whole)] == [True, False]


def test_blank_labels_are_not_ties():
    truth = np.where(RANK <= 100, BIG, np.nan)
    assert certify(truth, ties="raise").depth == certify(truth).depth
    with pytest.raises(tcpr.InputError, match="tied"):
        certify(truth.round(), ties="raise")
