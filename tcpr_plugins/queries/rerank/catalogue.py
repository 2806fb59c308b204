"""A shortcut for a recommender's matrices: many items in each row, and few of them with a label.

Only the ranks of the labelled items matter, and sorting a row's values is far quicker than ordering its
items. The result is that of `recall_depth`, which takes over wherever it may have something to warn of.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.queries.depth import TargetRanks
from tcpr_plugins.inputs.matrices import Matrix
from tcpr_plugins.inputs.query_ids import as_queries
from tcpr_plugins.queries.rerank.coverage import abrupt_end, sparse_end
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.goal import Goal
from tcpr_plugins.queries.rerank.lists import betting_turns
from tcpr_plugins.queries.rerank.recall import depth_of_targets

#: A wider row is taken for a whole catalogue, so it gets no warning that it may have been cut short.
WIDEST_LIST = 1000


class _Labelled(NamedTuple):
    """The cells with a label above 0, row after row; and how many items of each row have a score."""

    rows: IntArray
    labels: FloatArray
    ranks: FloatArray
    listed: IntArray


def catalogue_depth(matrix: Matrix, y: Any, goal: Goal) -> DepthFacts | None:
    """Certify a depth for the relevant items, or return None if the shortcut does not apply."""
    options, (count, width) = goal.options, matrix.values.shape
    if goal.metric or (goal.relevant or 0) <= 0 or options.y_is_rank or (goal.k and options.ties != "model"):
        return None
    if width <= WIDEST_LIST or matrix.values.dtype.kind != "f" or y.dtype.kind not in "biuf":
        return None
    cells = _labelled(matrix.values, y)
    if cells is None or _needs_a_closer_look(cells):
        return None
    is_target, is_tied = _targets(cells, goal)
    turns = betting_turns(as_queries(matrix.ids, None, "scores", count), options.seed)[cells.rows[is_target]]
    sizes = np.bincount(turns)
    targets = TargetRanks(cells.ranks[is_target], (np.cumsum(sizes > 0) - 1)[turns], sizes[sizes > 0])
    found = depth_of_targets(targets, goal, count, float(cells.listed.mean()))
    return replace(found, tied_targets=float(is_tied.sum() / max(is_target.sum(), 1)))


def _labelled(scores: FloatArray, y: Any) -> _Labelled | None:
    """Rank each labelled cell last among its equals. None for a negative label, or a value that is bad."""
    from scipy.sparse import csr_matrix

    is_odd = y.dtype == np.float16 or not y.dtype.isnative  # SciPy refuses these.
    labels = csr_matrix(y.astype(np.float64) if is_odd else y, copy=True)
    labels.sum_duplicates()
    labels.eliminate_zeros()
    if not (labels.nnz and labels.data.min() > 0 and labels.data.max() < 2**53):
        return None
    (count, width), starts = scores.shape, labels.indptr
    rows = np.repeat(np.arange(count), np.diff(starts))
    own = scores[rows, labels.indices]
    ranks, listed = np.empty(rows.size), np.empty(count, np.int64)
    for row in range(count):
        rising, part = np.sort(scores[row]), slice(starts[row], starts[row + 1])
        if not rising[-1] < np.inf:
            return None
        ranks[part] = width - rising.searchsorted(own[part])
        listed[row] = width - rising.searchsorted(rising.dtype.type(-np.inf), "right")
    return _Labelled(rows, labels.data.astype(np.float64), np.where(own > -np.inf, ranks, np.inf), listed)


def _needs_a_closer_look(cells: _Labelled) -> bool:
    """Tell scores that are constant or run against the labels, and labels only for each row's first items."""
    scored = cells.ranks < np.inf
    rows, ranks = cells.rows[scored], cells.ranks[scored].astype(np.int64)
    # For random scores, each place is uniform between -1/2 and 1/2.
    places = (ranks - 0.5) / cells.listed[rows] - 0.5
    if not places.size or places.sum() > 2 * math.sqrt(places.size / 12):
        return True
    counts = np.bincount(rows, minlength=cells.listed.size)
    is_prefix = (counts > 1) & (np.bincount(rows, ranks > counts[rows], counts.size) == 0)
    is_dense = 2 * counts > cells.listed
    stops = abrupt_end(ranks, cells.listed) or sparse_end(ranks, rows, cells.listed)
    return bool(is_prefix.mean() >= 0.1 or is_dense.any() or stops)


def _targets(cells: _Labelled, goal: Goal) -> tuple[BoolArray, BoolArray]:
    """Mark the targets, and those of them whose label ties with an item's that is not in the top k."""
    is_target = cells.labels >= (goal.relevant or 0)
    if not goal.k:
        return is_target, np.zeros_like(is_target)
    order = np.lexsort((cells.ranks, -cells.labels, cells.rows))
    places = np.empty_like(order)
    places[order] = np.arange(order.size) - np.searchsorted(cells.rows, cells.rows)
    runner_up = np.zeros(cells.listed.size)
    runner_up[cells.rows[places == goal.k]] = cells.labels[places == goal.k]
    is_target &= places < goal.k
    return is_target, is_target & (cells.labels == runner_up[cells.rows])
