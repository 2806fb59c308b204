"""The paper's candidates for the best dish: every test dish whose interval reaches rank 1."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from command import add_embedding, parser, save, show
from measures import COMPARED, METHODS, SCORES, LabelledPool
from pools import Floats, FoodSplit, taste_rows
from rankers import ranknet


def search(embedding: Floats, rng: np.random.Generator, quick: bool) -> Iterator[dict[str, Any]]:
    """Take a test dish as the reference, which makes it the true best, and list each method's candidates."""
    split = FoodSplit.draw(len(embedding), rng)
    test_dishes = split.pool[split.n :]
    reference = int(rng.choice(test_dishes))
    ranker = ranknet(taste_rows(embedding, split.training, reference), int(rng.integers(2**31)), quick)
    X, y = taste_rows(embedding, split.pool, reference)
    pool = LabelledPool(ranker(X), y, split.n)
    for score, method in product(SCORES, COMPARED):
        if method in METHODS:
            rows = pool.calibrate(method, score, quick).top_k_candidates(1)
        else:
            rows = np.flatnonzero(pool.intervals(method, score)[0] == 1)
        dishes = test_dishes[rows[np.argsort(pool.predicted_ranks[split.n + rows])]]
        yield {
            "reference": reference,
            "score": score,
            "method": method,
            "candidates": dishes.size,
            "found": reference in dishes,
            "dishes": " ".join(map(str, dishes)),
        }


def summarise(searches: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "score": score,
            "method": method,
            "median candidates": f"{part['candidates'].median():g}",
            "fewest to most": f"{part['candidates'].min()} to {part['candidates'].max()}",
            "best dish among them": f"{part['found'].sum()} of {len(part)}",
        }
        for (score, method), part in searches.groupby(["score", "method"], sort=False)
    )


def main() -> None:
    options = parser(__doc__)
    add_embedding(options)
    args = options.parse_args()
    streams = np.random.default_rng(args.seed).spawn(1 if args.quick else 20)
    searches = pd.DataFrame(row for rng in streams for row in search(args.embedding, rng, args.quick))
    show(f"RankNet's candidates for rank 1, with references = {len(streams)}", summarise(searches))
    save(searches, args.output / "paper-top-candidates.csv")


if __name__ == "__main__":
    main()
