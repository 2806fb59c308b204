"""The caches and the checkpoint that release 0.2.0 wrote still serve, with nothing paid again."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import tcpr_plugins as tcpr
from tests.adapters.lightning.trainers import lightning_noise
from tests.samples import released_runs

RUNS = Path(__file__).parent / "samples" / "runs_v2"
EXPECTED = json.loads((RUNS / "observed.json").read_text())


def stored(cache, query):
    with closing(sqlite3.connect(cache)) as connection:
        return connection.execute(query).fetchall()


@pytest.mark.parametrize("make", released_runs.TEACHERS, ids=lambda make: make.__name__)
def test_a_cache_knows_its_teacher_and_pays_for_nothing(make, tmp_path):
    for name in released_runs.TEACHERS[make]:
        if released_runs.installed(name) != EXPECTED["versions"][name]:
            pytest.skip(f"the fingerprint was taken with {name} {EXPECTED['versions'][name]}")
    cache = shutil.copy(RUNS / f"{make.__name__}.sqlite", tmp_path)
    scores = "SELECT position, score, seconds FROM scores ORDER BY position"
    before, arguments = stored(cache, scores), (*make(tmp_path), cache)
    [(fingerprint,)] = stored(cache, "SELECT teacher_fingerprint FROM identity")
    with tcpr.collected_warnings() as advice:
        best = released_runs.search(*arguments)
    assert (best.paid, best.rows.tolist()) == (0, EXPECTED[make.__name__])
    assert len(advice) == (fingerprint is None)  # Only a teacher without a fingerprint is doubted.
    with tcpr.collected_warnings():
        released_runs.audit(*arguments)
    assert stored(cache, scores) == before


@lightning_noise
def test_training_resumes_with_both_histories():
    with tcpr.collected_warnings():
        _, callbacks = released_runs.train(3, RUNS / "lightning.ckpt")
    for callback, history in zip(callbacks, EXPECTED["histories"], strict=True):
        assert callback.history[:2] == history
        assert [entry["epoch"] for entry in callback.history] == [0, 1, 2]
