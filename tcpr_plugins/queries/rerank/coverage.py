"""Notice a truth that was measured only where the cheap model looked.

What is found here changes no depth and no loss. It narrows the words of the promise, warns, or refuses.
"""

import math

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.core.queries.ranks import RankedQueries

_FEW, _MANY_SHARE = 5, 0.2
# A head shorter than this, or with fewer rises, could be a good model's doing.
_LEAST_HEAD, _LEAST_RISES = 8, 12
# So many grades must be due beyond the last, for their absence to count; and the most items that have one.
_LEAST_DUE, _DENSE = 10, 0.9
# Lists shorter than the first are taken to be whole. So are those below the second, unless most end alike.
_SHORT_LIST, _LONG_LIST = 12, 50
# The share of the targets in the last fifth that is too much: where lists are known to go on, and elsewhere.
_LATE_IF_CUT, _LATE = 0.02, 0.05
_REVERSED = 0.35


def covered(ranked: RankedQueries, truth: FloatArray) -> IntArray:
    """Return how many of each list's first items the truth, by position, was measured for.

    People fill the rest with one low value, with falling values, or with the cheap scores. In each case the
    truth never rises again down the list, whereas a real one keeps disagreeing with the cheap model.
    """
    rises, above_lowest = _rises(ranked, truth), _above_lowest(ranked, truth)
    heads, end = _padded_heads(ranked, truth, rises, above_lowest), _common_end(ranked, rises, above_lowest)
    if (is_padded := heads < ranked.listed).sum() >= max(min(_FEW, heads.size), _MANY_SHARE * heads.size):
        return heads if end is None else np.where(is_padded, heads, np.minimum(heads, end))
    return ranked.listed if end is None else np.minimum(ranked.listed, end)


def graded_items(ranked: RankedQueries, grades: FloatArray, ends: IntArray) -> int | None:
    """Return where the grades stop, with a warning, if the reranker went on to `ends`."""
    is_graded = (grades > 0) & (ranked.scores > -np.inf)
    if not _go_on(ends, int(ranked.rank_at[is_graded].max(initial=0))):
        return None
    if (end := _common_end(ranked, _rises(ranked, np.maximum(grades, 0)), is_graded)) is not None:
        text = (
            f"The grades stop abruptly after about the first {end:,} items of each list, as if the rest were "
            "never judged. Any item that the reranker promotes from further down then counts as not "
            "relevant, which makes a small depth look better than it is. Also judge the reranker's top "
            "results from the whole lists."
        )
        warn(text, "grades_end", end=end)
    return end


def _rises(ranked: RankedQueries, truth: FloatArray) -> BoolArray:
    """Mark the items that the truth puts above the one before, and the cheap model below it."""
    rises = np.zeros(truth.size, np.bool_)
    rises[1:] = (truth[1:] > truth[:-1]) & (ranked.scores[1:] < ranked.scores[:-1])
    rises &= (ranked.rank_at > 1) & (ranked.scores > -np.inf) & (truth != ranked.scores)
    return rises


def _above_lowest(ranked: RankedQueries, values: FloatArray) -> BoolArray:
    """Mark the scored items whose value is not the lowest of their list."""
    is_listed = ranked.scores > -np.inf
    lowest = np.minimum.reduceat(np.where(is_listed, values, np.inf), ranked.starts)
    return is_listed & (values > lowest[ranked.query_at])


def _common_end(ranked: RankedQueries, rises: BoolArray, above_lowest: BoolArray) -> int | None:
    """Find the rank at which the truth of all the lists stops."""
    ranks, listed = ranked.rank_at[above_lowest], ranked.listed
    end = abrupt_end(ranked.rank_at[rises], listed) or sparse_end(
        ranks, ranked.query_at[above_lowest], listed
    )
    if end is None:
        return None
    # No rise can show among the tied scores that end a list, however well they were measured.
    if not _go_on(np.add.reduceat(_above_lowest(ranked, ranked.scores), ranked.starts, dtype=np.int64), end):
        return None
    # The last few grades may be no rises.
    last = int(ranks.max())
    return last if end < last <= end + max(2, end / 20) else end


def _go_on(lengths: IntArray, end: int) -> bool:
    return bool(np.median(lengths) >= end + max(3, end / 5))


