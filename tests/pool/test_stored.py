"""Version 2 of `rank_intervals`, which keeps the cuts that bands="auto" chose for each query."""

import json
from pathlib import Path

import numpy as np

import tcpr_plugins as tcpr

SAMPLE = Path(__file__).parents[1] / "samples" / "rank_intervals_v2_auto.tcpr"


def observed(result):
    evaluation = result.evaluate(np.round(result.scores + np.cos(np.arange(len(result)))))
    return {
        "bands": result.options.bands,
        "cuts": [list(pool.auto_cuts) for pool in result._pools],
        "frame": result.to_frame().to_csv(lineterminator="\n"),
        "among_test": np.sum(result.among_test(), axis=1).tolist(),
        "metrics": [round(evaluation[name], 9) for name in ("fcp", "oracle_ratio", "rank_error")],
    }


def test_a_version_2_file_opens_whole():
    assert observed(tcpr.load(SAMPLE)) == json.loads(SAMPLE.with_suffix(".json").read_text())
