"""The paper's Table 1: three rankers order dishes by closeness to one dish, over ten random splits."""

import numpy as np
import pandas as pd
from command import add_embedding, parser, save, show
from matplotlib.figure import Figure
from measures import COMPARED, SCORES, LabelledPool, threshold_gap
from pools import FOOD_SIZES, Floats, FoodSplit, taste_rows
from published import TABLE_1
from rankers import TRAINERS

METRICS = ["fcp", "relative_length", "oracle_ratio"]


def score_split(
    embedding: Floats, reference: int, rng: np.random.Generator, quick: bool
) -> dict[str, LabelledPool]:
    """Draw a new split of the dishes, train each ranker, and score the pool."""
    split = FoodSplit.draw(len(embedding), rng)
    training, pool = (taste_rows(embedding, dishes, reference) for dishes in (split.training, split.pool))
    seed = int(rng.integers(2**31))
    return {
        name: LabelledPool(train(training, seed, quick)(pool.X), pool.y, split.n)
        for name, train in TRAINERS.items()
    }


def beside_the_paper(splits: pd.DataFrame) -> pd.DataFrame:
    """Give the published figures and our means, as FCP / relative length / oracle ratio."""
    means = splits.groupby(["ranker", "score", "method"]).mean()
    rows = []
    for _, theirs in TABLE_1.iterrows():
        ours = means.loc[theirs["ranker"], theirs["score"]]
        error = ours.loc["oracle", "rank_error"]
        columns = {"published": theirs, **{method: ours.loc[method] for method in COMPARED}}
        rows.append(
            {
                "ranker": theirs["ranker"],
                "score": theirs["score"],
                "rank error, published / ours": f"{theirs['rank_error']:.0f} / {error:.0f}",
                **{name: " / ".join(f"{x:.3f}" for x in row[METRICS]) for name, row in columns.items()},
            }
        )
    return pd.DataFrame(rows)


def gaps(splits: pd.DataFrame, size: int) -> pd.DataFrame:
    """Give the ranks that each method adds to the oracle's threshold."""
    ours = splits[splits["method"] != "oracle"].assign(size=size)
    both = pd.concat([TABLE_1.assign(method="published", size=sum(FOOD_SIZES[1:])), ours])
    both = both[both["score"] == "rank"]
    both["gap"] = list(map(threshold_gap, both["relative_length"], both["oracle_ratio"], both["size"]))
    return both.pivot_table("gap", "ranker", "method", sort=False).round().astype(int).reset_index()


def plot(pool: LabelledPool, quick: bool) -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    for ax, score in zip(figure.subplots(1, 2), SCORES, strict=True):
        result = pool.calibrate("quantile", score, quick)
        result.plot(pool.labels[pool.n :], ax=ax).set_title(f"RankNet, {score} score")
    return figure


def main() -> None:
    options = parser(__doc__)
    add_embedding(options)
    args = options.parse_args()
    rng = np.random.default_rng(args.seed)
    reference = int(rng.integers(len(args.embedding)))
    scored = [score_split(args.embedding, reference, rng, args.quick) for _ in range(1 if args.quick else 10)]
    splits = pd.DataFrame(
        {"split": number, "ranker": name, **row}
        for number, pools in enumerate(scored)
        for name, pool in pools.items()
        for row in pool.compare(COMPARED, args.quick)
    )
    first = scored[0]["RankNet"]
    print(f"Reference dish {reference}, n = {first.n:,}, m = {first.m:,}, splits = {len(scored)}")
    show("Mean FCP / relative length / oracle ratio", beside_the_paper(splits))
    show("Ranks added to the oracle's threshold, rank score", gaps(splits, first.n + first.m))
    save(splits, args.output / "paper-food.csv")
    save(plot(first, args.quick), args.output / "paper-food.png")


if __name__ == "__main__":
    main()
