"""What an audit says of the teacher's best rows, and the shortlist."""

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.audit.report.top_panel import top_panel
from tcpr_plugins.base.messages import for_command_line
from tests.audit.report.test_html import page_of
from tests.messages import codes, warns
from tests.pools import HARD_POOLS, noisy

TRUTH = np.random.default_rng(0).normal(size=10_000)
BEST = np.argsort(-TRUTH)


def burying(rows, to=-9.0):
    scores = TRUTH.copy()
    scores[rows] = to
    return scores


@pytest.mark.parametrize("to", [-9.0, 0.0, 1.0], ids=["last", "halfway", "at 16%"])
def test_a_note_names_the_best_rows_that_a_passing_student_buries(to):
    made = tcpr.DistillationCalibrator(TRUTH, None)
    with warns("far_down", student="small"):
        audit = made.audit({"small": burying(BEST[:20], to), "copy": TRUTH})
    sampled = [row for row in BEST[:20] if row in made.sampled]
    assert [audit.best_rows[place] for place in audit["small"].far_down] == sampled != []
    (note,) = audit.notes
    assert all(f"row {row} at rank" in note for row in sampled[:5])
    assert audit.passed
    assert audit.verdict.startswith("'small' passes, but ranks some of the teacher's best rows far down")


def test_a_stray_row_is_named_only_if_it_is_among_the_very_best():
    made = tcpr.DistillationCalibrator(TRUTH, None)
    best = BEST[np.isin(BEST, made.sampled)]
    for places, is_named in [
        ([2], True),
        ([3], False),
        ([5, 9], True),
        ([5, 10], False),
        ([17, 18, 19], True),
    ]:
        with tcpr.collected_warnings() as advice:
            audit = made.audit({"s": burying(best[places])})
        assert (list(audit["s"].far_down), len(advice)) == (places * is_named, is_named)
    # A depth that passes answers for the head, so the note is no warning.
    assert codes(made.audit({"s": burying(best[:1])}, top_k=500).notes) == ["far_down"]


def test_rows_are_named_by_their_index_too():
    teacher = pd.Series(TRUTH, [f"doc{row}" for row in range(TRUTH.size)])
    with pytest.warns(tcpr.CalibrationWarning, match=r"row (\d+) \(index 'doc\1'\) at rank 9,9"):
        tcpr.DistillationCalibrator(teacher, None).audit({"small": burying(BEST[:50])})


def test_a_student_that_fails_anyway_gets_the_note_and_no_warning():
    student = burying(BEST[:50]) + 0.2 * np.random.default_rng(1).normal(size=TRUTH.size)
    audit = tcpr.DistillationCalibrator(TRUTH, None).audit({"poor": student})
    assert audit["poor"].verdict == "not good enough"
    assert codes(audit.notes) == ["far_down"]


@pytest.mark.parametrize("budget", [60, 1000])
def test_sound_students_are_not_nagged(budget):
    pools = [noisy(5000, noise) for noise in (0, 0.02, 0.3, 1)]
    pools += [HARD_POOLS[name](5000) for name in ("reversed_blocks", "heavy_ties")]
    pools += [(TRUTH.round(), TRUTH), (TRUTH, TRUTH.round().clip(-1, 1) + 1)]
    for seed, (scores, truth) in enumerate(pools * 3):
        assert tcpr.DistillationCalibrator(truth, None, budget, seed).audit({"sound": scores}).notes == ()


@pytest.mark.parametrize("name", ["diamonds_price", "diamonds_student_300x20", "food_lambdamart"])
def test_real_students_are_not_nagged(name, data_folder):
    scores, truth = pd.read_csv(data_folder / "pools" / f"{name}.csv.gz").to_numpy().T
    for seed in range(10):
        assert tcpr.DistillationCalibrator(truth, None, seed=seed).audit({"real": scores}).notes == ()


