import math

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.audit.query_error import QueryErrors
from tests.queries.data import generate


@pytest.mark.parametrize("in_ranks", [False, True])
def test_the_bound_holds_for_the_promised_share_of_queries_left_out_in_turn(in_ranks):
    options = tcpr.Options(alpha=0.2, confidence=0.7)
    for seed in range(5):
        data, within = generate(seed, 10, (20, 60), graded=False), 0
        for rows in data.queries():
            others = data.rows(data.qid != data.qid[rows[0]])
            bound = QueryErrors(*others, options, in_ranks=in_ranks).bound()
            errors = np.abs((-data.y[rows]).argsort().argsort() - (-data.scores[rows]).argsort().argsort())
            within += 5 * (errors / (1 if in_ranks else rows.size) > bound).sum() <= rows.size
        assert 7 <= within <= 8  # Above 7 only where two queries tie.


def test_the_bound_passes_a_copy_of_graded_labels_and_not_a_constant():
    data, options = generate(0, 60, (20, 20)), tcpr.Options(confidence=0.9)
    data = data.rows(np.argsort(-data.y, kind="stable"))
    labels, few = data.y.astype(float), data.qid < 8

    def bounds(*rows):
        return [QueryErrors(*rows, options, in_ranks=each).bound() for each in (False, True)]

    assert bounds(labels, labels, data.qid) == [0, 0]
    share, ranks = bounds(0 * labels, labels, data.qid)
    assert share == ranks / 20 > 0.5
    assert bounds(labels[few], labels[few], data.qid[few]) == [math.inf, math.inf]
