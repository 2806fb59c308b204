"""Rank intervals while a LightGBM model trains."""

import itertools
from collections.abc import Callable
from typing import Any, NoReturn

import lightgbm
import numpy as np

import tcpr_plugins as tcpr
from tcpr_lightgbm.scoring import check_single_output, is_dart, prepare

_THREAD_ALIASES = ("num_threads", "num_thread", "nthread", "nthreads", "n_jobs")
_LENGTH = "tcpr_relative_length"
_made_so_far = itertools.count(1)


@tcpr.publish("tcpr_lightgbm")
@tcpr.shows_options(tcpr.Monitor)
class RankIntervalCallback(tcpr.Monitor):
    """Report the test rows' rank intervals every `period` rounds, and at the last round asked for.

    Pass it in `callbacks=` to `lightgbm.train` or to a wrapper's `fit`.

    Args:
        X_cal: The calibration rows, which the model must not train on.
        X_test: The test rows.
        period: The number of rounds between reports.
        join_early_stopping: Add the relative length to LightGBM's evaluation results, which its early
            stopping watches. The length is then computed every round, since patience is counted in rounds.
            If two callbacks do this, the one created second reports "tcpr_relative_length_2".
        init_score: A function from rows to their initial scores, if the model is trained with `init_score`.
        verbose: Print a line for each report.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> import lightgbm, tcpr_lightgbm
    >>> callback = tcpr_lightgbm.RankIntervalCallback(X[400:700], y[400:700], X[700:], verbose=False)
    >>> _ = lightgbm.train({"verbose": -1}, lightgbm.Dataset(X[:400], y[:400]), 20, callbacks=[callback])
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
        init_score: Callable[[Any], Any] | None = None,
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
        period = tcpr.check_integer("period", period)
        if init_score is not None and not callable(init_score):
            raise tcpr.InputError("init_score must be a function from rows to their initial scores.")
        super().__init__(X_cal, y_cal, X_test, **tcpr.keywords_for(tcpr.Monitor, locals()))
        # Ahead of logging (10), recording (20) and early stopping (30), which would skip us. LightGBM runs
        # callbacks of equal order at random, so each of ours comes after those made before it.
        self.order = 6 - 1 / next(_made_so_far)
        self._period, self._join = period, join_early_stopping
        self._rows = {"X_cal": X_cal, "X_test": tcpr.same_column_order(X_cal, X_test)}
        self._offsets = [
            0.0 if init_score is None else tcpr.ValueAlgorithm(init_score, "init_score")(X)
            for X in self._rows.values()
        ]

    def set_rows(self, *rows: Any, **options: Any) -> NoReturn:
        """Raise an error: this callback always scores the rows that it was created with."""
        raise tcpr.InputError(
            "set_rows: this callback's rows cannot be changed. Create a new callback for other rows.",
            code="fixed_rows",
        )

    def __call__(self, env: lightgbm.callback.CallbackEnv) -> None:
        booster = env.model
        if not isinstance(booster, lightgbm.Booster):
            raise tcpr.InputError(
                "callbacks: lightgbm.cv trains a model for each fold, but the intervals need a single "
                "model. Use this callback with lightgbm.train or a wrapper's fit."
            )
        if env.iteration == env.begin_iteration:
            self._start(booster)
        rounds = env.iteration + 1
        if rounds % self._period == 0 or rounds == env.end_iteration:
            figures = self.update(*self._scores(booster, env.params), round=rounds)
        elif self._join:
            figures = self.measure(*self._scores(booster, env.params))
        if self._join:
            _add_result(env.evaluation_result_list, figures[_LENGTH])

    def _start(self, booster: lightgbm.Booster) -> None:
        self.reset()
        check_single_output(booster)
        self._features = []
        for name, X in self._rows.items():
            with tcpr.blaming(name):
                self._features.append(prepare(booster, X))
        self._sums, self._summed = list(self._offsets), 0

    def _scores(self, booster: lightgbm.Booster, params: dict[str, Any]) -> list[Any]:
        """Add the trees grown since the last call. A round that finds no split grows none."""
        grown = booster.current_iteration()
        if is_dart(params) or grown < self._summed:
            self._sums, self._summed = list(self._offsets), 0
        # A prediction sets LightGBM's thread count for the whole process, and so for the rounds to come.
        threads = {alias: params[alias] for alias in _THREAD_ALIASES if alias in params}
        if grown > self._summed:
            span: dict[str, Any] = {"start_iteration": self._summed, "num_iteration": grown - self._summed}
            self._sums = [
                total + np.asarray(booster.predict(features, raw_score=True, **span, **threads))
                for total, features in zip(self._sums, self._features, strict=True)
            ]
            self._summed = grown
        return self._sums


def _add_result(results: Any, length: float) -> None:
    metrics = {result[1] for result in results}
    earlier = sum(metric.startswith(_LENGTH) for metric in metrics)
    name = f"{_LENGTH}_{earlier + 1}" if earlier else _LENGTH
    # Early stopping expects as many results for each metric as there are data sets, and fails on fewer.
    data_sets = len(results) // len(metrics) if results else 1
    for copy in range(data_sets):
        fields = (f"tcpr_{copy + 1}" if copy else "tcpr", name, length, False)
        results.append(lightgbm.EvalResult(*fields) if hasattr(lightgbm, "EvalResult") else fields)
