import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tests.messages import refuses, shows, warns
from tests.pools import noisy

SCORES, LABELS = noisy(1000)
RANKS = np.argsort(np.argsort(-LABELS)) + 1


@pytest.fixture(scope="module")
def result():
    index = pd.Index([f"item {row}" for row in range(400, 1000)], name="sku")
    return tcpr.from_scores(SCORES[:400], LABELS[:400], pd.Series(SCORES[400:], index))


def test_a_result_cannot_be_changed():
    scores = SCORES.copy()
    result = tcpr.from_scores(scores[:400], LABELS[:400], scores[400:])
    scores[:] = 0
    assert np.array_equal(result.scores, SCORES[400:])
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.lower = None
    for name in ("lower", "upper", "predicted_rank", "calibration_lower", "calibration_upper"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(result, name)[0] = 1


def test_the_frame_keeps_the_index(result):
    frame = result.to_frame()
    assert list(frame) == ["score", "predicted_rank", "lower", "upper"]
    assert frame.index.name == "sku"
    assert frame.loc["item 403", "upper"] == result.upper[3]


def test_the_guarantee_and_the_repr_say_what_was_asked(result):
    assert result.guarantee == (
        "On average over calibration samples and tie-breaks, the interval contains the true rank (out of "
        "1,000) for at least 90% of the 600 new items. This holds if:\n"
        "- the calibration items are a uniformly random sample of the pool\n"
        "- the calibration items were not used to train or choose the model, or to choose the options\n"
        "- where labels are equal, the model's order counts as the true order"
    )
    for ties, rule in (
        ("random", ("a random order counts as the true order")),
        ("raise", "no two labels are equal"),
    ):
        assert tcpr.from_scores(SCORES[:400], LABELS[:400], SCORES[400:], ties=ties).guarantee.endswith(rule)
    confident = tcpr.from_scores(SCORES[:400], LABELS[:400], SCORES[400:], confidence=0.9995, bands=0.5)
    assert "probability at least 99.95%" in confident.guarantee
    assert "each band" in confident.guarantee
    assert shows(result, result.guarantee)
    assert result._repr_html_().count("<li>") == 3
    assert "595 more rows" in repr(result)
    assert f"<td>{result.upper[result.scores.argmax()]}</td>" in result._repr_html_()


def test_labels_on_another_scale(result):
    expected = result.evaluate(LABELS[400:])
    assert result.evaluate(np.exp(LABELS[400:]), np.exp(LABELS[:400])) == expected
    assert result.evaluate(RANKS[400:], RANKS[:400]) == expected
    with refuses("other_order"):
        result.evaluate(LABELS[400:], LABELS[:400][::-1])
    with pytest.raises(tcpr.InputError, match="y_test has 3 rows"):
        result.evaluate([1, 2, 3])


def test_calibration_ranks_among_themselves(result):
    own, expected = np.argsort(np.argsort(RANKS[:400])) + 1, result.evaluate(LABELS[400:])
    ranked = tcpr.from_scores(SCORES[:400], own, SCORES[400:], y_is_rank=True)
    assert ranked.evaluate(RANKS[400:]) == ranked.evaluate(LABELS[400:], LABELS[:400]) == expected
    for other_scale in (LABELS[400:], np.argsort(np.argsort(RANKS[400:])) + 1):
        with pytest.raises(tcpr.InputError, match="Pass y_cal too"):
            ranked.evaluate(other_scale)


def test_slices_add_up(result):
    found = result.evaluate(LABELS[400:])
    assert [part.name for part in found.slices] == ["top 1%", "1-10%", "10-50%", "50-100%"]
    assert found.slices[0].items == (result.predicted_rank <= 10).sum()
    assert sum(part.items * part.fcp for part in found.slices) / 600 == pytest.approx(found.fcp)
    assert "top 1%" in repr(found)


def test_top_k_candidates(result):
    assert np.array_equal(result.top_k_candidates(5), np.flatnonzero(result.lower <= 5))
    with pytest.raises(tcpr.InputError, match="k must be an integer"):
        result.top_k_candidates(0.1)


def test_a_shortlist_that_cannot_be_certified_names_the_smallest_k_that_can(result):
    with warns("too_few_in_top") as caught:
        assert result.shortlist(10).size == 600
    smallest = caught[0].fields["smallest_k"]
    assert result.shortlist(smallest).size < 300
    with warns("too_few_in_top"):
        result.shortlist(smallest - 1)


def test_the_plot_shows_true_ranks_and_coverage_by_slice(result):
    bare, full = result.plot(), result.plot(LABELS[400:])
    marks = {marks.get_label(): len(marks.get_offsets()) for marks in full.collections}
    assert marks["true rank, outside interval"] == round(600 * result.evaluate(LABELS[400:]).fcp)
    assert marks["true rank, inside interval"] + marks["true rank, outside interval"] == 600
    assert "top 1%" in full.texts[0].get_text()
    assert [marks.get_label() for marks in bare.collections] == ["interval"]
    plt.close("all")


@pytest.mark.parametrize("ids", [[3, 1, 2], ["b", "a", "c"], [("x", 1), ("x", 2), ("y", 1)], [1, "1", 1.5]])
def test_each_query_is_a_pool_of_its_own(ids):
    codes = np.random.default_rng(0).integers(3, size=1000)
    qid = [ids[code] for code in codes]
    result = tcpr.from_scores(SCORES[:400], LABELS[:400], SCORES[400:], qid_cal=qid[:400], qid_test=qid[400:])
    assert result.to_frame()["qid"].tolist() == qid[400:]
    for code in range(3):
        cal, test = codes[:400] == code, codes[400:] == code
        alone = tcpr.from_scores(SCORES[:400][cal], LABELS[:400][cal], SCORES[400:][test])
        assert np.array_equal(result.lower[test], alone.lower)
        assert np.array_equal(result.calibration_upper[cal], alone.calibration_upper)
        assert np.array_equal(result.among_test().upper[test], alone.among_test().upper)
        assert np.array_equal(result.true_ranks(LABELS[400:])[test], alone.true_ranks(LABELS[400:][test]))
        assert np.array_equal(
            np.isin(np.flatnonzero(test), result.shortlist(99)).nonzero()[0], alone.shortlist(99)
        )


@pytest.mark.parametrize("options", [{}, {"confidence": 0.8, "score": "value"}, {"bands": (0.5,)}])
def test_thinly_judged_queries_get_the_full_range_and_one_warning(options):
    qid_cal = ["big"] * 390 + ["thin"] * 3 + ["all judged"] * 7
    qid_test = ["big"] * 579 + ["thin"] * 10 + ["unjudged"] * 10 + ["single"]
    with warns("too_few_items", queries=3, unmatched=False) as caught:
        result = tcpr.from_scores(
            SCORES[:400], LABELS[:400], SCORES[400:], qid_cal=qid_cal, qid_test=qid_test, **options
        )
    assert len(caught) == 1
    assert result.lower[579:].tolist() == [1] * 21
    assert result.upper[579:].tolist() == [13] * 10 + [10] * 10 + [1]
    assert (
        sorted(result.calibration_lower[393:]) == sorted(result.calibration_upper[393:]) == list(range(1, 8))
    )
    assert result.evaluate(LABELS[400:]).fcp < 0.1
    assert result.plot(LABELS[400:]).get_xlim()[1] < 2
    with warns("too_few_in_top", pools=3):
        assert set(range(579, 600)) <= set(result.shortlist(200))
    plt.close("all")


def test_query_ids_of_two_types_are_pointed_out():
    with warns("too_few_items", unmatched=True):
        tcpr.from_scores(SCORES[:400], LABELS[:400], SCORES[400:], qid_cal=[1] * 400, qid_test=["1"] * 600)


def test_labels_finer_than_those_calibrated_on_get_a_warning():
    graded = tcpr.from_scores(SCORES[:400], LABELS[:400] > 1, SCORES[400:])
    with warns("other_ties"):
        assert graded.evaluate(LABELS[400:], LABELS[:400]).fcp > 0.1


def test_ranks_passed_as_test_labels_get_a_warning(result):
    with warns("reversed_test_labels"):
        result.evaluate(RANKS[400:])


def test_a_pickled_result_is_still_read_only(result):
    expected = result.lower
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.lower, expected)
    assert not copy.lower.flags.writeable
