"""What earlier releases pickled still opens, in a process that has imported nothing yet."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.processes import run_code

ROOT = Path(__file__).parents[1]
RELEASES = sorted((ROOT / "tests" / "samples").glob("pickles_v*"))

pytestmark = [
    pytest.mark.skipif(np.__version__ < "2", reason="the samples hold objects of NumPy 2"),
    pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name),
]


def close(expected):
    """Floats may differ in their last digits from one processor to another."""
    if isinstance(expected, dict):
        return {key: close(item) for key, item in expected.items()}
    if isinstance(expected, list):
        return [close(item) for item in expected]
    return pytest.approx(expected, rel=1e-5, abs=1e-6) if isinstance(expected, float) else expected


def test_every_old_pickle_opens_whole(folder, tmp_path):
    code = """
        import json, pathlib, pickle, sys
        files = sorted(pathlib.Path(sys.argv[1]).glob("*.pkl"))
        objects = {file.stem: pickle.loads(file.read_bytes()) for file in files}
        from tests.samples.released_objects import observed
        print(json.dumps(observed(objects)))
    """
    opened = json.loads(run_code(code, folder, path=ROOT, cwd=tmp_path))
    recorded = json.loads((folder / "observed.json").read_text())
    assert sorted(opened) == sorted(recorded)
    for name, expected in recorded.items():
        assert opened[name] == close(expected), name


def test_a_wrapper_that_carries_our_callback_opens_first_thing(folder):
    code = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb')).callbacks[0].history))"
    assert run_code(code, folder / "xgboost_wrapper.pkl") == "2\n"
