"""Read XGBoost's JSON and UBJSON formats.

XGBoost follows the indices in a file unchecked, and a wrong one kills the process, so they are checked here.
"""

import json
import re
from pathlib import Path
from typing import Any

import tcpr_plugins as tcpr
from tcpr_xgboost import ubjson
from tcpr_xgboost.inputs import cause

# JSON, UBJSON, and the binary format that XGBoost wrote by default until 2.1.
_SIGNATURE = rb'\s*\{[^{]{0,200}?"learner"\s*:|\{L\x00{7}\x07learner|binf'


def read_booster(path: Path) -> Any | None:
    """Return the booster saved at `path`, or None if the file is not XGBoost's."""
    content = tcpr.read_model_file(path, _SIGNATURE)
    if content is None:
        return None
    if content.startswith(b"binf"):
        raise tcpr.InputError(
            f"{str(path)!r} is in XGBoost's retired binary format. Load it with XGBoost 3.0 or older, "
            "and save it as JSON.",
            about="model",
        )
    try:
        import xgboost
    except ImportError as error:
        raise tcpr.InputError(
            f"reading {str(path)!r} needs XGBoost ({error}). "
            "Install tcpr-plugins[xgboost] or tcpr-plugins[xgboost-cpu].",
            about="model",
        ) from error
    try:
        binary = content.startswith(b"{L")
        document = ubjson.decode(content) if binary else json.loads(content)
        _check_model(document)
        if not binary and b"\\u" in content:  # XGBoost would keep such escapes in a column's name.
            content = json.dumps(document, ensure_ascii=False).encode()
        if tuple(map(int, xgboost.__version__.split(".")[:2])) < (3, 1):
            content = _with_bare_base_score(content)
        # From memory, because given a path XGBoost goes by the suffix.
        booster = xgboost.Booster(model_file=bytearray(content.lstrip()))
        booster.save_config()  # XGBoost reads the parameters only on first use.
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else cause(error)
        raise tcpr.InputError(
            f"the XGBoost file {str(path)!r} is truncated or damaged: {reason}. Copy or save it again.",
            about="model",
        ) from error
    return booster


def _with_bare_base_score(content: bytes) -> bytes:
    """From 3.1 on the base score is a list, "[5E1]", which earlier versions silently replace by 0.5."""
    # Zeros take the brackets' place, because UBJSON records the text's length.
    return re.sub(rb"(?s)(base_score.{1,12}?)\[(-?)([0-9][-+.0-9Ee]*)\]", rb"\1\g<2>00\3", content)


def _check_model(document: Any) -> None:
    learner = document["learner"]
    sizes, booster = learner["learner_model_param"], learner["gradient_booster"]
    width = int(sizes["num_feature"])
    outputs = max(int(sizes["num_class"]), int(sizes.get("num_target", 1)))
    _expect(int(learner.get("attributes", {}).get("best_iteration", 0)) >= 0, "best_iteration")
    for name in ("feature_names", "feature_types"):
        _expect(len(learner.get(name, ())) in (0, width), name)
    model = booster.get("gbtree", booster)["model"]
    if booster["name"] == "gblinear":
        _expect(len(model["weights"]) == (width + 1) * outputs, "weights")
        return
    trees = model["trees"]
    _expect(sorted(tree["id"] for tree in trees) == list(range(len(trees))), "the numbering of the trees")
    _expect(len(model["tree_info"]) == len(trees) and _within(model["tree_info"], outputs), "tree_info")
    _expect(len(booster.get("weight_drop", trees)) == len(trees), "weight_drop")
    _expect(_are_offsets(model.get("iteration_indptr", []), len(trees)), "iteration_indptr")
    for column in model.get("cats", {}).get("enc", ()):
        _expect(_are_offsets(column.get("offsets", []), len(column["values"])), "the list of categories")
    for tree in trees:
        # A tree with vector leaves has another layout, and is never used for scoring.
        if int(tree["tree_param"]["size_leaf_vector"]) <= 1 or outputs == 1:
            _check_tree(tree, width)


def _check_tree(tree: Any, width: int) -> None:
    nodes, where = int(tree["tree_param"]["num_nodes"]), f"in tree {tree['id']}"
    left, right, parents = tree["left_children"], tree["right_children"], tree["parents"]
    _expect(0 <= int(tree["tree_param"]["size_leaf_vector"]) <= 1, f"size_leaf_vector {where}")
    for name in ("left_children", "right_children", "parents", "split_indices", "split_type"):
        _expect(len(tree.get(name, left)) == nodes > 0, f"the length of {name} {where}")
    splits = [node for node in range(nodes) if left[node] != -1]
    # No path can loop if every child names its one parent and the root is nobody's child.
    linked = (
        0 < left[node] == right[node] - 1 < nodes - 1 and parents[left[node]] == parents[right[node]] == node
        for node in splits
    )
    _expect(all(linked) and _within(parents[1:], nodes), f"a link between nodes {where}")
    _expect(_within([tree["split_indices"][node] for node in splits], width), f"split_indices {where}")
    categorical = [node for node, kind in enumerate(tree.get("split_type", ())) if kind]
    if categorical or tree.get("categories_nodes"):
        starts, sizes, codes = tree["categories_segments"], tree["categories_sizes"], tree["categories"]
        stops = [start + size for start, size in zip(starts, sizes, strict=True)]
        whole = tree["categories_nodes"] == categorical and len(starts) == len(categorical)
        inside = _within(starts + sizes + stops, len(codes) + 1) and _within(codes, 2**24)
        _expect(whole and inside, f"a categorical split {where}")


def _within(values: list[int], stop: int) -> bool:
    return not values or 0 <= min(values) <= max(values) < stop


def _are_offsets(offsets: list[int], total: int) -> bool:
    return not offsets or (offsets[0] == 0 and offsets == sorted(offsets) and offsets[-1] == total)


def _expect(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is wrong")
