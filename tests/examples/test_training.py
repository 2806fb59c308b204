import re
import runpy
import sys
from pathlib import Path

import pytest

from tests.adapters.lightning.trainers import lightning_noise

EXAMPLES = Path(__file__).parents[2] / "examples"


@lightning_noise
@pytest.mark.parametrize("framework", ["lightgbm", "xgboost", "lightning"])
def test_intervals_narrow_while_the_fcp_stays_under_alpha(framework, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["example", "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / f"train_{framework}.py"), run_name="__main__")
    summary = re.search(r"from (\S+) to (\S+); the largest FCP was (\S+)\.", capsys.readouterr().out)
    first, last, worst = map(float, summary.groups())
    assert last < 0.8 * first
    assert worst <= 0.1
    assert (tmp_path / f"train_{framework}.png").stat().st_size > 10_000
