"""Score rows with an XGBoost booster."""

import json
import math
import numbers
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import tcpr_plugins as tcpr
from tcpr_xgboost import ubjson
from tcpr_xgboost.categories import readable_labels
from tcpr_xgboost.inputs import cause, check_dmatrix, prepare

_BLOCK_CELLS = 2**22
_ROUNDS_INSPECTED = 30
# Prediction through a DMatrix writes to a cache in the booster; only in-place prediction is thread-safe.
_DMATRIX_LOCK = threading.Lock()


@dataclass(frozen=True)
class Scorer:
    """A booster and how to call it. It can be pickled, and called from several threads."""

    booster: Any
    rounds: int
    linear: bool
    margin: bool
    missing: float
    absent_is_zero: bool
    base_margin: Callable[[Any], Any] | None

    def __call__(self, X: Any) -> Any:
        from xgboost.core import XGBoostError

        try:
            return self._score_dmatrix(X) if _is_dmatrix(X) else self._score_rows(X)
        except XGBoostError as error:
            raise tcpr.InputError(
                f"X: XGBoost cannot score these rows: {cause(error)}. Prepare them as you did for training."
            ) from error

    def fingerprint(self) -> list[Any] | None:
        """Return the trees in use and the options, or None if a function of the user's adds to them."""
        if self.base_margin is not None:
            return None
        cut = not self.linear and 0 < self.rounds < self.booster.num_boosted_rounds()
        # JSON, but not always UTF-8: XGBoost can cut a category's label in the middle of a character.
        saved = (self.booster[: self.rounds] if cut else self.booster).save_raw("json").decode("latin-1")
        learner = json.loads(saved)["learner"]
        model = [
            learner["gradient_booster"],
            learner["learner_model_param"]["base_score"],
            learner["objective"]["name"],
        ]
        columns = [self.booster.feature_names or [], self.booster.feature_types or []]
        options = [self.margin, repr(self.missing), self.absent_is_zero]
        return ["XGBoost", json.dumps(model, sort_keys=True), columns, options]

    def _score_dmatrix(self, matrix: Any) -> Any:
        if self.base_margin is not None or self.absent_is_zero:
            raise tcpr.InputError(
                "X is a DMatrix, which has its own base margins and missing entries. Pass the rows "
                "themselves, or leave out the options base_margin and absent."
            )
        check_dmatrix(self.booster, matrix, self.missing)
        return self._predict_dmatrix(matrix)

    def _score_rows(self, X: Any) -> Any:
        features = prepare(self.booster, X)
        base = None if self.base_margin is None else tcpr.ValueAlgorithm(self.base_margin, "base_margin")(X)
        if not (self.absent_is_zero and hasattr(features, "tocsr")):
            return self._predict(features, base)
        step = max(1, _BLOCK_CELLS // features.shape[1])
        blocks = [slice(start, start + step) for start in range(0, features.shape[0], step)]
        return np.concatenate(
            [self._predict(features[rows].toarray(), None if base is None else base[rows]) for rows in blocks]
        )

    def _predict(self, features: Any, base: Any) -> Any:
        if self.linear:
            return self._predict_dmatrix(_dmatrix(features, self.missing, base))
        return self.booster.inplace_predict(
            features,
            iteration_range=(0, self.rounds),
            predict_type="margin" if self.margin else "value",
            missing=self.missing,
            base_margin=base,
            validate_features=False,
        )

    def _predict_dmatrix(self, matrix: Any) -> Any:
        rounds = (0, 0 if self.linear else self.rounds)
        with _DMATRIX_LOCK:
            return self.booster.predict(
                matrix, iteration_range=rounds, output_margin=self.margin, validate_features=False
            )


def booster_algorithm(booster: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    """Check the adapter's options against `booster`, and describe the result."""
    chosen = tcpr.adapter_options(
        "XGBoost",
        options,
        iterations="best",
        output="margin",
        absent="missing",
        missing=None,
        base_margin=None,
    )
    _check_options(chosen)
    check_single_output(booster)
    total, rounds = booster.num_boosted_rounds(), _rounds(booster, chosen["iterations"])
    scorer = Scorer(
        booster,
        rounds,
        linear=_is_linear(booster),
        margin=chosen["output"] == "margin",
        missing=math.nan if chosen["missing"] is None else float(chosen["missing"]),
        absent_is_zero=chosen["absent"] == "zero",
        base_margin=chosen["base_margin"],
    )
    return tcpr.ValueAlgorithm(
        scorer,
        description=f"XGBoost ({rounds} of {total} rounds)",
        n_features=booster.num_features(),
        feature_names=tuple(booster.feature_names) if booster.feature_names else None,
        details={
            "rounds": rounds,
            "total_rounds": total,
            "output": chosen["output"],
            "absent": chosen["absent"],
            "categories": readable_labels(booster),
            "trained_with_missing": None if scorer.linear else _trained_with_missing(booster),
        },
        fingerprint=scorer.fingerprint,
        recipe=partial(tcpr.value_algorithm, booster, **{**options, "iterations": rounds or "all"}),
    )


def make_dmatrix(booster: Any, X: Any, missing: float = math.nan) -> Any:
    """Return a checked DMatrix to score again and again, with `validate_features=False`."""
    if _is_dmatrix(X):
        check_dmatrix(booster, X, missing)
        return X
    features = prepare(booster, X)
    return _dmatrix(features if _is_linear(booster) else _without_infinities(features, missing), missing)


def is_dart(booster: Any) -> bool:
    """Tell whether the model weights its trees. Its configuration does not say so in every version."""
    return b'"weight_drop":' in booster.save_raw("json")


def check_single_output(booster: Any) -> None:
    """Refuse a model with several classes or targets."""
    sizes = _learner(booster)["learner_model_param"]
    if (outputs := max(int(sizes["num_class"]), int(sizes["num_target"]))) > 1:
        raise tcpr.InputError(
            f"this multi-class or multi-output XGBoost model has {outputs} outputs for each row, and "
            "a ranking needs one. Pass a function that picks one or combines them.",
            about="model",
        )


def _learner(booster: Any) -> Any:
    try:
        return json.loads(booster.save_config())["learner"]
    except ValueError as error:
        raise tcpr.InputError(
            f"this XGBoost booster is not fitted ({cause(error)}). Train it, or load a saved one.",
            about="model",
        ) from error


def _is_linear(booster: Any) -> bool:
    return bool(_learner(booster)["gradient_booster"]["name"] == "gblinear")


def _trained_with_missing(booster: Any) -> bool | None:
    """Guess from the first rounds: where training saw no gaps, every split sends them the same way."""
    if not (rounds := min(booster.num_boosted_rounds(), _ROUNDS_INSPECTED)):
        return None
    trees = ubjson.decode(bytes(booster[:rounds].save_raw("ubj")))["learner"]["gradient_booster"]
    directions = [
        goes_left
        for tree in trees.get("gbtree", trees)["model"]["trees"]
        for goes_left, child, categorical in zip(
            tree["default_left"], tree["left_children"], tree["split_type"], strict=True
        )
        if child != -1 and not categorical
    ]
    return len(set(directions)) > 1 if directions else None


def _is_dmatrix(X: Any) -> bool:
    return tcpr.is_instance(X, "xgboost", "DMatrix")


def _dmatrix(features: Any, missing: float, base_margin: Any = None) -> Any:
    import xgboost

    return xgboost.DMatrix(features, missing=missing, base_margin=base_margin)


def _without_infinities(features: Any, missing: float) -> Any:
    """A DMatrix refuses infinity, but the largest float32 takes the same branch of every split."""
    if math.isinf(missing):
        return features
    limit = float(np.finfo(np.float32).max)
    features = features.copy()
    values = features.data if hasattr(features, "tocsr") else features
    np.clip(values, -limit, limit, out=values)
    return features


def _check_options(chosen: Mapping[str, Any]) -> None:
    if chosen["output"] not in ("margin", "prediction"):
        raise tcpr.InputError(f"output must be 'margin' or 'prediction', not {chosen['output']!r}.")
    if chosen["absent"] not in ("zero", "missing"):
        raise tcpr.InputError(f"absent must be 'zero' or 'missing', not {chosen['absent']!r}.")
    if not isinstance(chosen["missing"], numbers.Real | None):
        raise tcpr.InputError(
            f"missing must be the number that marks a missing value, not {chosen['missing']!r}."
        )
    if chosen["base_margin"] is not None and not callable(chosen["base_margin"]):
        raise tcpr.InputError(
            "base_margin must be a function from rows to their base margins: one array cannot serve both "
            "calibration and test rows. For a column, pass operator.itemgetter(name)."
        )


def _rounds(booster: Any, iterations: Any) -> int:
    total: int = booster.num_boosted_rounds()
    if isinstance(iterations, str) and iterations in ("best", "all"):
        best = booster.attr("best_iteration")  # An index from 0.
        return (
            total if iterations == "all" or best is None or _is_linear(booster) else min(int(best) + 1, total)
        )
    if isinstance(iterations, bool) or not isinstance(iterations, numbers.Integral):
        raise tcpr.InputError(f"iterations must be 'best', 'all' or a count, not {iterations!r}.")
    rounds = int(iterations)
    if not 1 <= rounds <= total:
        raise tcpr.InputError(f"iterations must be from 1 to the model's {total} rounds, not {rounds}.")
    if rounds < total and _is_linear(booster):
        raise tcpr.InputError(
            "iterations: a gblinear model keeps only its last weights. Leave the option out."
        )
    if rounds < total and is_dart(booster):
        text = (
            f"Dart rescales earlier trees, so the first {rounds} rounds of this model differ from the model "
            f"as it was at that round. To get that model, train for {rounds} rounds."
        )
        tcpr.warn(text, "dart_cut_short", rounds=rounds)
    return rounds
