"""The alarm equals its slow twin, keeps its level however often it is checked, and sounds when it should."""

import math
from itertools import product

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.base.streams import NEW
from tcpr_plugins.core.queries.alarm import first_alarm
from tests.queries.data import generate
from tests.queries.slow_depth import random_keys, reranked, slow_alarm, slow_metric
from tests.queries.test_metric_depth import certify, evaluate, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def with_ties(seed, queries):
    data = generate(seed, queries, (30, 50), graded=False, decimals=0)
    return data._replace(y=(2 * data.y).round())


CAL = with_ties(0, 200)


def recall_depth(**options):
    return tcpr.RerankDepth.from_scores(CAL.scores, CAL.y, qid=CAL.qid, k=3, **options)


def broken_after(good, bad, seed=1):
    """A log whose ids are in no order, and whose first stage turns upside down."""
    log, rng = with_ties(seed, good + bad), np.random.default_rng(seed + 99)
    scores = np.where(log.qid < good, log.scores, -log.scores)
    names = np.array([f"q{number}" for number in rng.permutation(good + bad)])
    return log._replace(scores=scores, qid=names[log.qid]), names.tolist()


@pytest.mark.parametrize("ties", ["model", "random"])
def test_for_recall_it_equals_the_slow_twin_in_the_order_of_the_log(ties):
    found, (log, names) = recall_depth(ties=ties, confidence=0.9), broken_after(20, 60)
    losses = []
    for name in names:
        scores, y, _ = log.rows(log.qid == name)
        keys = random_keys(scores, name, 0, NEW) if ties == "random" else -scores
        targets = sorted(range(len(y)), key=lambda i: (-y[i], keys[i]))[:3]
        losses.append(np.mean([(scores > scores[i]).sum() >= found.depth for i in targets]))
    for risk in (0.3, 0.01):
        checked = found.evaluate(log.scores, log.y, qid=log.qid, false_alarm=risk)
        assert [*checked.query_loss.values()] == pytest.approx(losses)
        assert (checked.alarm, checked.alarm_at) == (True, names[slow_alarm(losses, 0.1, 0, risk)])


def test_for_a_metric_it_equals_the_slow_twin():
    found, log = certify(two_stage(0, 200), "RR@3", relevant=3), two_stage(1, 120, decimals=0)
    log = log.assign(score=-log.score).sort_values("qid", kind="stable")
    losses = []
    for name, query in log.groupby("qid"):
        scores, y, big = (query[column].tolist() for column in ("score", "label", "big"))
        keys = [random_keys(scores, name, 0, purpose) for purpose in (NEW, f"{NEW} reranked")]
        served = (reranked(scores, big, *keys, depth) for depth in (None, found.depth))
        losses.append(np.subtract(*(slow_metric("RR@3", each, y, 3) for each in served)))
    checked = evaluate(found, log)
    assert [*checked.query_loss.values()] == pytest.approx(losses)
    assert (checked.alarm, checked.alarm_at) == (True, slow_alarm(losses, 0.02, -1, 0.01))
    assert not evaluate(found, two_stage(1, 120)).alarm


@pytest.mark.parametrize("ties", ["model", "random"])
def test_a_growing_log_keeps_its_losses_and_its_alarm(ties):
    found, (log, names) = recall_depth(ties=ties), broken_after(30, 60)
    whole = found.evaluate(log.scores, log.y, qid=log.qid)
    for count in range(1, 90, 4):
        part = log.rows(np.isin(log.qid, names[:count]))
        checked = found.evaluate(part.scores, part.y, qid=part.qid)
        assert checked.query_loss.items() <= whole.query_loss.items()
        assert checked.alarm_at == (whole.alarm_at if whole.alarm_at in names[:count] else None)
    assert names.index(whole.alarm_at) > 30


@pytest.mark.parametrize(("allowed", "least"), [(0.1, 0), (0.5, 0), (0.02, -1)])
def test_the_level_over_every_log_with_the_most_erratic_losses(allowed, least):
    chance, false = (allowed - least) / (1 - least), 0
    for is_lost in product([False, True], repeat=11):
        if first_alarm(np.where(is_lost, 1.0, least), allowed, least, 0.5) is not None:
            false += math.prod(chance if lost else 1 - chance for lost in is_lost)
    assert 0.01 < false <= 0.5


def test_the_level_on_long_logs():
    logs = np.random.default_rng(0).random((400, 5_000)) < 0.1
    assert 0.02 < np.mean([first_alarm(log * 1.0, 0.1, 0, 0.2) is not None for log in logs]) <= 0.2


def test_what_it_says():
    found, (log, _) = recall_depth(), broken_after(0, 60)
    checked = found.evaluate(log.scores, log.y, qid=log.qid)
    assert checked.guarantee.endswith(
        f"Alarm at query {checked.alarm_at!r}: on this traffic, the depth loses more than the allowed 10%. "
        "Either the traffic or a model has changed, or the calibration was unlucky (which is common if you "
        "calibrate without a confidence). The chance of a false alarm is at most 1%, however often you check "
        "this log from its start. An alarm is false if each query's expected loss, given the earlier "
        "queries, is within the limit."
    )
    assert f"alarm_at={checked.alarm_at!r}" in repr(checked)
    calm = found.evaluate(CAL.scores, CAL.y, qid=CAL.qid)
    assert (calm.alarm, calm.alarm_at) == (False, None)
    assert calm.guarantee.endswith(
        "No alarm. This does not prove that the depth is still enough: a mean loss above 10% can take many "
        "queries to show."
    )
    with pytest.raises(tcpr.InputError, match="false_alarm"):
        found.evaluate(CAL.scores, CAL.y, qid=CAL.qid, false_alarm=1)


def test_no_depth_and_no_target_test_nothing():
    none = recall_depth(recall=0.999).evaluate(-CAL.scores, CAL.y, qid=CAL.qid)
    assert (none.alarm, none.false_alarm) == (False, None)
    assert not recall_depth(relevant=2).evaluate(CAL.scores, 0 * CAL.y, qid=CAL.qid).alarm