def _padded_heads(ranked: RankedQueries, truth: FloatArray, rises: BoolArray, in_head: BoolArray) -> IntArray:
    """Find the lists whose lowest value fills their end and nothing else, after a head in disorder."""
    starts, scores = ranked.starts, ranked.scores
    lowest = np.minimum.reduceat(np.where(scores > -np.inf, truth, np.inf), starts)
    heads = np.add.reduceat(in_head, starts, dtype=np.int64)
    head_end = np.minimum.reduceat(np.where(in_head, scores, np.inf), starts)
    tail_start = np.maximum.reduceat(np.where(in_head, -np.inf, scores), starts)
    is_prefix = (heads > 0) & (head_end >= tail_start) & (scores[starts] > tail_start)
    is_mixed = (heads >= _LEAST_HEAD) & (5 * np.add.reduceat(rises, starts, dtype=np.int64) >= heads)
    is_padded = is_prefix & ((lowest == -np.inf) | (is_mixed & (ranked.listed > heads + 1)))
    return np.where(is_padded, heads, ranked.listed)


def abrupt_end(rises: IntArray, listed: IntArray) -> int | None:
    """Find where the ranks `rises`, of all the lists together, stop at once, though most lists go on."""
    counts = np.bincount(rises, minlength=1)
    total = np.cumsum(counts)
    ends = np.flatnonzero((counts > 0) & (5 * (total[-1] - total) <= counts))
    if ends.size == 0 or (end := int(ends[0])) < _FEW:
        return None
    width = math.ceil(end / 20)
    last = total[end] - total[end - width]
    is_abrupt = last >= _LEAST_RISES and 5 * last / width >= total[end] / end
    # A very good model errs only around the place where the relevant items run out.
    if not is_abrupt or 10 * total[math.ceil(end / 2)] < total[end] or not _go_on(listed, end):
        return None
    # Far more rises than at the rank before are the step up into a filler.
    return end - 1 if counts[end] > counts[end - 1] + 4 * math.sqrt(counts[end - 1] + 1) else end


def sparse_end(ranks: IntArray, queries: IntArray, listed: IntArray) -> int | None:
    """Find where the `ranks` of sparse grades, in their `queries`, stop without having thinned out.

    Cut their range in three. The fall from the second part to the third says how many a fourth should hold.
    """
    total = np.cumsum(np.bincount(ranks, minlength=1))
    if (end := total.size - 1) < _FEW or not _go_on(listed, end):
        return None
    width, half = math.ceil(end / 3), math.ceil(end / 6)
    second, third = np.diff(total[[end - 2 * width, end - width, end]])
    due = third * min(third / max(second, 1), 1) * min((np.median(listed) - end) / width, 1)
    # One query's grades come in clusters, so they are no evidence on their own.
    due = min(due, np.unique(queries[ranks > end - width]).size)
    is_level = 2.5 * third >= second and (total[end] - total[end - half]) / half >= 0.7 * third / width
    # Where nearly every item is relevant up to some rank, the model may just be very good.
    return end if due >= _LEAST_DUE and is_level and second <= _DENSE * width * listed.size else None


def measured_range(
    ranked: RankedQueries, ends: IntArray, truth: FloatArray, is_best: BoolArray
) -> tuple[int, int] | None:
    """Return the least and the most items measured in a list, if any list goes on beyond them.

    A list that was measured whole counts only if its truth goes further than that of the others.
    The promise is about those items only if the filler stays out of the truth's best, marked in `is_best`.
    """
    if (cut := ends[ends < ranked.listed]).size == 0:
        return None
    is_filler = is_best & (ranked.tied_ranks()[0] > ends[ranked.query_at]) & (ranked.scores > -np.inf)
    # A head of fewer than k items leaves room for a filler that is below all of it.
    lowest = np.minimum.reduceat(
        np.where(ranked.rank_at <= ends[ranked.query_at], truth, np.inf), ranked.starts
    )
    is_filler &= truth > lowest[ranked.query_at]
    if not is_filler.any():
        is_further = _above_lowest(ranked, truth) & (ranked.rank_at > cut.max())
        return int(cut.min()), int(ends[ranked.query_at[is_further]].max(initial=cut.max()))
    if (count := np.unique(ranked.query_at[is_filler]).size) >= _FEW:
        cause = (
            f"After about the first {np.median(cut):,.0f} items, the expensive model's scores just follow "
            f"the cheap model's order. Yet in {count:,} queries, some of those later items rank among the "
            "best"
        )
        fix = "Give the items that were not reranked a score below all the others, or leave them out."
        if np.array_equal(truth[is_filler], ranked.scores[is_filler]):
            raise InputError(
                f"{cause}. Their scores are copies of the cheap model's. {fix}", code="filler_on_top"
            )
        warn(f"{cause}. If their scores are padding, the depth is wrong. {fix}", "filler_on_top", count=count)
    return None


