"""The real pools in the folder that TCPR_DATA names: a cheap model's score and a label for each row."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

QM8 = "qm8"  # Molecules: a cheap estimate of the first excitation energy against an expensive one.
JUDGES = {"supg_imagenet": 1, "supg_tacred": 1, "docking": 9.3, "gpt4o_grades": 3}  # With the passing score.


def read_pool(name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the scores and the labels. Higher is better."""
    folder = QM8 if name == QM8 else "judges" if name in JUDGES else "pools"
    table = pd.read_csv(Path(os.environ["TCPR_DATA"], folder, f"{name}.csv.gz"))
    scores, labels = ("E1-CAM", "E1-CC2") if name == QM8 else ("score", "truth")
    return table[scores].to_numpy(float), table[labels].to_numpy(float)
