"""Read LightGBM's text format.

LightGBM trusts the file: a wrong length or index aborts the process, reads stray memory or loops for ever.
So everything that its parser and its trees will follow is checked here first.
"""

import json
import re
from pathlib import Path
from typing import Any

import tcpr_plugins as tcpr

_Fields = dict[str, str]

_INTEGERS = re.compile(r" *+(?:-?[0-9]{1,10}+(?: ++|$))*+")
_REALS = re.compile(r" *+(?:-?(?:[0-9]++(?:\.[0-9]++)?(?:e[-+]?[0-9]{1,3})?|inf|nan)(?: ++|$))*+")
_KEPT_PARAMETER = re.compile(r"\[boosting: [a-z]+\]|\[categorical_feature: [0-9]+(,[0-9]+)*\]")
_FOLDS_SIGNATURE = rb'\s*\{\s*"boosters"\s*:\s*\[\s*"tree'
_CATEGORIES = "pandas_categorical:"
_TREE_FIELDS = {
    *("Tree", "num_leaves", "num_cat", "shrinkage", "cat_boundaries", "cat_threshold"),
    *("split_feature", "split_gain", "threshold", "decision_type", "left_child", "right_child"),
    *("leaf_value", "leaf_weight", "leaf_count", "internal_value", "internal_weight", "internal_count"),
    *("is_linear", "leaf_const", "num_features", "leaf_features", "leaf_coeff"),
}


def read_booster(path: Path) -> Any | None:
    """Return the booster saved at `path`, or None if the file is not LightGBM's."""
    content = tcpr.read_model_file(path, rb"\s*tree[ \t]*[\r\n]")
    if content is None:
        if tcpr.read_model_file(path, _FOLDS_SIGNATURE) is not None:
            raise tcpr.InputError(
                f"{str(path)!r} is a CVBooster, which holds a model for each fold. Load it with "
                "lightgbm.CVBooster(model_file=...), and pass one of its boosters or a function that "
                "averages their scores.",
                about="model",
            )
        return None
    try:
        import lightgbm
    except ImportError as error:
        raise tcpr.InputError(
            f"{str(path)!r} is a LightGBM model, but LightGBM cannot be imported ({error}). "
            "Install tcpr-plugins[lightgbm].",
            about="model",
        ) from error
    try:
        return lightgbm.Booster(model_str=checked_text(content.decode()))
    except (ValueError, lightgbm.basic.LightGBMError) as error:
        raise tcpr.InputError(
            f"the LightGBM file {str(path)!r} is truncated or damaged: {error}. Copy or save it again.",
            about="model",
        ) from error


def checked_text(text: str) -> str:
    """Return the model in a form that is safe to hand to LightGBM, or raise ValueError with the cause."""
    text = "\n".join(line.rstrip(" \t") for line in re.split(r"\r*\n|\r", text.lstrip()))
    _require("\0" not in text, "it holds NUL bytes")
    body, end, tail = text.partition("\nend of trees\n")
    _require(bool(end), "the line 'end of trees' is missing")
    head, *trees = re.split(r"(?<=\n)(?=Tree=)", body + "\n")
    header = _fields(head)
    width = _check_header(header)
    if "tree_sizes" in header:
        sizes = _integers(header, "tree_sizes", len(trees))
        for number, (tree, size) in enumerate(zip(trees, sizes, strict=True)):
            # The size of a linear tree counts spaces at the ends of lines, which editors trim.
            fits = len(tree) <= size if "\nis_linear=1\n" in tree else len(tree) == size
            _require(fits, f"tree {number} is not of its recorded size")
    for number, tree in enumerate(trees):
        try:
            _check_tree(tree, width)
        except ValueError as error:
            raise ValueError(f"in tree {number}, {error}") from None
    # Given tree_sizes, LightGBM parses on OpenMP threads, where any complaint aborts the process.
    head = re.sub(r"(?m)^tree_sizes=.*\n", "", head)
    return "".join([head, *trees, "end of trees\n\n", _checked_tail(tail, header.get("version"))])


def _check_header(header: _Fields) -> int:
    """Return the number of features."""
    width = _integers(header, "max_feature_idx", 1, low=0)[0] + 1
    classes = _integers(header, "num_class", 1, low=1)[0]
    _integers(header, "num_tree_per_iteration", 1, low=classes, high=classes)
    _integers(header, "label_index", 1)
    for name in ("feature_names", "feature_infos"):
        _require(len(header.get(name, "").strip(" ").split(" ")) == width, f"{name} has the wrong length")
    if "monotone_constraints" in header:
        _integers(header, "monotone_constraints", width)
    objective = header.get("objective", "custom")
    _require(bool(re.fullmatch(r"\w+( \w+(:[-+.\w]+)?)* *", objective)), "the objective is unreadable")
    if objective.startswith("multiclass"):
        _require(f"num_class:{classes}" in objective.split(), "the objective has the wrong number of classes")
    return width


