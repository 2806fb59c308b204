"""What a cache remembers beside scores: its audits, whose it is, and its older formats."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.core.top_k.recall import least_calls
from tests.messages import codes, refuses, warns
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator

SAMPLES = Path(__file__).parents[2] / "samples"


def find(cache, **keywords):
    return tcpr.top_k(Teacher(), TRUTH, X, 100, cache=cache, teacher_name="big", progress=False, **keywords)


@pytest.mark.parametrize("names", ["abc", "aaa"])
def test_a_search_after_several_audits_warns_unless_told_how_many_might_have_been_tried(tmp_path, names):
    for noise, name in enumerate(names):
        calibrator(cache=tmp_path).audit({name: TRUTH + noise * X[:, 2] / 100})
    with warns("serial_audits", audits=3, students=3):
        best = find(tmp_path)
    assert best.least_calls == least_calls(SIZE, 100, 0.9, 0.95, 3)
    assert "you would have tried at most 3 students, whatever the 3 audits" in best.guarantee
    assert "audits" not in find(tmp_path, chosen_among=5).guarantee


def test_the_same_audit_again_counts_once(tmp_path):
    for tolerance in (0.001, 0.5, 0.5):
        calibrator(cache=tmp_path).audit({**STUDENTS, "copy": TRUTH}, tolerance=tolerance)
    assert find(tmp_path).least_calls == least_calls(SIZE, 100, 0.9, 0.95, 2)


def as_version_2(cache):
    with closing(sqlite3.connect(cache)) as connection:
        connection.executescript(
            "DROP TABLE audits; DROP TABLE failures; DROP TABLE findings; PRAGMA user_version = 2"
        )


def test_the_verdicts_of_version_2_count_as_audits(tmp_path):
    cache = tmp_path / "cache"
    calibrator(cache=cache).audit({"a": TRUTH, "b": X[:, 2]})
    as_version_2(cache)
    assert find(cache).least_calls == least_calls(SIZE, 100, 0.9, 0.95, 2)
    calibrator(cache=cache).audit({"c": STUDENTS["near"]})
    with warns("serial_audits", audits=2, students=3):
        find(cache)


def model(release, shift=0.0, **keywords):
    return tcpr.ValueAlgorithm(lambda rows: rows[:, 1] + shift, fingerprint=lambda: release, **keywords)


def scores(teacher, cache, budget=60, **keywords):
    return tcpr.DistillationCalibrator(teacher, X, budget, cache=cache, **keywords).teacher_scores.tolist()


def test_a_moved_fingerprint_is_accepted_only_on_request_and_after_verify(tmp_path):
    cache, adopt = tmp_path / "cache", {"verify": 9, "adopt_cache": True}
    first, before = scores(model("old"), cache), cache.read_bytes()
    with refuses("other_teacher"):
        scores(model("new"), cache, verify=9)
    with refuses("scores_differ"):
        scores(model("new", shift=0.01), cache, **adopt)
    with refuses("other_seed"):
        scores(model("new"), cache, seed=1, **adopt)
    assert cache.read_bytes() == before
    assert scores(model("new"), cache, **adopt) == scores(model("new"), cache) == first
    with refuses("other_teacher"):
        scores(model("old"), cache)


def test_a_cache_can_be_named_but_not_renamed(tmp_path):
    adopt, teacher = {"verify": 9, "adopt_cache": True}, Teacher()
    scores(Teacher(), tmp_path)
    with refuses("other_teacher_name"):
        scores(teacher, tmp_path, teacher_name="big")
    assert scores(teacher, tmp_path, teacher_name="big", **adopt) == scores(
        teacher, tmp_path, teacher_name="big"
    )
    assert len(teacher.seen) == 9
    with refuses("other_teacher_name"):
        scores(teacher, tmp_path, teacher_name="bigger", **adopt)


def test_a_few_noisy_rows_are_too_little_to_adopt_on(tmp_path):
    rng = np.random.default_rng(0)

    def teacher(rows):
        return rows[:, 1] + 0.2 * rng.normal(size=len(rows))

    scores(teacher, tmp_path)
    with refuses("not_adopted"):
        scores(teacher, tmp_path, teacher_name="big", verify=9, adopt_cache=True)
    with warns("asked_again"):
        scores(teacher, tmp_path, teacher_name="big", verify=40, adopt_cache=True)


@pytest.mark.parametrize("keywords", [{"verify": 9}, {"cache": "unused"}])
def test_adoption_needs_a_cache_and_verify(keywords):
    with pytest.raises(tcpr.InputError, match="adopt_cache"):
        calibrator(adopt_cache=True, **keywords)


def test_a_former_fingerprint_is_recognised_and_replaced_at_the_next_write(tmp_path):
    scores(model("old"), tmp_path)
    scores(model("new", former_fingerprint=lambda: "old"), tmp_path, 70)
    scores(model("new", former_fingerprint=lambda: "edited"), tmp_path, 80)


def test_the_version_3_sample_opens_whole(tmp_path):
    """A judge gave n / 8 for "document n", but declined every tenth. Two audits and a search followed."""
    cache, texts = (
        shutil.copy(SAMPLES / "teacher_cache_v3.sqlite", tmp_path),
        [f"document {n}" for n in range(200)],
    )
    judge = tcpr.Judge(
        lambda row: pytest.fail("Every answer is in the cache."), "judge v1", on_failure="last"
    )
    made = tcpr.DistillationCalibrator(judge, texts, 80, seed=7, cache=cache)
    assert made.teacher_scores.tolist() == np.where(made.sampled % 10, made.sampled / 8, -1e30).tolist()
    with warns("serial_audits", audits=2, students=2):
        best = tcpr.top_k(judge, np.arange(200), texts, 50, seed=7, cache=cache, progress=False)
    assert (best.paid, best.certified) == (0, True)
    assert {"asked_again", "failed_rows"} <= set(codes(best.notes))
