"""A cache serves in silence only the teachers that it can read whole, or that have a name."""

import functools
import shutil
import sqlite3
from collections import namedtuple
from contextlib import closing
from pathlib import Path

import lightgbm as lgb
import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

import tcpr_plugins as tcpr
from tests.messages import codes, refuses, warns
from tests.teacher.teachers import STUDENTS, TRUTH, Teacher, X, calibrator

SAMPLES = Path(__file__).parents[2] / "samples"
DOUBT = "unknown_teacher"


@pytest.fixture(scope="module")
def boosters():
    return [lgb.train({"verbose": -1}, lgb.Dataset(X, X[:, column]), 3) for column in (1, 2)]


def scores(teacher, cache, budget=60, **keywords):
    return tcpr.DistillationCalibrator(teacher, X, budget, cache=cache, **keywords).teacher_scores.tolist()


def predict(rows, model):
    return model.predict(rows)


class Holder:
    def __init__(self, model):
        self.model = model

    def __call__(self, rows):
        return self.model.predict(rows)


HIDING_PLACES = {
    "keyword": lambda model: functools.partial(predict, model=model),
    "default": lambda model: lambda rows, model=model: model.predict(rows),
    "list": lambda model: (lambda held: lambda rows: held[0].predict(rows))([model]),
    "attribute": Holder,
    "an array of its scores": lambda model: (lambda all: lambda rows: all[rows[:, 0].astype(int)])(
        model.predict(X)
    ),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_hidden_model_is_never_served_in_silence_and_verify_refuses_it(tmp_path, boosters, place):
    first, second = map(HIDING_PLACES[place], boosters)
    scores(first, tmp_path)
    with warns(DOUBT):
        scores(second, tmp_path)
    with warns(DOUBT), refuses("scores_differ"):
        scores(second, tmp_path, verify=4)


def test_every_reuse_without_a_name_is_free_and_gets_a_warning_and_a_note(tmp_path):
    assert calibrator(cache=tmp_path, teacher_name=None).audit(STUDENTS).notes == ()
    for _ in range(2):
        teacher = Teacher()
        with warns(DOUBT):
            audit = calibrator(teacher, cache=tmp_path, teacher_name=None).audit(STUDENTS)
        assert codes(audit.notes) == [DOUBT]
        assert teacher.seen == []


def test_a_name_vouches_for_another_function(tmp_path):
    def with_retries(rows):
        pytest.fail("Every score is in the cache.")

    calibrator(cache=tmp_path).audit(STUDENTS)
    assert calibrator(with_retries, cache=tmp_path).audit(STUDENTS).notes == ()


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_estimator_that_counts_its_queries_is_still_itself(tmp_path, wrapped):
    model = KNeighborsRegressor().fit(X, TRUTH)
    teacher, name = ((lambda rows: model.predict(rows)), "big") if wrapped else (model, None)
    assert scores(teacher, tmp_path, teacher_name=name) == scores(teacher, tmp_path, teacher_name=name)


def test_the_same_trees_do_not_vouch_for_what_a_function_added_to_them(tmp_path, boosters):
    scores(tcpr.value_algorithm(boosters[0], init_score=lambda rows: rows[:, 2]), tmp_path)
    with warns(DOUBT):
        scores(boosters[0], tmp_path)


def test_scores_that_a_stranger_added_stay_in_doubt(tmp_path, boosters):
    scores(boosters[0], tmp_path)
    with warns(DOUBT):
        scores(Holder(boosters[1]), tmp_path, budget=80)
    with warns("mixed_cache"):
        scores(boosters[0], tmp_path, budget=80)


@pytest.mark.parametrize("option", ["returns_ranks", "pool_level"])
def test_how_the_output_is_read_is_part_of_the_teacher(tmp_path, boosters, option):
    other = tcpr.value_algorithm(boosters[0], **{"pool_level": False, option: True})
    scores(boosters[0], tmp_path, group=[10] * 100)
    with refuses("other_teacher"):
        scores(other, tmp_path, group=[10] * 100)


@pytest.mark.parametrize(("verify", "paid"), [(0, 0), (1, 1), (7, 7), (10_000, 200)])
def test_verify_pays_for_that_many_cached_rows_once(tmp_path, verify, paid):
    fresh, again = Teacher(), Teacher()
    calibrator(fresh, cache=tmp_path, verify=verify).audit(STUDENTS)
    made = calibrator(again, cache=tmp_path, verify=verify)
    made.audit(STUDENTS), made.audit(STUDENTS)
    assert len(fresh.seen) == 200 + paid  # A new cache has no rows to check, so the new ones are.
    assert len(set(again.seen) & set(fresh.seen)) == len(again.seen) == paid


def test_verify_refuses_before_anything_is_added_and_forgives_rounding(tmp_path):
    cache = tmp_path / "cache"
    calibrator(cache=cache).audit(STUDENTS)
    before = cache.read_bytes()
    with refuses("scores_differ", differing=5, checked=5):
        calibrator(lambda rows: rows[:, 1] + 0.01, 300, cache=cache, verify=5).audit(STUDENTS)
    assert cache.read_bytes() == before
    calibrator(lambda rows: rows[:, 1].astype(np.float32), cache=cache, verify=200).audit(STUDENTS)


def test_verify_tells_apart_teachers_that_agree_on_most_rows(tmp_path):
    scores(lambda rows: 1.0 * (rows[:, 1] > 1.5), tmp_path, teacher_name="big")
    with refuses("scores_differ"):
        scores(lambda rows: 2.0 * (rows[:, 1] > 1.5), tmp_path, teacher_name="big", verify=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"verify": 5, "teacher": TRUTH.tolist()}, "is a column"), ({"verify": -1, "cache": "c"}, "verify")],
)
def test_a_verify_that_cannot_be_done_is_refused(keywords, message):
    with pytest.raises(tcpr.InputError, match=message):
        calibrator(**keywords)


