"""The callback from a YAML file, under a real LightningCLI."""

import importlib
import os
import re
import runpy
import sys
from pathlib import Path

import pytest

import tcpr_plugins as tcpr
from tcpr_lightning import RankNet
from tests.adapters.lightning.trainers import both_packages, lightning_noise

pytest.importorskip("jsonargparse", reason="LightningCLI needs it")
# Lightning uses parts of jsonargparse that are deprecated.
pytestmark = [lightning_noise, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
EXAMPLE = Path(__file__).parents[3] / "examples" / "train_from_yaml.py"
CONFIG = """
seed_everything: false
model: {n_features: 4, lr: 0.02, hidden: [8]}
trainer:
  max_epochs: 1
  accelerator: cpu
  enable_progress_bar: false
  logger: {class_path: CSVLogger, init_args: {save_dir: logs}}
  callbacks:
    - class_path: tcpr_lightning.RankIntervalCallback
    - class_path: tcpr_lightning.RankIntervalCallback
      init_args: {y_cal: null, label_key: 1, qid_key: false, bands: [100, 500], folder: saved, prefix: pool}
    - class_path: tcpr_lightning.RankIntervalCallback
      init_args: {bands: auto, prefix: head, score_fn: tests.adapters.lightning.test_cli.doubled}
    - class_path: tcpr_lightning.RankIntervalCallback
      init_args: {bands: [0.1, 0.5], prefix: shares, qid_key: 2}
"""


def doubled(module, batch):
    return 2 * module(batch[0])


def test_the_example_reports_within_query_intervals_at_each_epoch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", os.environ.copy())  # It exports its seed.
    monkeypatch.setattr(sys, "argv", ["example", "fit", "--config", str(EXAMPLE.with_suffix(".yaml"))])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    assert "ranks are within a query" in printed
    lengths, misses, depths = (
        list(map(float, re.findall(rf"tcpr_{name}: (\S+)", printed)))
        for name in ("relative_length", "fcp", "depth")
    )
    assert len(lengths) == len(misses) == len(depths) == 6
    assert lengths[-1] < 0.7 * lengths[0]
    assert depths[-1] < depths[0]
    assert max(misses) < 0.12


@both_packages
def test_options_pass_through_and_the_saved_config_runs_again(package, tmp_path, monkeypatch):
    searches = runpy.run_path(str(EXAMPLE))["Searches"](60)

    class Data(package.LightningDataModule):
        def train_dataloader(self):
            return searches.train_dataloader()

        def val_dataloader(self):
            return searches.val_dataloader()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    Path("run.yaml").write_text(CONFIG)
    cli = importlib.import_module(f"{package.__name__}.cli").LightningCLI
    for config in ("run.yaml", "logs/lightning_logs/version_0/config.yaml"):
        plain, pool, head, shares = cli(RankNet, Data, args=["fit", "-c", config]).trainer.callbacks[:4]
        assert isinstance(plain.intervals, tcpr.QueryIntervals)
        assert isinstance(pool.intervals, tcpr.RankIntervals)
        assert pool.options.bands == tcpr.Options(bands=(100, 500)).bands
        assert (head.options.bands, shares.options.bands) == ("auto", (0.1, 0.5))
        assert (head.intervals.scores == 2 * plain.intervals.scores).all()
    assert len(list(Path("saved").iterdir())) == 1
