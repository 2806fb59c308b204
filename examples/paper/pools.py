"""The paper's data. A higher label is better throughout, so rank 1 is the closest dish."""

import gzip
import zlib
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.special import expit

Floats = NDArray[np.float64]

#: The paper writes N(0, 0.07), which is read here as a standard deviation.
NOISE = 0.07
#: The paper gives this for LambdaMART and RankSVM on synthetic data, and no size for RankNet.
TRAINING_ROWS = 300
FOOD_SIZES = (2624, 2000, 8000)


class Rows(NamedTuple):
    """Features and labels. In a pool, the calibration items come first."""

    X: Floats
    y: Floats


class FoodSplit(NamedTuple):
    """Which dishes train the ranker, and which form the pool of n calibration and then the test dishes."""

    training: NDArray[np.int64]
    pool: NDArray[np.int64]
    n: int

    @classmethod
    def draw(cls, dishes: int, rng: np.random.Generator) -> Self:
        """Split at random in the paper's proportions, which gives its sizes for 12,624 dishes."""
        training, n = (dishes * size // sum(FOOD_SIZES) for size in FOOD_SIZES[:2])
        order = rng.permutation(dishes)
        return cls(order[:training], order[training:], n)


def logistic_rows(size: int, weights: Floats, noise: float, rng: np.random.Generator) -> Rows:
    """Draw Gaussian features, labelled by a noisy logistic function of their weighted sum."""
    X = rng.normal(size=(size, weights.size))
    return Rows(X, expit(X @ weights) + rng.normal(scale=noise, size=size))


def beta_rows(size: int, noise: float, rng: np.random.Generator) -> Rows:
    """Draw one feature that piles up at 0 and 1, labelled by itself plus noise."""
    x = rng.beta(0.04, 0.04, size)
    return Rows(x[:, None], x + rng.normal(scale=noise, size=size))


def taste_rows(embedding: Floats, dishes: NDArray[np.int64], reference: int) -> Rows:
    """Label dishes by how close they are to the reference dish."""
    return Rows(embedding[dishes], -np.linalg.norm(embedding[dishes] - embedding[reference], axis=1))


def load_embedding(path: Path) -> Floats:
    """Read the matrix `X`, a row for each dish, from a .mat or .mat.gz file or a folder that has one."""
    if path.is_dir():
        files = sorted([*path.glob("*.mat"), *path.glob("*.mat.gz")])
        if len(files) != 1:
            raise ValueError(f"{path} holds {len(files)} .mat or .mat.gz files. Name the one to read.")
        path = files[0]
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            X = np.asarray(loadmat(file).get("X", ()), np.float64)
    except (OSError, EOFError, ValueError, TypeError, IndexError, MatReadError, zlib.error) as error:
        raise ValueError(f"{path} cannot be read as a MATLAB file: {error}") from error
    if X.ndim != 2 or len(X) < 500 or not np.isfinite(X).all():
        raise ValueError(
            f"{path} needs a matrix X of finite numbers, with a row for each of 500 or more dishes."
        )
    return X
