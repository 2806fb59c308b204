"""Rank intervals for PyTorch modules, a RankNet, a Lightning callback and a torchmetrics metric."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tcpr_lightning.callback import RankIntervalCallback
    from tcpr_lightning.metric import RankIntervalMetric
    from tcpr_lightning.ranknet import RankNet

__all__ = ["RankIntervalCallback", "RankIntervalMetric", "RankNet"]

_MODULES = {"RankIntervalCallback": "callback", "RankIntervalMetric": "metric", "RankNet": "ranknet"}
# Pickles of release 0.1.0 look for these in the modules `scoring` and `held_out`.
_MODULES |= {"Scorer": "model.scoring", "HeldOut": "trainer.given_rows", "_copy": "trainer.given_rows"}


def __getattr__(name: str) -> Any:
    # On first use only: every process that calibrates any model loads this package's plugin.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    except ImportError as error:
        raise ImportError(
            f"{__name__}.{name} needs PyTorch and Lightning ({error}). Install tcpr-plugins[lightning]."
        ) from error


for _old in (f"{__name__}.scoring", f"{__name__}.held_out"):
    vars(sys.modules.setdefault(_old, ModuleType(_old)))["__getattr__"] = __getattr__
