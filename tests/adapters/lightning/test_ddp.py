"""Two real CPU processes, talking over the loopback interface alone."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import tcpr_plugins as tcpr
from tcpr_lightning import RankNet
from tests.training.data import POOL

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")

# The port is never opened. Naming one keeps Lightning from probing for a free one.
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": "lo"}


def run(arguments, *environments):
    command = [sys.executable, "-m", "tests.adapters.lightning.ddp_run", *map(str, arguments)]
    processes = [
        subprocess.Popen(command, cwd=Path(__file__).parents[3], env=os.environ | LOOPBACK | environment)
        for environment in environments
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_watched(found):
    for run in (found["rows"], found["lists"]):
        assert run["states"][0] == run["states"][1]
        assert run["tested"][0] == run["tested"][1]
        assert len(run["alone"]) == 3
        for name, figure in run["alone"].items():
            logged = [run["logged"][name.replace("tcpr", prefix)] for prefix in ("tcpr", "plain", "by_id")]
            assert logged == pytest.approx([figure] * 3)
    assert (found["replicas"], found["shards"], found["lonely"]) == (74, 74, 0)


def test_every_process_has_the_figures_of_a_single_one_and_none_hangs(tmp_path):
    run([tmp_path], {"LOCAL_RANK": "0"}, {"LOCAL_RANK": "1"})
    model = RankNet(5, hidden=(16,))
    for rank in (0, 1):
        model.load_state_dict(torch.load(tmp_path / f"weights{rank}.pt", weights_only=True))
        expected = tcpr.rank_intervals(model, *POOL.unlabelled)
        found = json.loads((tmp_path / f"process{rank}.json").read_text())
        assert found["lower"] == expected.lower.tolist()
        assert len(found["history"]) == found["nan_epochs"] == 2
        for name in ("relative_length", "fcp", "oracle_ratio"):
            figure = expected.evaluate(POOL.y_test)[name]
            assert found["history"][-1][f"tcpr_{name}"] == figure
            assert found["logged"][f"tcpr_{name}"] == torch.tensor(figure).item()
        assert found["own"]["fit"] == found["own"]["test"] == found["own"]["expected"]
        assert found["own"]["split"] == [74, 74]
        assert_watched(found["watched"])
        failure, shape = found["errors"]
        assert "the disk is gone" in failure
        assert "5 features" in shape
    assert len(list(tmp_path.glob("*.npz"))) == 2


def test_a_launching_process_gets_the_metrics_and_reads_the_history_from_a_checkpoint(tmp_path):
    run([tmp_path, "spawn"], {})
    found = json.loads((tmp_path / "launcher.json").read_text())
    assert found["at_first"] == []
    assert 0 <= found["logged"] < 0.2
    assert found["restored"][0]["epoch"] == 0
