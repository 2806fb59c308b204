"""Rank intervals while an XGBoost model trains."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import xgboost

import tcpr_plugins as tcpr
from tcpr_xgboost.scoring import check_single_output, make_dmatrix

_LENGTH = "tcpr_relative_length"


@tcpr.publish("tcpr_xgboost")
@tcpr.shows_options(tcpr.Monitor)
class RankIntervalCallback(tcpr.Monitor, xgboost.callback.TrainingCallback):
    """Report the test rows' rank intervals every `period` rounds, and when training ends.

    Pass it in `callbacks=` to `xgboost.train` or to a wrapper's constructor.

    Args:
        X_cal: The calibration rows, which the model must not train on.
        X_test: The test rows.
        period: The number of rounds between reports.
        join_early_stopping: Add the relative length to XGBoost's evaluation log, where early stopping
            watches the last entry. The length is then computed every round, since patience is counted in
            rounds. If two callbacks do this, the one listed second reports "tcpr_relative_length_2".
        missing: The value that means "missing", as in training. By default it is taken from the scikit-learn
            wrapper, if there is one, and is otherwise NaN.
        base_margin: A function from rows to their base margins, if the model is trained with `base_margin`.
        verbose: Print a line for each report.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> import tcpr_xgboost, xgboost
    >>> callback = tcpr_xgboost.RankIntervalCallback(X[400:700], y[400:700], X[700:], verbose=False)
    >>> model = xgboost.XGBRegressor(n_estimators=20, callbacks=[callback]).fit(X[:400], y[:400])
    >>> [entry["round"] for entry in callback.history]
    [10, 20]
    """

    def __init__(
        self,
        X_cal: tcpr.Rows,
        y_cal: tcpr.Labels,
        X_test: tcpr.Rows,
        y_test: tcpr.Labels | None = None,
        *,
        period: int = 10,
        join_early_stopping: bool = False,
        missing: float = math.nan,
        base_margin: Callable[[Any], Any] | None = None,
        verbose: bool = True,
        qid_cal: tcpr.Ids | None = None,
        qid_test: tcpr.Ids | None = None,
        new_queries: bool | None = None,
        top_k: int | None = None,
        recall: float = 0.9,
        relevant: float | None = None,
        folder: tcpr.FilePath | None = None,
        alpha: float = 0.1,
        confidence: float | None = None,
        method: str = "adaptive",
        score: str = "rank",
        envelope: str = "exact",
        delta: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        bands: tcpr.Bands | None = None,
        seed: int = 0,
        simulations: int = 100_000,
    ) -> None:
        if not isinstance(missing, int | float | np.number):
            raise tcpr.InputError(f"missing must be the number that marks a missing value, not {missing!r}.")
        period = tcpr.check_integer("period", period)
        self._rows = {"X_cal": X_cal, "X_test": tcpr.same_column_order(X_cal, X_test)}
        if base_margin is not None and (
            not callable(base_margin) or any(isinstance(X, xgboost.DMatrix) for X in self._rows.values())
        ):
            raise tcpr.InputError(
                "base_margin must be a function from rows to their base margins. For a DMatrix, set the "
                "base margins on the DMatrix instead."
            )
        super().__init__(X_cal, y_cal, X_test, **tcpr.keywords_for(tcpr.Monitor, locals()))
        self._period, self._join, self._missing = period, join_early_stopping, missing
        self._margins = {
            name: tcpr.ValueAlgorithm(base_margin, "base_margin")(X)
            for name, X in self._rows.items()
            if base_margin is not None
        }
        self._matrices: list[xgboost.DMatrix] = []

    def set_rows(self, *rows: Any, **options: Any) -> NoReturn:
        """Raise an error: this callback always scores the rows that it was created with."""
        raise tcpr.InputError(
            "set_rows: this callback's rows cannot be changed. Create a new callback for other rows.",
            code="fixed_rows",
        )

    def before_training(self, model: Any) -> Any:
        if not isinstance(model, xgboost.Booster):
            raise tcpr.InputError(
                "callbacks: xgboost.cv trains a model for each fold, but the intervals need a single model. "
                "Use this callback with xgboost.train or a wrapper."
            )
        self.reset()
        self._matrices = []
        return model

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        if not self._matrices:
            self._start(model)
            earlier = len(evals_log.get("tcpr", ()))
            self._metric = f"{_LENGTH}_{earlier + 1}" if earlier else _LENGTH
        rounds = model.num_boosted_rounds()  # `epoch` starts again from 0 when training is continued.
        if rounds % self._period == 0:
            figures = self.update(*self._scores(model), round=rounds)
        elif self._join:
            figures = self.measure(*self._scores(model))
        if self._join:
            evals_log.setdefault("tcpr", {}).setdefault(self._metric, []).append(figures[_LENGTH])
        return False

    def after_training(self, model: Any) -> Any:
        rounds = model.num_boosted_rounds()
        if self._matrices and not (self.history and self.history[-1]["round"] == rounds):
            self.update(*self._scores(model), round=rounds)
        self._matrices = []
        return model

    def __hash__(self) -> int:
        # XGBoost 3.1 and earlier run their callbacks from a set. There, hash 0 takes the first free slot,
        # which puts this one ahead of any early stopping that is listed after it.
        return 0

    def __getstate__(self) -> dict[str, Any]:
        # A wrapper is pickled with its callbacks, and a DMatrix cannot be.
        rows = {
            name: _taken_apart(X) if isinstance(X, xgboost.DMatrix) else X for name, X in self._rows.items()
        }
        were_matrices = [name for name in rows if rows[name] is not self._rows[name]]
        return {**vars(self), "_matrices": [], "_rows": rows, "_were_matrices": were_matrices}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in vars(self).pop("_were_matrices", ()):
            self._rows[name] = xgboost.DMatrix(**self._rows[name], enable_categorical=True)

    def _start(self, booster: xgboost.Booster) -> None:
        check_single_output(booster)
        missing = _missing_of_wrapper(self) if math.isnan(self._missing) else self._missing
        for name, X in self._rows.items():
            with tcpr.blaming(name):
                self._matrices.append(make_dmatrix(booster, X, missing))
            if name in self._margins:
                self._matrices[-1].set_base_margin(self._margins[name])

    def _scores(self, booster: xgboost.Booster) -> list[Any]:
        # For a DMatrix that it has seen, XGBoost adds only the new trees, and knows when dart forbids that.
        return [booster.predict(each, output_margin=True, validate_features=False) for each in self._matrices]


def _missing_of_wrapper(callback: RankIntervalCallback) -> float:
    """Return `missing` of the wrapper that is being fitted with `callback`, or NaN if there is none.

    XGBoost hands a callback the booster alone, which does not know it, so the wrapper is sought on the stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if isinstance(caller, xgboost.XGBModel) and callback in (caller.callbacks or ()):
            return math.nan if caller.missing is None else float(caller.missing)
        frame = frame.f_back
    return math.nan


def _taken_apart(matrix: xgboost.DMatrix) -> dict[str, Any]:
    """Return the arguments that make `matrix` again, as far as its scores go."""
    margins = matrix.get_base_margin()
    return {
        "data": matrix.get_data(),
        "base_margin": margins if margins.size else None,
        "feature_names": matrix.feature_names,
        "feature_types": matrix.feature_types,
    }
