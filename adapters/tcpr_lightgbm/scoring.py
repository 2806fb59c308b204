"""Score rows with a LightGBM booster."""

import json
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import tcpr_plugins as tcpr

# LightGBM's parameters that cut a prediction short. A wrapper passes its own on to its booster.
EARLY_STOP = ("pred_early_stop", "pred_early_stop_freq", "pred_early_stop_margin")
_BLOCK_CELLS = 2**22


@dataclass(frozen=True)
class Scorer:
    """A booster and how to call it. It can be pickled, and called from several threads."""

    booster: Any
    rounds: int
    raw: bool
    absent_is_missing: bool
    init_score: Callable[[Any], Any] | None
    threads: int
    early_stop: tuple[tuple[str, Any], ...] = ()

    def __call__(self, X: Any) -> Any:
        features = prepare(self.booster, X)
        if self.absent_is_missing and hasattr(features, "tocsr"):
            step = max(1, _BLOCK_CELLS // features.shape[1])
            blocks = (features[start : start + step] for start in range(0, features.shape[0], step))
            scores = np.concatenate([self._predict(_filled_with_nan(block)) for block in blocks])
        else:
            scores = self._predict(features)
        if self.init_score is None:
            return scores
        return scores + tcpr.ValueAlgorithm(self.init_score, "init_score")(X)

    def fingerprint(self) -> list[Any] | None:
        """Return the trees in use and the options, or None if a function of the user's adds to them."""
        if self.init_score is not None:
            return None
        # The training parameters follow the trees, and change when a model is saved and loaded.
        trees = self.booster.model_to_string(num_iteration=self.rounds).partition("end of trees")[0]
        # In the form that a file gives them back in.
        labels = json.dumps(self.booster.pandas_categorical or [], default=_plain_label)
        return ["LightGBM", trees, labels, self.raw, self.absent_is_missing, dict(self.early_stop)]

    def _predict(self, features: Any) -> Any:
        parameters = dict(self.early_stop, num_threads=self.threads)
        return self.booster.predict(features, num_iteration=self.rounds, raw_score=self.raw, **parameters)


def booster_algorithm(booster: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    """Check the adapter's options against `booster`, and describe the result."""
    chosen = tcpr.adapter_options(
        "LightGBM",
        options,
        iterations="best",
        output="margin",
        absent="zero",
        init_score=None,
        num_threads=0,
        **dict.fromkeys(EARLY_STOP),
    )
    _check_options(chosen)
    check_single_output(booster)
    total = booster.current_iteration()
    rounds = _rounds(booster, chosen["iterations"])
    if rounds != _rounds(booster, "best"):
        # A booster keeps the round count of the running prediction in itself, so threads that ask it for
        # different counts corrupt each other's scores.
        booster = _first_rounds(booster, rounds)
    raw, absent = chosen["output"] == "margin", chosen["absent"]
    threads = tcpr.check_integer("num_threads", chosen["num_threads"], minimum=0)
    early_stop = tuple((name, chosen[name]) for name in EARLY_STOP if chosen[name] is not None)
    scorer = Scorer(booster, rounds, raw, absent == "missing", chosen["init_score"], threads, early_stop)
    return tcpr.ValueAlgorithm(
        scorer,
        description=f"LightGBM ({rounds} of {total} rounds)",
        n_features=booster.num_feature(),
        feature_names=feature_names(booster),
        details={
            "rounds": rounds,
            "total_rounds": total,
            "output": chosen["output"],
            "absent": absent,
            "categories": _placed_categories(booster),
        },
        fingerprint=scorer.fingerprint,
        recipe=partial(tcpr.value_algorithm, booster, **{**options, "iterations": rounds or "all"}),
    )


def prepare(booster: Any, X: Any) -> Any:
    """Return `X` in a form that `booster.predict` reads as it read the training data."""
    if tcpr.is_instance(X, "lightgbm", "Dataset"):
        raise tcpr.InputError("X: LightGBM cannot score a Dataset. Pass the rows that it was built from.")
    names, width = feature_names(booster), booster.num_feature()
    features = tcpr.as_features(tcpr.align_columns(X, names, width, spelling=_stored_name))
    categories = booster.pandas_categorical or []
    if tcpr.is_instance(features, "pandas", "DataFrame"):
        return _with_categories(booster, features)
    if any(list(labels) != list(range(len(labels))) for labels in categories):
        raise tcpr.InputError(
            "X: the model was trained on a frame with categorical columns, and an array does not say which "
            "category a number stands for. Pass a frame with those columns as categories."
        )
    if _has_large_integers(X, features) and _was_trained_on_float32(booster):
        features = features.astype(np.float32)
    return tcpr.align_columns(features, n_features=width)


def feature_names(booster: Any) -> tuple[str, ...] | None:
    """Return the model's names for its columns, or None if LightGBM made them up."""
    names = tuple(booster.feature_name())
    return None if all(name == f"Column_{position}" for position, name in enumerate(names)) else names


def is_dart(params: Mapping[str, Any]) -> bool:
    """Tell whether training with `params` rescales earlier trees."""
    given = (params[alias] for alias in ("boosting", "boosting_type", "boost") if alias in params)
    return str(next(given, "")).lower() == "dart"


def check_single_output(booster: Any) -> None:
    """Refuse a multi-class model."""
    if (classes := booster.num_model_per_iteration()) > 1:
        raise tcpr.InputError(
            f"this multi-class LightGBM model has {classes} outputs for each row, and a ranking needs "
            "one. Pass a function that combines them, such as the expected grade.",
            about="model",
        )


def _check_options(chosen: Mapping[str, Any]) -> None:
    for name, choices in (("output", ("margin", "prediction")), ("absent", ("zero", "missing"))):
        if chosen[name] not in choices:
            raise tcpr.InputError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {chosen[name]!r}.")
    if chosen["init_score"] is None:
        return
    if not callable(chosen["init_score"]):
        raise tcpr.InputError(
            "init_score must be a function from rows to their initial scores, since it is applied to both "
            "the calibration rows and the test rows. For a column, pass operator.itemgetter(name)."
        )
    if chosen["output"] != "margin":
        raise tcpr.InputError("init_score is added to the margin. Leave output as 'margin'.")


def _rounds(booster: Any, iterations: Any) -> int:
    total: int = booster.current_iteration()
    if isinstance(iterations, str) and iterations in ("best", "all"):
        stopped = iterations == "best" and booster.best_iteration > 0
        return min(int(booster.best_iteration), total) if stopped else total
    whole = isinstance(iterations, numbers.Integral) and not isinstance(iterations, bool)
    if not (whole and 1 <= iterations <= total):
        raise tcpr.InputError(
            f"iterations must be 'best', 'all' or a count from 1 to the model's {total}, not {iterations!r}."
        )
    if iterations < total and _saved_parameter(booster, "boosting") == "dart":
        text = (
            f"Dart rescales earlier trees, so the first {iterations} rounds of this model differ from the "
            f"model as it was at that round. To get that model, train for {iterations} rounds."
        )
        tcpr.warn(text, "dart_cut_short", rounds=int(iterations))
    return int(iterations)


def _first_rounds(booster: Any, rounds: int) -> Any:
    import lightgbm

    return lightgbm.Booster(model_str=booster.model_to_string(num_iteration=rounds))


def _placed_categories(booster: Any) -> dict[int, list[Any]]:
    """Map column positions to labels. An ordered categorical leaves no trace of its position: then none."""
    if not booster.pandas_categorical:
        return {}
    positions = _declared_categorical(booster)
    if len(positions) != len(booster.pandas_categorical):
        return {}
    return dict(zip(positions, booster.pandas_categorical, strict=True))


def _declared_categorical(booster: Any) -> list[int]:
    return sorted(map(int, re.findall(r"\d+", _saved_parameter(booster, "categorical_feature"))))


def _saved_parameter(booster: Any, name: str) -> str:
    """Read a parameter from the model's text, since `params` is empty for a loaded model in some versions."""
    found = re.search(rf"(?m)^\[{name}: (.*)\]$", booster.model_to_string(num_iteration=1))
    return found[1] if found else ""


def _has_large_integers(X: Any, features: Any) -> bool:
    """Tell an array or list of integers that float32 cannot hold."""
    if not isinstance(X, np.ndarray | list) or np.asarray(X).dtype.kind not in "iu":
        return False
    return bool(np.abs(features).max(initial=0) > 2**24)


def _was_trained_on_float32(booster: Any) -> bool:
    """LightGBM rounds an array of integers to float32, in training too. The features' ranges then show it."""
    found = re.search(r"(?m)^feature_infos=.*$", booster.model_to_string(num_iteration=1))
    ends = np.array(re.findall(r"\[(\S+):(\S+)\]", found[0] if found else ""), np.float64)
    with np.errstate(over="ignore"):
        return bool((ends.astype(np.float32) == ends).all())


def _plain_label(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else repr(label)


def _stored_name(column: Any) -> str:
    return str(column).replace(" ", "_")


def _with_categories(booster: Any, frame: Any) -> Any:
    """Give the columns of labels the categories of training, which LightGBM pairs with them in order."""
    categories = booster.pandas_categorical or []
    labelled = [position for position, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
    if len(labelled) < len(categories):
        # A column with no value at all, as in a small batch, arrives as floats whatever it stands for.
        blank = [
            position for position in _declared_categorical(booster) if frame.iloc[:, position].isna().all()
        ]
        labelled = sorted({*labelled, *blank})
    if len(labelled) != len(categories):
        raise tcpr.InputError(
            f"The categorical or text columns of X are {list(frame.columns[labelled])}, but the model was "
            f"trained with {len(categories)} of them. Give each column the type that it had in training."
        )
    frame = frame.copy(deep=False)
    for position, labels in zip(labelled, categories, strict=True):
        column = frame.iloc[:, position].astype("category")
        recoded = column.cat.set_categories(labels)
        if len(unseen := column[recoded.isna() & column.notna()]):
            tcpr.warn(
                f"X: column {column.name!r} has categories that the model never saw, such as "
                f"{unseen.iloc[0]!r}, in {len(unseen):,} of {len(column):,} rows. LightGBM scores them as "
                "missing values.",
                "unseen_labels",
                column=column.name,
                count=len(unseen),
            )
        frame.isetitem(position, recoded)
    return frame


def _filled_with_nan(block: Any) -> Any:
    entries = block.tocoo()
    dense = np.full(block.shape, np.nan, dtype=block.dtype)
    dense[entries.row, entries.col] = entries.data
    return dense
