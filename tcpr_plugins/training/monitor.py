"""Rank intervals for a model as it learns, whatever trains it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tcpr_plugins.base.aliases import Bands, Ids, Labels, Rows, Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen, refrozen
from tcpr_plugins.base.checks import as_scores, as_vector, check_integer, check_level, check_same_length
from tcpr_plugins.base.errors import InputError, collected_warnings, warn, warning_once
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.inputs.query_ids import as_query_ids, encode_queries
from tcpr_plugins.inputs.rows import count_rows, row_index, warn_if_any_misaligned, warn_if_misaligned
from tcpr_plugins.options import Options, check_options
from tcpr_plugins.pool.calls import from_scores
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.depth import RerankDepth
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.queries.targets import check_relevant
from tcpr_plugins.training.plot import plot_history

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATE_VERSION = 1
_DEPTH = "tcpr_depth"


@shows_options(Options)
class Monitor:
    """Calibrate the same rows again and again as their scores change, and keep the figures.

    The training callbacks are monitors that fetch the scores themselves. In a loop of your own, call
    `update`. The guarantee holds for each report separately, not for a model that was chosen by the reports.

    Args:
        X_cal: The calibration rows. Only their number and a pandas index are read. To give the rows
            later with `set_rows`, pass None for this, `y_cal` and `X_test`.
        y_cal: Their labels. Higher is better.
        X_test: The test rows. Only their number and a pandas index are read.
        y_test: Their labels. Without them, the miss rate (FCP) is not measured and its bound is reported.
        qid_cal: A query id for each calibration row.
        qid_test: A query id for each test row.
        new_queries: True: the calibration queries are fully labelled and the test queries are others, as
            in `calibrate_queries`. False: each query is a partly judged pool, as in `from_scores`.
            None: True if no id is in both sets.
        top_k: With query ids, also report "tcpr_depth": how deep to rerank so as to keep `recall` of a new
            query's true top k, as `rerank_depth` finds it. If it finds none, the longest list's length.
        recall: The share of that top k to keep.
        relevant: The lowest label that counts as relevant. The FCP of new queries, and the depth, then
            cover only relevant items, as in `calibrate_queries` and `rerank_depth`.
        folder: Where to save each report's intervals, for `load`. It is created if need be.
        verbose: Print a line for each report.

    Attributes:
        history: A dict for each report: its position, "diverged", and the figures named "tcpr_...".
        intervals: The latest result, or None before the first.
        options: The checked options.
        rerank_depth: With `top_k`, the latest `RerankDepth`; otherwise None.
        y_test: The test labels, or None.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> monitor = tcpr.Monitor(X[:400], y[:400], X[400:], y[400:])
    >>> for epoch, weights in enumerate([[1, 1], [1, 0.2]]):
    ...     entry = monitor.update(X[:400] @ weights, X[400:] @ weights, epoch=epoch)
    >>> monitor.history[1]["tcpr_relative_length"] < monitor.history[0]["tcpr_relative_length"]
    True
    """

    # For a monitor that has no rows yet, or was pickled before it had these attributes.
    y_test: FloatArray | None = None
    rerank_depth: RerankDepth | None = None
    _sizes: tuple[int, int] | None = None
    _cal_index: Any = None
    _relevant: float | None = None
    _depth_rows: tuple[FloatArray, IntArray] | None = None

    def __init__(
        self,
        X_cal: Rows,
        y_cal: Labels,
        X_test: Rows,
        y_test: Labels | None = None,
        *,
        qid_cal: Ids | None = None,
        qid_test: Ids | None = None,
        new_queries: bool | None = None,
        top_k: int | None = None,
        recall: float = 0.9,
        relevant: float | None = None,
        folder: str | os.PathLike[str] | None = None,
        verbose: bool = False,
        alpha: float = 0.1,
        confidence: float | None = None,
        method: str = "adaptive",
        score: str = "rank",
        envelope: str = "exact",
        delta: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        bands: Bands | None = None,
        seed: int = 0,
        simulations: int = 100_000,
    ) -> None:
        self._keywords = keywords_for(Options, locals())
        self.options = check_options(**self._keywords)
        self._top_k = None if top_k is None else check_integer("top_k", top_k)
        self._recall, self._verbose = check_level("recall", recall), verbose
        self._relevant = check_relevant(relevant)
        self.reset()
        if any(given is not None for given in (X_cal, y_cal, X_test, y_test, qid_cal, qid_test)):
            Monitor.set_rows(self, X_cal, y_cal, X_test, **keywords_for(Monitor.set_rows, locals()))
        self._folder = None if folder is None else _made_folder(folder)

    def set_rows(
        self,
        X_cal: Rows,
        y_cal: Labels,
        X_test: Rows,
        y_test: Labels | None = None,
        *,
        qid_cal: Ids | None = None,
        qid_test: Ids | None = None,
        new_queries: bool | None = None,
    ) -> None:
        """Set the rows for later reports, with the constructor's arguments. The history is kept."""
        n, m = _count("X_cal", X_cal), _count("X_test", X_test)
        self._sizes = None  # Until all is checked: half of the new rows must not meet half of the old.
        self._index = row_index(X_test)
        self._y_cal = _per_row(as_scores, "y_cal", y_cal, "X_cal", n)
        self.y_test = None if y_test is None else _per_row(as_scores, "y_test", y_test, "X_test", m)
        self._qid_cal = None if qid_cal is None else _per_row(as_query_ids, "qid_cal", qid_cal, "X_cal", n)
        self._qid_test = (
            None if qid_test is None else _per_row(as_query_ids, "qid_test", qid_test, "X_test", m)
        )
        warn_if_any_misaligned(X_cal=X_cal, y_cal=y_cal, qid_cal=qid_cal)
        warn_if_any_misaligned(X_test=X_test, y_test=y_test, qid_test=qid_test)
        self._cal_index = row_index(X_cal)
        self._new_queries = _are_new_queries(self._qid_cal, self._qid_test, new_queries)
        # A rehearsal on noise, so that whatever calibration would refuse is refused before any training.
        noise = random_stream(self.options.seed, "rehearsal").random(n + m)
        with collected_warnings():
            self._interval_figures(self._calibrate(noise[:n], noise[n:]))
        self._depth_rows = None if self._top_k is None else self._whole_queries()
        if self._relevant is not None and not self._new_queries:
            warn(
                "relevant applies only to new queries, so these intervals and their FCP cover all the test "
                "rows. To use it, pass query ids, with different queries for calibration and test.",
                "relevant_needs_queries",
            )
        self._sizes = n, m

    def reset(self) -> None:
        """Forget the reports so far."""
        self.history: list[dict[str, Any]] = []
        self.intervals: RankIntervals | QueryIntervals | None = None
        self.rerank_depth = None
        # The constructor has given the first warning, and any untrained model triggers the second.
        self._advice_given = {"loose_levels", "targets_at_end"}

    def update(self, cal_scores: Scores, test_scores: Scores, **position: int | str) -> dict[str, Any]:
        """Calibrate, and return the entry added to `history` under `position`, such as `epoch=3`.

        Scores that are not finite give a warning, and an entry with a relative length of 1 (nothing is
        known of any rank) and NaN for what cannot be measured. `intervals` then stays as it was.
        """
        position = {
            key: str(at) if isinstance(at, str) else check_integer(key, at, minimum=0)
            for key, at in (position or {"step": len(self.history)}).items()
        }
        where = ", ".join(f"{key} {at}" for key, at in position.items())
        intervals, figures = self._renew_results(cal_scores, test_scores)
        self.history.append({**position, "diverged": intervals is None, **figures})
        if intervals is None:
            warn(
                f"The model's scores are NaN or infinite at {where}, so there are no intervals for it. "
                "It may have diverged: lower the learning rate, and check the features.",
                "diverged",
                position=position,
            )
        else:
            self._save(intervals, "-".join(f"{key}={at}" for key, at in position.items()))
        if self._verbose:
            shown = (f"{name}: {value:.{0 if name == _DEPTH else 4}f}" for name, value in figures.items())
            print(f"[{where}]", *shown, sep="  ")
        return self.history[-1]

    def measure(self, cal_scores: Scores, test_scores: Scores) -> dict[str, float]:
        """Return the figures that `update` would, and update `intervals`, but add nothing to `history`."""
        return self._renew_results(cal_scores, test_scores)[1]

    def plot_history(self, *, ax: Axes | None = None) -> Axes:
        """Draw the relative length and, if it was measured, the FCP over the course of training."""
        if not self.history:
            raise InputError("history is empty, so there is nothing to plot. Train with this callback first.")
        return plot_history(self.history, self.options.alpha, ax)

    def state_dict(self) -> dict[str, Any]:
        """Return the history in built-in types alone, which a weights-only checkpoint can hold."""
        return {"version": _STATE_VERSION, "history": [dict(entry) for entry in self.history]}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Load the history from `state_dict`. There are no `intervals` until the next report."""
        try:
            version = int(state_dict["version"])
            history = [dict(entry) for entry in state_dict["history"]] if version <= _STATE_VERSION else None
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"state_dict is not a monitor's state, or is damaged ({error!r}). Pass a saved state."
            ) from error
        if history is None:
            raise InputError(
                f"state_dict has format version {version}, which is newer than this release reads. "
                "Upgrade tcpr-plugins."
            )
        self.history, self.intervals, self.rerank_depth = history, None, None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(refrozen(state))

    def _renew_results(
        self, cal_scores: Scores, test_scores: Scores
    ) -> tuple[RankIntervals | QueryIntervals | None, dict[str, float]]:
        """Renew the latest results. Return the intervals, or None if the model diverged, and the figures."""
        if self._sizes is None:
            raise InputError("This monitor has no rows yet. Pass them to set_rows first.")
        cal, test = as_vector("cal_scores", cal_scores), as_vector("test_scores", test_scores)
        check_same_length("cal_scores", cal.size, "X_cal", self._sizes[0])
        check_same_length("test_scores", test.size, "X_test", self._sizes[1])
        intervals = depth = None
        with warning_once(self._advice_given):
            warn_if_misaligned("X_cal", self._cal_index, "cal_scores", cal_scores)
            warn_if_misaligned("X_test", self._index, "test_scores", test_scores)
            if all(scores.dtype.kind != "f" or np.isfinite(scores).all() for scores in (cal, test)):
                self.intervals = intervals = self._calibrate(cal, test)
                depth = self._certify_depth(cal, test)
        figures = self._interval_figures(intervals)
        if self._depth_rows is not None:
            # A logger needs a finite number, and without a depth the whole list must be reranked.
            figures[_DEPTH] = float(depth or np.bincount(self._depth_rows[1]).max())
        return intervals, figures

    def _whole_queries(self) -> tuple[FloatArray, IntArray] | None:
        """Return the labels and query codes of the fully labelled queries, calibration rows first."""
        if self._qid_cal is None or self._qid_test is None:
            warn(
                f"top_k needs query ids, so {_DEPTH} is not reported. Pass qid_cal and qid_test, or in "
                "Lightning qid_key.",
                "depth_needs_ids",
            )
        elif self._new_queries:
            return self._y_cal, encode_queries(self._qid_cal)[0].codes
        elif self.y_test is None:
            warn(
                f"top_k needs fully labelled queries, but the test rows have no labels, so {_DEPTH} is not "
                "reported. Pass y_test, or use different queries for calibration and test.",
                "depth_needs_labels",
            )
        else:
            codes = [each.codes for each in encode_queries(self._qid_cal, self._qid_test)]
            return np.concatenate([self._y_cal, self.y_test]), np.concatenate(codes)
        return None

    def _certify_depth(self, cal: Any, test: Any) -> int | None:
        if self._depth_rows is None:
            return None
        labels, codes = self._depth_rows
        scores, qid = (cal, self._qid_cal) if self._new_queries else (np.concatenate([cal, test]), codes)
        options = keywords_for(RerankDepth.from_scores, self._keywords)
        self.rerank_depth = RerankDepth.from_scores(
            scores, labels, qid=qid, k=self._top_k, recall=self._recall, relevant=self._relevant, **options
        )
        return self.rerank_depth.depth

    def _calibrate(self, cal: Any, test: Any) -> RankIntervals | QueryIntervals:
        if self._index is not None:
            import pandas as pd

            test = pd.Series(test, index=self._index)
        if self._new_queries:
            calibrated = QueryCalibrator.from_scores(
                cal, self._y_cal, qid=self._qid_cal, relevant=self._relevant, **self._keywords
            )
            return calibrated.predict_from_scores(test, qid=self._qid_test)
        return from_scores(
            cal, self._y_cal, test, qid_cal=self._qid_cal, qid_test=self._qid_test, **self._keywords
        )

    def _interval_figures(self, intervals: RankIntervals | QueryIntervals | None) -> dict[str, float]:
        figures = {"relative_length": 1.0 if intervals is None else intervals.relative_length}
        if self.y_test is None:
            figures["fcp_bound"] = self.options.alpha
        elif intervals is None:
            figures.update(fcp=math.nan, oracle_ratio=math.nan)
        else:
            evaluation = intervals.evaluate(self.y_test)
            figures.update(fcp=evaluation.fcp, oracle_ratio=evaluation.oracle_ratio)
        return {f"tcpr_{name}": float(value) for name, value in figures.items()}

    def _save(self, intervals: RankIntervals | QueryIntervals, name: str) -> None:
        if self._folder is None:
            return
        try:
            intervals.save(self._folder / f"{name}.npz")
        except (OSError, InputError) as error:
            warn(f"Training continues, but the intervals could not be saved: {error}", "not_saved", name=name)


def _count(name: str, X: Rows) -> int:
    rows = count_rows(X)
    if not rows:
        found = "is empty" if rows == 0 else f"is a {type(X).__name__}, whose rows cannot be counted"
        raise InputError(f"{name} {found}. Pass the rows themselves, as an array or a frame.")
    return rows


def _per_row(convert: Any, name: str, values: Any, rows_name: str, rows: int) -> Any:
    array = frozen(convert(name, values).copy())
    check_same_length(name, array.size, rows_name, rows)
    return array


def _are_new_queries(qid_cal: Ids, qid_test: Ids, declared: bool | None) -> bool:
    if not isinstance(declared, bool | None):
        raise InputError(f"new_queries must be True, False or None, not {declared!r}.")
    if qid_cal is None or qid_test is None:
        if declared:
            raise InputError("new_queries needs qid_cal and qid_test. Pass both.")
        return False
    if declared is not None:
        return declared
    cal, test = (set(encode_queries(ids)[0].names) for ids in (qid_cal, qid_test))
    if cal & test:
        return False
    if alike := set(map(str, cal)) & set(map(str, test)):
        raise InputError(
            f"qid_cal and qid_test both contain the id {min(alike)}, but with different types. If it is "
            "the same query, use one type. Otherwise pass new_queries=True."
        )
    return True


def _made_folder(folder: str | os.PathLike[str]) -> Path:
    try:
        path = Path(folder).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        raise InputError(f"folder: cannot create {folder!r} ({error}). Name a folder to write to.") from error
    if not os.access(path, os.W_OK):
        raise InputError(f"folder: {str(path)!r} is read-only. Name a folder to write to.")
    return path
