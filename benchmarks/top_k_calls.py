"""Teacher calls that `top_k` needs on real and synthetic pools, and the time of its own bookkeeping.

The folder that TCPR_DATA names holds pools/ and qm8/; without it, only the synthetic pools are run.

The yardstick is what a search would cost if it knew the least depth that holds enough of the top k, and
sampled the rest just enough to notice one miss too many. It uses hindsight, and is not a bound.

`--bargain` adds BARGAIN's recall method (`pip install bargain==0.1.3`; it calls no service here). It is told
the teacher's k-th best score, and given the best of several budgets. The rows that it returns count as calls,
since the teacher must score them to pick k.
"""

import argparse
import math
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from timing import seconds

import tcpr_plugins as tcpr

RECALL, CONFIDENCE = 0.9, 0.95
POOLS = ("diamonds_student_300x20", "diamonds_student_50x5", "food_lambdamart", "diamonds_price")
BARGAIN_BUDGETS = (0.04, 0.06, 0.08, 0.11, 0.15, 0.2, 0.3)  # Shares of the pool.


class Pool(NamedTuple):
    name: str
    student: NDArray[np.float64]
    teacher: NDArray[np.float64]
    k: int = 500

    @property
    def kth_score(self) -> float:
        return float(np.sort(self.teacher)[-self.k])


def pools() -> Iterator[Pool]:
    if data := os.environ.get("TCPR_DATA"):
        for name in POOLS:
            table = pd.read_csv(Path(data, "pools", f"{name}.csv.gz"), dtype=float)
            yield Pool(name, table["score"].to_numpy(), table["truth"].to_numpy())
        table = pd.read_csv(Path(data, "qm8", "qm8.csv.gz"))
        yield Pool("qm8, E1-CAM for E1-CC2", table["E1-CAM"].to_numpy(), table["E1-CC2"].to_numpy(), 1000)
    student, noise = np.random.default_rng(0).normal(size=(2, 30_000))
    for correlation in (0.99, 0.8):
        teacher = correlation * student + math.sqrt(1 - correlation**2) * noise
        yield Pool(f"normal, correlation {correlation}", student, teacher)


def yardstick(pool: Pool) -> float:
    misses = round((1 - RECALL) * pool.k)
    in_student_order = pool.teacher[np.argsort(-pool.student, kind="stable")]
    top_depths = np.sort(np.argsort(-in_student_order, kind="stable")[: pool.k]) + 1
    depth = max(pool.k, int(top_depths[pool.k - misses - 1]))
    return depth + (pool.teacher.size - depth) * (1 - (1 - CONFIDENCE) ** (1 / (misses + 1)))


def bargain_calls(pool: Pool, seeds: int) -> float:
    """Return BARGAIN's mean calls at its best budget."""
    from BARGAIN import BARGAIN_R, Oracle, Proxy

    size, is_top = pool.teacher.size, pool.teacher >= pool.kth_score
    chances = pd.Series(pool.student).rank(pct=True).to_numpy()
    asked: set[int] = set()

    class Student(Proxy):
        def get_preds_and_scores(self, positions: Any, rows: Any) -> tuple[Any, Any]:
            return np.ones(len(positions)), chances[positions]

    class Teacher(Oracle):
        def get_pred(self, rows: Any, positions: Any = None) -> Any:
            asked.update(positions.tolist())
            return is_top[positions]

    def calls(budget: int, seed: int) -> int:
        asked.clear()
        method = BARGAIN_R(Student(), Teacher(), 1 - CONFIDENCE, RECALL, budget, seed=seed)
        returned = method.process(np.arange(size))
        return len(asked.union(returned))

    return min(
        np.mean([calls(round(share * size), seed) for seed in range(seeds)]) for share in BARGAIN_BUDGETS
    )


def calls_table(seeds: int, bargain: bool) -> None:
    columns = ["pool", "rows", "k", "least", "calls", "over the yardstick", "mean recall", "lowest recall"]
    columns += ["BARGAIN's calls"] * bargain
    print(f"Means over {seeds} seeds, at recall {RECALL} and confidence {CONFIDENCE}\n")
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for pool in pools():
        find = partial(tcpr.top_k, pool.teacher, pool.student, None, pool.k, progress=False)
        found = [find(recall=RECALL, confidence=CONFIDENCE, seed=seed) for seed in range(seeds)]
        calls, kth = np.mean([best.calls for best in found]), pool.kth_score
        recalls = [(best.scores >= kth).mean() for best in found]
        counts = (pool.teacher.size, pool.k, found[0].least_calls, calls)
        cells = [pool.name, *(f"{count:,.0f}" for count in counts), f"{calls / yardstick(pool):.2f}"]
        cells += [f"{np.mean(recalls):.3f}", f"{min(recalls):.3f}"]
        if bargain:
            cells.append(f"{bargain_calls(pool, seeds):,.0f}")
        print(f"| {' | '.join(cells)} |", flush=True)


def bookkeeping_table(size: int) -> None:
    """Time whole searches, with a teacher that only looks its scores up and with a column of them."""
    student, noise = np.random.default_rng(0).normal(size=(2, size))
    argsort, rows = seconds(partial(np.argsort, student)), np.arange(size)
    close, rough = student + 0.1 * noise, student + 0.5 * noise
    print(f"\nSearches of {size:,} rows, with their times in argsorts\n")
    print("| student | k | calls | teacher called in batches | teacher as a column |\n|---|---|---|---|---|")
    for pool in (
        *(Pool("close", student, close, k) for k in (10, 100, 500, size // 10)),
        *(Pool("rough", student, rough, k) for k in (500, size // 10)),
        *(Pool("heavily tied", student.round(), close.round(1), k) for k in (500, size // 10)),
        Pool("useless", student, noise),
    ):
        find = partial(tcpr.top_k, student=pool.student, X=rows, k=pool.k, progress=False)
        times = [seconds(partial(find, teacher), repeats=1) for teacher in (pool.teacher.take, pool.teacher)]
        cells = [pool.name, f"{pool.k:,}", f"{find(pool.teacher).calls:,}"]
        cells += [f"{time / argsort:.1f}" for time in times]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=50, help="searches of each pool")
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the timed pool; 0 skips it")
    parser.add_argument("--bargain", action="store_true", help="add a column for BARGAIN")
    args = parser.parse_args()
    calls_table(args.seeds, args.bargain)
    if args.rows:
        bookkeeping_table(args.rows)


if __name__ == "__main__":
    main()
