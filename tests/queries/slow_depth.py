"""The rerank depth and its alarm as docs/proofs/depth.md states them, in loops and fractions."""

import math
from fractions import Fraction

import numpy as np

from tcpr_plugins.base.streams import CALIBRATION, random_stream
from tcpr_plugins.core.queries.keys import own_keys
from tcpr_plugins.core.queries.ranks import RankedQueries


def random_keys(scores, name, seed, purpose=CALIBRATION):
    """Drawn for one query alone, so the real call may not let another have a say."""
    alone = RankedQueries.sort(np.asarray(scores, float), np.zeros(len(scores), int))
    return alone.by_row(own_keys(alone, [name], seed, purpose)).tolist()


def target_ranks(scores, y, k, relevant, keys=None):
    """Tied labels go by the keys, or in the model's order. Items tied in both have one rank."""
    best_first = sorted(range(len(y)), key=lambda i: (-y[i], keys[i] if keys else -scores[i]))[:k]
    return [
        math.inf if scores[i] == -math.inf else int(sum(other >= scores[i] for other in scores))
        for i in best_first
        if relevant is None or y[i] >= relevant
    ]


def bet_passes(losses, allowed, confidence, total=Fraction(1, 2)):
    wealth, deviations, goal = 1, Fraction(1, 4), 1 / (1 - Fraction(str(confidence)))
    for i, loss in enumerate(losses, start=1):
        wealth *= 1 + min(1, math.sqrt(2 * math.log(goal) / (len(losses) * deviations / i))) * (
            allowed - loss
        )
        if wealth >= goal:
            return True
        total += loss
        deviations += float(loss - total / (i + 1)) ** 2
    return False


def in_betting_order(qid, seed):
    names = sorted(set(qid.tolist()), key=str)
    turns = dict(zip(names, random_stream(seed, "rerank depth bets").permutation(len(names)), strict=True))
    return sorted(names, key=turns.get)


def last_to_pass(passes, longest, k):
    last = None
    for depth in range(max(longest, k), k - 1, -1):
        if not passes(depth):
            break
        last = depth
    return last


def slow_depth(data, k=None, recall=0.9, confidence=None, relevant=None, ties="model", seed=0):
    ranks, allowed = [], 1 - Fraction(str(recall))
    for name in in_betting_order(data.qid, seed):
        scores, y, _ = data.rows(data.qid == name)
        keys = random_keys(scores, name, seed) if ties == "random" else None
        ranks += filter(None, [target_ranks(scores, y, k, relevant, keys)])

    def passes(depth):
        losses = [Fraction(sum(rank > depth for rank in query), len(query)) for query in ranks]
        if confidence is None:
            return (sum(losses) + 1) / (len(losses) + 1) <= allowed
        return bet_passes(losses, allowed, confidence)

    return last_to_pass(passes, max(map(len, data.queries())), k or 1)


def reranked(scores, reranker, keys, new_keys, depth):
    """Return the rows of one query as they are served. Of tied rows, the lower key comes first."""
    listed = sorted(
        (i for i in range(len(scores)) if scores[i] > -math.inf), key=lambda i: (-scores[i], keys[i])
    )
    scored = [i for i in listed[:depth] if reranker[i] > -math.inf]
    return sorted(scored, key=lambda i: (-reranker[i], new_keys[i])) + [i for i in listed if i not in scored]


def slow_metric(metric, served, grades, relevant=1):
    kind, k = metric.split("@")
    top = [grades[i] for i in served[: int(k)]]
    hits = [rank for rank, grade in enumerate(top, 1) if grade >= relevant]
    if kind == "nDCG":
        found, best = (
            sum(max(grade, 0) / math.log2(rank + 1) for rank, grade in enumerate(ranking, 1))
            for ranking in (top, sorted(grades, reverse=True)[: int(k)])
        )
        return found / best if best else 0
    if not hits:
        return 0
    in_all = sum(grade >= relevant for grade in grades)
    return {"RR": 1 / hits[0], "P": len(hits) / int(k), "R": len(hits) / in_all, "Success": 1}[kind]


def slow_metric_depth(data, reranker, metric, max_loss, confidence, docno=None, seed=0):
    """Return the depth, and the mean metric at each depth from the cutoff up."""
    k, longest, table = int(metric.split("@")[1]), max(map(len, data.queries())), []
    for name in in_betting_order(data.qid, seed):
        scores, y, _ = data.rows(rows := data.qid == name)
        keys, new_keys = (
            random_keys(scores, name, seed, each) for each in (CALIBRATION, f"{CALIBRATION} reranked")
        )
        if docno is not None:
            keys = new_keys = [sum(str(other) > str(own) for other in docno[rows]) for own in docno[rows]]
        served = (
            reranked(scores, reranker[rows], keys, new_keys, depth) for depth in range(k, max(longest, k) + 1)
        )
        table.append([slow_metric(metric, each, y) for each in served])

    def passes(depth):
        return bet_passes([query[-1] - query[depth - k] for query in table], max_loss, confidence, total=0)

    return last_to_pass(passes, longest, k), np.mean(table, axis=0)


def slow_alarm(losses, allowed, least, false_alarm):
    """Add up the bets begun at every query, and the money of those not yet begun."""
    stakes = [1 / (2**halvings * 2 * (allowed - least)) for halvings in range(6)]
    for t in range(1, len(losses) + 1):
        bets = (
            math.prod(1 + stake * (loss - allowed) for loss in losses[start - 1 : t]) / (start * (start + 1))
            for stake in stakes
            for start in range(1, t + 1)
        )
        if sum(bets) / 6 + 1 / (t + 1) >= 1 / false_alarm:
            return t - 1
    return None
