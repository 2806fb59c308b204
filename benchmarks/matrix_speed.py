"""A depth from a recommender's matrix of scores and its sparse clicks, against an argsort of the rows.

The jobs take turns, and the quickest CPU time of each counts.
"""

import argparse
import time

import numpy as np
import scipy.sparse
from timing import quickest

import tcpr_plugins as tcpr


def argsorts(users: int, items: int, clicks: int, dtype: type, repeats: int) -> float:
    """Return the cost of a depth, where each user has about `clicks` clicks and has seen 1% of the items."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(users, items)).astype(dtype)
    taste = scores + 0.7 * rng.normal(size=scores.shape)
    seen = rng.random(scores.shape) < 0.01
    clicked = scipy.sparse.csr_matrix((taste > np.quantile(taste, 1 - clicks / items)) & ~seen)
    scores[seen] = -np.inf
    ours, theirs = quickest(
        lambda: tcpr.RerankDepth.from_scores(scores, clicked, relevant=1),
        lambda: np.argsort(scores, axis=1),
        repeats=repeats,
        clock=time.process_time,
    )
    return ours / theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000)
    parser.add_argument("--items", type=int, default=5_000)
    parser.add_argument("--repeats", type=int, default=4)
    options = parser.parse_args()
    for dtype, clicks in ((np.float64, 10), (np.float32, 10), (np.float64, 100)):
        ratio = argsorts(options.users, options.items, clicks, dtype, options.repeats)
        print(f"{dtype.__name__} scores, {clicks} clicks a user: {ratio:.2f} argsorts")


if __name__ == "__main__":
    main()