def _check_tree(text: str, width: int) -> None:
    tree = _fields(text)
    _require(tree.keys() <= _TREE_FIELDS, "there is an unknown line")
    # LightGBM ends a tree at its first blank line.
    _require(text.endswith("\n\n") and "\n\n" not in text.rstrip("\n"), "a blank line is out of place")
    leaves = _integers(tree, "num_leaves", 1, low=1)[0]
    category_sets = _integers(tree, "num_cat", 1, low=0)[0]
    _reals(tree, "leaf_value", leaves)
    linear = "is_linear" in tree and _integers(tree, "is_linear", 1, low=0, high=1) == [1]
    if linear:
        _reals(tree, "leaf_const", leaves)
        terms = sum(_integers(tree, "num_features", leaves, low=0))
        _integers(tree, "leaf_features", terms, low=0, high=width - 1)
        _reals(tree, "leaf_coeff", terms)
    if category_sets:
        bounds = _integers(tree, "cat_boundaries", category_sets + 1, low=0)
        _require(bounds == sorted(bounds), "cat_boundaries is out of order")
        _integers(tree, "cat_threshold", bounds[-1], low=0, high=2**32 - 1)
    if leaves > 1:
        _check_splits(tree, leaves - 1, width, category_sets)


def _check_splits(tree: _Fields, splits: int, width: int, category_sets: int) -> None:
    _integers(tree, "split_feature", splits, low=0, high=width - 1)
    for name in tree.keys() & {"split_gain", "internal_value", "internal_weight", "internal_count"}:
        _reals(tree, name, splits)
    for name in tree.keys() & {"leaf_weight", "leaf_count"}:
        _reals(tree, name, splits + 1)
    kinds = _integers(tree, "decision_type", splits, low=0, high=15)
    for kind, threshold in zip(kinds, _reals(tree, "threshold", splits), strict=True):
        if kind & 1:  # A categorical split, whose threshold is the number of a set of categories.
            _require(0 <= float(threshold) < category_sets, "a split names no set of categories")
    # Leaves are numbered from -1 down. If all but the root are a child just once, no path can loop.
    children = _integers(tree, "left_child", splits) + _integers(tree, "right_child", splits)
    _require(sorted(children) == [*range(-splits - 1, 0), *range(1, splits)], "the nodes do not form a tree")


def _checked_tail(tail: str, version: str | None) -> str:
    """Keep what scoring needs of the text after the trees: the kind of boosting and the categories."""
    lines = [line for line in map(str.strip, tail.split("\n")) if line] or [""]
    # The categories come last, so a file cut anywhere in here would lose them without a sign.
    if lines[-1].startswith(_CATEGORIES):
        categories = json.loads(lines[-1].removeprefix(_CATEGORIES))
    else:
        _require(lines[-1] == "end of parameters" or version == "v2", "its last lines are missing")
        categories = None
    _require(categories is None or _is_labels(categories), "pandas_categorical is not lists of labels")
    kept = "".join(f"{line}\n" for line in lines if _KEPT_PARAMETER.fullmatch(line))
    parameters = f"parameters:\n{kept}\nend of parameters\n\n" if kept else ""
    return f"{parameters}{_CATEGORIES}{json.dumps(categories)}\n"


def _is_labels(categories: Any) -> bool:
    return isinstance(categories, list) and all(
        isinstance(labels, list) and len(set(map(repr, labels))) == len(labels) for labels in categories
    )


def _fields(text: str) -> _Fields:
    pairs = [line.partition("=")[::2] for line in text.split("\n") if line]
    fields = dict(pairs)
    _require(len(fields) == len(pairs), "a line is repeated")
    return fields


def _reals(fields: _Fields, name: str, count: int, pattern: re.Pattern[str] = _REALS) -> list[str]:
    _require(name in fields, f"{name} is missing")
    words = fields[name].split()
    _require(
        len(words) == count and bool(pattern.fullmatch(fields[name])),
        f"{name} is not a list of numbers of length {count}",
    )
    return words


def _integers(
    fields: _Fields, name: str, count: int, low: int = -(2**31), high: int = 2**31 - 2
) -> list[int]:
    values = list(map(int, _reals(fields, name, count, _INTEGERS)))
    _require(not values or low <= min(values) <= max(values) <= high, f"{name} is out of range")
    return values


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise ValueError(cause)
