"""The paper's four rankers. Each is its library's own model, with no wrapper."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import lightgbm
import numpy as np
import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Trainer
from numpy.typing import NDArray
from pools import Floats, Rows
from sklearn.svm import LinearSVC
from torch.utils.data import DataLoader, TensorDataset

import tcpr_plugins as tcpr
from tcpr_lightning import RankNet

_MOST_SVM_PAIRS = 50_000  # Enough for every pair of the synthetic training rows.


def ranknet(training: Rows, seed: int, quick: bool = False) -> tcpr.ValueAlgorithm:
    """Train the paper's five hidden layers of ten units, with Adam for 100 epochs in batches of 128 rows."""
    model = RankNet(training.X.shape[1], hidden=(10,) * 5, lr=1e-2 if quick else 3e-3, seed=seed)
    rows = TensorDataset(*map(torch.as_tensor, training))
    batches = DataLoader(rows, batch_size=128, shuffle=True, generator=torch.Generator().manual_seed(seed))
    with _quiet_lightning():
        Trainer(
            max_epochs=10 if quick else 100,
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        ).fit(model, batches)
    return tcpr.value_algorithm(model)


def lambdamart(training: Rows, seed: int, quick: bool = False) -> tcpr.ValueAlgorithm:
    """Train the paper's 100 trees of five leaves, on one query whose grades are the rows' ranks."""
    size = training.y.size
    params = {
        "objective": "lambdarank",
        "num_leaves": 5,
        # The defaults, exponential gains and pairs from the top 30, would learn only the top of the list.
        "label_gain": list(range(size)),
        "lambdarank_truncation_level": size,
        "seed": seed,
        "verbose": -1,
    }
    rows = lightgbm.Dataset(training.X, training.y.argsort().argsort(), group=[size])
    return tcpr.value_algorithm(lightgbm.train(params, rows, num_boost_round=20 if quick else 100))


def ranksvm(training: Rows, seed: int, quick: bool = False) -> tcpr.ValueAlgorithm:
    """Train a linear SVM on differences of rows. With no intercept, its margin then scores a single row."""
    X, y = training
    share = min(1.0, (2000 if quick else _MOST_SVM_PAIRS) / math.comb(y.size, 2))
    first, second = random_pairs(y.size, share, np.random.default_rng(seed))
    svm = LinearSVC(fit_intercept=False, dual=False, random_state=seed)
    return tcpr.value_algorithm(svm.fit(X[first] - X[second], y[first] > y[second]))


TRAINERS: dict[str, Callable[[Rows, int, bool], tcpr.ValueAlgorithm]] = {
    "RankNet": ranknet,
    "LambdaMART": lambdamart,
    "RankSVM": ranksvm,
}


def balanced_rank_estimation(labels: Floats, seed: int, share: float = 0.01) -> tcpr.ValueAlgorithm:
    """Rank a pool by wins minus losses in a random share of all comparisons (Wauthier, Jordan, Jojic 2013).

    It has no features: its rows are item numbers, and `labels` only settles the comparisons drawn.
    """

    def rank(items: NDArray[np.int64]) -> NDArray[np.int64]:
        rng = np.random.default_rng(seed)
        first, second = random_pairs(items.size, share, rng)
        hidden = labels[items]
        outcomes = np.sign(hidden[first] - hidden[second])
        balance = np.bincount(first, outcomes, items.size) - np.bincount(second, outcomes, items.size)
        return np.lexsort((rng.random(items.size), -balance)).argsort() + 1

    return tcpr.value_algorithm(rank, pool_level=True, returns_ranks=True)


def random_pairs(
    size: int, share: float, rng: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Keep each pair of rows independently with probability `share`, without listing them all."""
    total = math.comb(size, 2)
    numbers = rng.choice(total, rng.binomial(total, share), replace=False, shuffle=False)
    # The pair (i, j) with j < i has the number i(i - 1)/2 + j.
    first = ((1 + np.sqrt(1 + 8 * numbers)) / 2).astype(np.int64)
    return first, numbers - first * (first - 1) // 2


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence the notes on devices and workers that every one of many small fits would repeat."""
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec")
            yield
    finally:
        logging.disable(logging.NOTSET)