def warn_if_not_thinning(ranked: RankedQueries, ends: IntArray, is_target: BoolArray, name: str) -> None:
    """Warn if many targets lie just before `ends`, since more must lie beyond, unseen."""
    codes = ranked.query_at[is_target]
    targets = np.bincount(codes, minlength=ends.size)
    counted = ends < ranked.listed
    if not (is_cut := counted.any()):
        if (ranked.scores[is_target] == -np.inf).any():  # The truth does reach beyond the lists.
            return
        is_usual = ends == ends.max()
        counted = (ends >= _LONG_LIST) | (is_usual & (is_usual.mean() >= 0.5) & (ends >= _SHORT_LIST))
        counted &= 5 * targets <= 4 * ends
    counted &= targets > 0
    # A long tie at the end of a list, such as the zeros of a keyword score, is not all in its last fifth.
    ranks = ranked.tied_ranks()[1] if is_cut else ranked.predicted_ranks
    is_late = (5 * ranks[is_target] > 4 * ends[codes]) & (ranked.scores[is_target] > -np.inf)
    late = np.bincount(codes, is_late, ends.size)[counted]
    if late.sum() < _FEW or counted.sum() < _MANY_SHARE * np.count_nonzero(targets):
        return
    share, end = float(np.mean(late / targets[counted])), int(np.median(ends[counted]))
    if share >= _LATE_IF_CUT if is_cut else _LATE <= share < _REVERSED:
        cause = (
            f"The labels or reranker scores cover only about the first {end:,} items of each list, and "
            f"{share:.1%} of the {name} are in the last fifth of those items, or later. More"
            if is_cut
            else (
                f"The lists have about {end:,} items, and {share:.1%} of the {name} are in their last fifth. "
                "If the lists were cut at that length, more"
            )
        )
        text = (
            f"{cause} are probably further down. The depth is then only compared with reranking the first "
            f"{end:,}, and may miss much of what reranking more items would find. Calibrate on longer lists, "
            "so that few such items are near the end."
        )
        whole = "" if is_cut else " If the lists already hold every candidate, ignore this warning."
        warn(text + whole, "targets_at_end", share=share, end=end)


def check_log(ends: IntArray, kept: IntArray, depth: int, calibrated: float) -> str:
    """Warn of a log that hides some losses, or all. Return the warning, if any.

    `ends` and `kept` count each query's items, and `calibrated` is the mean of `ends` in calibration. No log
    is refused, since whole lists that happen to be short look the same.
    """
    count, mean = ends.size, float(ends.mean())
    is_blind, at_cut = bool((ends <= kept).all()), (ends <= kept) & (ends >= depth) & (ends < calibrated)
    is_short = mean + 3 * ends.std() / math.sqrt(count) < 0.8 * calibrated
    if count >= _FEW and is_blind and at_cut.mean() >= 0.5 and np.median(ends) <= 1.25 * depth:
        code = "served_log"
        text = (
            f"These queries were labelled or reranked only down to the depth of {depth:,}, as in a serving "
            "log. Losses further down cannot be seen, so these queries cannot show whether the depth is "
            "still enough."
        )
    elif is_short and (count >= _FEW or at_cut.all()):
        code = "short_log"
        text = (
            f"These queries have {mean:,.0f} labelled or reranked items each, compared with "
            f"{calibrated:,.0f} in calibration. If their lists were cut short, losses after the cut cannot "
            "be seen."
        )
    else:
        return ""
    fix = "Rerank a random sample of the queries in full, and check those."
    warn(f"{text} {fix}", code, measured=mean, calibrated=calibrated)
    return text
