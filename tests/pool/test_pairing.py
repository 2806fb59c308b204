"""Rows, labels, ids and intervals stay paired."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tests.messages import refuses
from tests.pools import noisy

SCORES, LABELS = (pd.Series(values, [f"row {row}" for row in range(600)]) for values in noisy(600))
QID = pd.Series(np.arange(600) % 2, SCORES.index)
ARGUMENTS = {"y_cal": LABELS[:300], "qid_cal": QID[:300], "qid_test": QID[300:]}


def shuffled(series):
    return series.sample(frac=1, random_state=0)


def misaligned(call, *arguments, **options):
    """Return the names of the arguments that the call warns of."""
    with tcpr.collected_warnings() as advice:
        call(*arguments, **options)
    return [text.split()[0] for text in advice if "in another order" in text]


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.parametrize(
    "call",
    [
        lambda **given: tcpr.from_scores(SCORES[:300], test_scores=SCORES[300:], **given),
        lambda **given: tcpr.rank_intervals(np.asarray, SCORES[:300], X_test=SCORES[300:], **given),
    ],
)
def test_every_argument_is_checked_against_its_rows(call, name):
    assert misaligned(call, **ARGUMENTS) == []
    assert misaligned(call, **ARGUMENTS | {name: shuffled(ARGUMENTS[name])}) == [name]


def test_counts_check_their_labels():
    def count(cuts):
        return tcpr.ScoreCounts.of(SCORES[300:], cuts)

    assert misaligned(tcpr.from_counts, SCORES[:300], shuffled(LABELS[:300]), count) == ["y_cal"]


@pytest.mark.parametrize("method", ["evaluate", "true_ranks"])
def test_test_labels_are_checked_after_loading_too(tmp_path, method):
    tcpr.from_scores(SCORES[:300], LABELS[:300], SCORES[300:]).save(tmp_path / "result")
    result, y_test = tcpr.load(tmp_path / "result"), shuffled(LABELS[300:])
    assert misaligned(getattr(result, method), y_test) == ["y_test"]
    assert misaligned(getattr(result, method), y_test.loc[result.to_frame().index]) == []
    with refuses("other_order"):
        getattr(result, method)(LABELS[300:], shuffled(LABELS[:300]))


@pytest.mark.parametrize(
    "ids",
    [
        (2**53 + 1, 0.5),
        (2**63, 2**63 + 1),
        (2**64 - 1, -1),
        (10**30, 10**30 + 1),
        ("007", 7),
        (True, 2),
        (b"a\0", b"a"),
        ("a\0", "a"),
        ((1, "a"), (2**70, None)),
        (Decimal("1.10"), Decimal("0.1")),
        (datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1)),
    ],
)
def test_ids_come_back_exactly(tmp_path, ids):
    qid = list(ids) * 150
    test = pd.Series(SCORES[300:].to_numpy(), pd.Index(qid, dtype=object, tupleize_cols=False))
    result = tcpr.from_scores(SCORES[:300], LABELS[:300], test, qid_cal=qid, qid_test=qid)
    result.save(tmp_path / "result")
    for each in (result, tcpr.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        frame = each.to_frame()
        assert repr(frame["qid"].tolist()) == repr(frame.index.tolist()) == repr(qid)
        assert set(each.pool_size) == {300}
