"""Rank intervals for a model as it learns, whatever trains it."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tcpr_plugins.base.aliases import Bands, Ids, Labels, Rows, Scores
from tcpr_plugins.base.arrays import frozen, refrozen
from tcpr_plugins.base.checks import as_scores, as_vector, check_integer, check_same_length
from tcpr_plugins.base.errors import InputError, collected_warnings, warn
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.inputs.query_ids import as_query_ids, encode_queries
from tcpr_plugins.inputs.rows import count_rows, row_index
from tcpr_plugins.options import Options, check_options
from tcpr_plugins.pool.calls import from_scores
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.training.plot import plot_history

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATE_VERSION = 1


@shows_options(Options)
class Monitor:
    """Calibrate the same rows again and again as their scores change, and keep the figures.

    The training callbacks are monitors that fetch the scores themselves. In a loop of your own, call
    `update`. Each report has its guarantee on its own: choosing a model by them spends the calibration set.

    Args:
        X_cal: The calibration rows. Only their number is read.
        y_cal: Their labels, higher being better.
        X_test: The test rows. Only their number and a pandas index are read.
        y_test: Their labels. Without them the FCP is not measured, and its bound is reported instead.
        qid_cal: A query id for each calibration row.
        qid_test: A query id for each test row.
        new_queries: True: the calibration queries are fully labelled and the test queries are others, as
            in `calibrate_queries`. False: each query is a partly judged pool, as in `from_scores`.
            None: True if no id is in both sets.
        folder: Where to save each report's intervals, for `load`. It is created if need be.
        verbose: Print a line for each report.

    Attributes:
        history: A dict for each report: its position, "diverged", and the figures named "tcpr_...".
        intervals: The latest result, or None before the first.
        options: The checked options.
        y_test: The test labels, or None.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> monitor = tcpr.Monitor(X[:400], y[:400], X[400:], y[400:])
    >>> for epoch, weights in enumerate([[1, 1], [1, 0.2]]):
    ...     entry = monitor.update(X[:400] @ weights, X[400:] @ weights, epoch=epoch)
    >>> monitor.history[1]["tcpr_relative_length"] < monitor.history[0]["tcpr_relative_length"]
    True
    """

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
        self._sizes = n, m = _count("X_cal", X_cal), _count("X_test", X_test)
        self._index = row_index(X_test)
        self._y_cal = _per_row(as_scores, "y_cal", y_cal, "X_cal", n)
        self.y_test = None if y_test is None else _per_row(as_scores, "y_test", y_test, "X_test", m)
        self._qid_cal = None if qid_cal is None else _per_row(as_query_ids, "qid_cal", qid_cal, "X_cal", n)
        self._qid_test = (
            None if qid_test is None else _per_row(as_query_ids, "qid_test", qid_test, "X_test", m)
        )
        self._new_queries = _are_new_queries(self._qid_cal, self._qid_test, new_queries)
        self._verbose = verbose
        self.reset()
        # A rehearsal on noise, so that whatever calibration would refuse is refused before any training.
        noise = random_stream(self.options.seed, "rehearsal").random(n + m)
        with collected_warnings():
            self._figures(self._calibrate(noise[:n], noise[n:]))
        self._folder = None if folder is None else _made_folder(folder)

    def reset(self) -> None:
        """Forget the reports so far."""
        self.history: list[dict[str, Any]] = []
        self.intervals: RankIntervals | QueryIntervals | None = None
        self._advice_given: set[str] = set()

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
        intervals = self._intervals(cal_scores, test_scores)
        figures = self._figures(intervals)
        self.history.append({**position, "diverged": intervals is None, **figures})
        if intervals is None:
            warn(
                f"The model's scores are NaN or infinite at {where}, so there are no intervals for it. "
                "It may have diverged: lower the learning rate, and check the features."
            )
        else:
            self.intervals = intervals
            self._save(intervals, "-".join(f"{key}={at}" for key, at in position.items()))
        if self._verbose:
            print(f"[{where}]", *(f"{name}: {value:.4f}" for name, value in figures.items()), sep="  ")
        return self.history[-1]

    def measure(self, cal_scores: Scores, test_scores: Scores) -> dict[str, float]:
        """Return the figures that `update` would, and renew `intervals`, but add nothing to `history`."""
        intervals = self._intervals(cal_scores, test_scores)
        if intervals is not None:
            self.intervals = intervals
        return self._figures(intervals)

    def plot_history(self, *, ax: Axes | None = None) -> Axes:
        """Draw the relative length and, if it was measured, the FCP over the course of training."""
        if not self.history:
            raise InputError("history is empty, so there is nothing to plot. Train with this callback first.")
        return plot_history(self.history, self.options.alpha, ax)

    def state_dict(self) -> dict[str, Any]:
        """Return the history in built-in types alone, which a weights-only checkpoint can hold."""
        return {"version": _STATE_VERSION, "history": [dict(entry) for entry in self.history]}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take up the history of `state_dict`. There are no `intervals` until the next report."""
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
        self.history, self.intervals = history, None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(refrozen(state))

    def _intervals(self, cal_scores: Scores, test_scores: Scores) -> RankIntervals | QueryIntervals | None:
        cal, test = as_vector("cal_scores", cal_scores), as_vector("test_scores", test_scores)
        check_same_length("cal_scores", cal.size, "X_cal", self._sizes[0])
        check_same_length("test_scores", test.size, "X_test", self._sizes[1])
        if any(scores.dtype.kind == "f" and not np.isfinite(scores).all() for scores in (cal, test)):
            return None
        with collected_warnings() as advice:
            intervals = self._calibrate(cal, test)
        for message in advice:
            # Once a run: the same advice at every epoch, with other counts in it, would bury the log.
            if (gist := re.sub(r"\d[\d,.]*", "", message)) not in self._advice_given:
                self._advice_given.add(gist)
                warn(message)
        return intervals

    def _calibrate(self, cal: Any, test: Any) -> RankIntervals | QueryIntervals:
        if self._index is not None:
            import pandas as pd

            test = pd.Series(test, index=self._index)
        if self._new_queries:
            calibrated = QueryCalibrator.from_scores(cal, self._y_cal, qid=self._qid_cal, **self._keywords)
            return calibrated.predict_from_scores(test, qid=self._qid_test)
        return from_scores(
            cal, self._y_cal, test, qid_cal=self._qid_cal, qid_test=self._qid_test, **self._keywords
        )

    def _figures(self, intervals: RankIntervals | QueryIntervals | None) -> dict[str, float]:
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
            warn(f"The intervals could not be saved in {str(self._folder)!r}, but training goes on: {error}")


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
            f"qid_cal and qid_test both have an id written {min(alike)}, but of different types. Give them "
            "one type if it is the same query, or pass new_queries=True if it is not."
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
