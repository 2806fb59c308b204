"""Coverage and length within new queries, over random splits of real learning-to-rank data.

Each split deals all the queries afresh: 60% train the ranker, 20% calibrate it and 20% test it. Standard
errors are over the splits, for this data set. The exit status is 1 if a guarantee is missed by more than
three of them.

The folder that TCPR_DATA names holds mq2008/ (Microsoft's LETOR 4.0) and lightgbm_lambdarank/ (the data of
LightGBM's lambdarank example).
"""

import argparse
import itertools
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import lightgbm
import numpy as np
import scipy.sparse
import xgboost
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_plugins.base.progress import progress
from tcpr_plugins.io.ranking.svmlight import read_svmlight

ALPHA, CONFIDENCE = 0.1, 0.9
DATA_SETS = {
    "mq2008": ("mq2008.train.gz", "mq2008.vali", "mq2008.test"),
    "lightgbm_lambdarank": ("rank.train.gz", "rank.test"),
}
LIBRARIES = ("LightGBM", "XGBoost")
SETTINGS = list(itertools.product(("rank", "value"), (None, CONFIDENCE)))


class Queries(NamedTuple):
    """Rows in the order of their query ids, as both libraries want them."""

    X: NDArray[np.float64]
    y: NDArray[np.float64]
    qid: NDArray[np.int64]


def read_queries(data: Path, name: str) -> Queries:
    """Join the files of one data set, numbering its queries from 0."""
    files = [read_svmlight(data / name / file) for file in DATA_SETS[name]]
    width = max(file.features.shape[1] for file in files)
    for file in files:
        file.features.resize(file.labels.size, width)
    sizes = np.concatenate([np.unique(file.qid, return_counts=True)[1] for file in files])
    X = scipy.sparse.vstack([file.features for file in files]).toarray()
    return Queries(
        X, np.concatenate([file.labels for file in files]), np.repeat(np.arange(sizes.size), sizes)
    )


def split(queries: Queries, seed: int) -> list[Queries]:
    """Deal whole queries into training, calibration and test parts."""
    order = np.random.default_rng(seed).permutation(queries.qid.max() + 1)
    parts = np.split(order, [round(0.6 * order.size), round(0.8 * order.size)])
    return [Queries(*(column[np.isin(queries.qid, part)] for column in queries)) for part in parts]


def fit(library: str, train: Queries, trees: int) -> Any:
    """Train a ranker with the library's defaults, but for the number of trees."""
    if library == "XGBoost":
        return xgboost.XGBRanker(n_estimators=trees, n_jobs=1).fit(train.X, train.y, qid=train.qid)
    sizes = np.unique(train.qid, return_counts=True)[1]
    return lightgbm.LGBMRanker(n_estimators=trees, n_jobs=1, verbose=-1).fit(train.X, train.y, group=sizes)


def measure(model: Any, cal: Queries, test: Queries, seed: int) -> list[list[float]]:
    """Return the FCP, the share of queries within alpha, and the length by query and by item, per setting."""
    figures = []
    for score, confidence in SETTINGS:
        calibrated = tcpr.calibrate_queries(
            model, cal.X, cal.y, qid=cal.qid, alpha=ALPHA, confidence=confidence, score=score, seed=seed
        )
        result = calibrated.predict(test.X, qid=test.qid)
        found, by_item = (
            result.evaluate(test.y),
            np.mean((result.upper - result.lower + 1) / result.pool_size),
        )
        figures.append([found.fcp, found.within_alpha, found.relative_length, float(by_item)])
    return figures


def report(name: str, library: str, figures: NDArray[np.float64]) -> bool:
    """Print a row for each setting, and say whether every guarantee held."""
    means, errors = figures.mean(axis=0), figures.std(axis=0, ddof=1) / np.sqrt(len(figures))
    held = True
    for (score, confidence), mean, error in zip(SETTINGS, means, errors, strict=True):
        held &= mean[1] + 3 * error[1] >= confidence if confidence else mean[0] - 3 * error[0] <= ALPHA
        cells = (f"{value:.3f} ± {spread:.3f}" for value, spread in zip(mean, error, strict=True))
        print(f"| {name} | {library} | {score} | {confidence} | {' | '.join(cells)} |", flush=True)
    return held


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--trees", type=int, default=100)
    arguments = parser.parse_args()
    if not os.environ.get("TCPR_DATA"):
        parser.error("set TCPR_DATA to the folder of data sets")

    print(
        "| data | ranker | score | confidence | mean FCP | queries within alpha | length | length by item |"
    )
    print("|---" * 8 + "|")
    held = True
    for name in DATA_SETS:
        queries = read_queries(Path(os.environ["TCPR_DATA"]), name)
        for library in LIBRARIES:
            figures = []
            with progress(f"{name}, {library}", arguments.splits) as advance:
                for seed in range(arguments.splits):
                    train, cal, test = split(queries, seed)
                    figures.append(measure(fit(library, train, arguments.trees), cal, test, seed))
                    advance(1)
            held &= report(name, library, np.array(figures))
    sys.exit(0 if held else 1)


if __name__ == "__main__":
    main()
