"""A damaged model file gives scores or an `InputError`. It runs apart, since a failure kills the process."""

import json
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings

import tcpr_plugins as tcpr
from tests.fuzzing import damaged, examples, with_one_value_changed
from tests.processes import run_python

pytest.importorskip("lightgbm")
pytest.importorskip("xgboost")


def fates(contents, path, X):
    counts = Counter()

    @settings(
        max_examples=examples(100),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(contents)
    def score(content):
        path.write_bytes(content)
        try:
            assert len(tcpr.value_algorithm(path)(X)) == len(X)
            counts["scored"] += 1
        except tcpr.InputError:
            counts["refused"] += 1

    score()
    return counts


def main(folder):
    import lightgbm
    import xgboost

    warnings.simplefilter("ignore")
    X = np.random.default_rng(0).random((100, 2))
    small = {"verbose": -1, "num_leaves": 3, "num_threads": 1}
    text = lightgbm.train(small, lightgbm.Dataset(X, X.sum(axis=1)), 2).model_to_string().encode()
    trees, end, tail = text.partition(b"end of trees")
    booster = xgboost.train({"max_depth": 2, "nthread": 1}, xgboost.DMatrix(X, X.sum(axis=1)), 2)
    document = json.loads(booster.save_raw("json"))
    kinds = {
        "lightgbm": damaged(trees).map(lambda content: content + end + tail),
        "xgboost": with_one_value_changed(document).map(lambda changed: json.dumps(changed).encode()),
        "ubjson": damaged(bytes(booster.save_raw("ubj"))),
    }
    print(json.dumps({kind: fates(contents, Path(folder, kind), X) for kind, contents in kinds.items()}))


def test_any_damage_to_a_model_file(tmp_path):
    printed = run_python(__file__, tmp_path, path=Path(__file__).parents[2])
    for kind, counts in json.loads(printed.splitlines()[-1]).items():
        assert counts.keys() == {"scored", "refused"}, kind


if __name__ == "__main__":
    main(sys.argv[1])