def test_a_version_1_cache_is_left_as_it_is_until_it_is_written_to(tmp_path):
    cache, texts = tmp_path / "cache", [f"document {number}" for number in range(200)]
    shutil.copy(SAMPLES / "teacher_cache_v1.sqlite", cache)
    paid = []

    def judge(rows):
        paid.extend(rows)
        return [(100 - int(text.split()[1])) / -8 for text in rows]

    for budget, version in ((80, 1), (90, 3), (90, 3)):
        made = tcpr.DistillationCalibrator(judge, texts, budget, 7, cache, teacher_name="judge v1")
        assert made.teacher_scores.tolist() == ((100 - made.sampled) / -8).tolist()
        with closing(sqlite3.connect(cache)) as connection:
            assert connection.execute("PRAGMA user_version").fetchone() == (version,)
    assert len(paid) == 10


def test_a_fingerprint_that_moves_as_the_model_predicts_is_dropped(tmp_path):
    teacher = Teacher()
    algorithm = tcpr.ValueAlgorithm(teacher, fingerprint=lambda: len(teacher.batches))
    first = scores(algorithm, tmp_path, batch_size=20)
    with warns(DOUBT):
        assert scores(algorithm, tmp_path) == first
    assert len(teacher.seen) == 60


Point = namedtuple("Point", "x y")
POINTS = [Point(row % 7, row % 11) for row in range(60)]


@pytest.mark.parametrize("version", [1, 2])
def test_a_sample_of_each_version_still_knows_its_booster_and_its_rows(tmp_path, version):
    """Both were filled by the booster in the sample file, unnamed, with a budget of 30."""
    cache, booster = tmp_path / "cache", lgb.Booster(model_file=SAMPLES / "teacher_booster.txt")
    shutil.copy(SAMPLES / f"teacher_cache_v{version}_booster.sqlite", cache)

    def opened(teacher, budget):
        made = tcpr.DistillationCalibrator(teacher, POINTS, budget, cache=cache)
        assert made.teacher_scores.tolist() == booster.predict(np.array(POINTS)[made.sampled]).tolist()

    before = cache.read_bytes()
    opened(booster, 30)
    assert cache.read_bytes() == before  # Every payment is written.
    for _ in range(2):
        with refuses("other_teacher"):
            opened(tcpr.value_algorithm(booster, iterations=1), 30)
        opened(booster, 40)