def test_with_queries_the_note_is_about_each_querys_best_row():
    lists = TRUTH.reshape(200, 50)
    student = np.where(lists == lists.max(axis=1, keepdims=True), -9, lists).ravel()
    made = tcpr.DistillationCalibrator(TRUTH, None, 2500, group=[50] * 200)
    with warns("far_down", student="s", count=50):
        audit = made.audit({"s": student, "sound": TRUTH.round(1)}, tolerance=0.05)
    assert len(audit.notes) == 1
    assert (student[list(audit.best_rows)] == -9).all()
    assert set(audit["s"].best_ranks) == {50}


def test_a_pass_without_top_k_claims_nothing_of_the_top_rows():
    verdict = tcpr.DistillationCalibrator(TRUTH, None).audit({"copy": TRUTH}).verdict
    assert verdict.startswith("'copy' passes: it ranks 90% of the unsampled rows close to")
    assert "does not cover the teacher's very best rows" in verdict
    by_query = tcpr.DistillationCalibrator(TRUTH, None, group=[50] * 200).audit(
        {"copy": TRUTH}, confidence=None
    )
    assert by_query.verdict.startswith("'copy' passes: on average it ranks 90% of a typical query's rows")


def test_the_command_line_gets_flags_and_a_students_name_stays_as_typed():
    name = "bm25 with top_k 100"
    with for_command_line(), warns("far_down", student=name):
        text = " ".join(
            repr(tcpr.DistillationCalibrator(TRUTH, None).audit({name: burying(BEST[:50])})).split()
        )
    assert text.count(name) == text.count("top_k") == 3
    assert text.count("Set --top-k") == 2


def test_the_panel_shows_where_each_student_put_the_best_sampled_rows(tmp_path):
    made = tcpr.DistillationCalibrator(TRUTH, None)
    with warns("far_down"):
        audit = made.audit({"copy": TRUTH, "small": burying(BEST[:100])}, top_k=500)
    ranks = np.flatnonzero(np.isin(BEST, made.sampled))[:20] + 1
    assert (list(audit.best_rows), list(audit["copy"].best_ranks)) == (
        BEST[ranks - 1].tolist(),
        ranks.tolist(),
    )
    panel = top_panel(audit)
    copy, small = panel.strips
    assert [mark.at for mark in copy.marks] == pytest.approx(25 * np.log10(ranks), abs=0.01)
    assert copy.marks[-1].at < copy.depth < panel.max_depth == 75 < small.depth
    assert [mark.is_far for mark in small.marks] == (ranks <= 100).tolist()
    text = page_of(audit, tmp_path).text
    assert all(f"row {row}" in text for row in audit.best_rows)
    assert "98.75% for each rank error and each depth" in text


def test_a_shortlist_indexes_x_and_keeps_the_recall_sampled_rows_included():
    scores, truth = noisy(4000, 0.3)
    top, recalls = np.argsort(-truth)[:200], []
    for seed in range(30):
        rows = tcpr.DistillationCalibrator(truth, None, 1500, seed).audit({"s": scores})["s"].shortlist(200)
        assert rows.tolist() == sorted(set(rows.tolist()))
        assert rows.size < 600
        recalls.append(np.isin(top, rows).mean())
    assert np.mean(recalls) >= 0.9


def test_a_shortlist_that_keeps_everything_names_a_budget_that_would_not():
    student = tcpr.DistillationCalibrator(TRUTH, None, 500).audit({"s": TRUTH}, tolerance=0.1)["s"]
    needed = tcpr.plan(TRUTH.size, top_k=100).shortlist_labels
    with warns("too_few_in_top", needed=needed):
        assert student.shortlist(100).tolist() == list(range(TRUTH.size))
    assert tcpr.DistillationCalibrator(TRUTH, None, needed).audit({"s": TRUTH})["s"].shortlist(100).size < 300


def test_queries_have_no_shortlist():
    audit = tcpr.DistillationCalibrator(TRUTH, None, 2500, group=[50] * 200).audit({"s": TRUTH})
    with pytest.raises(tcpr.InputError, match="rerank_depth"):
        audit["s"].shortlist(10)
