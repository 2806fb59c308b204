"""Teacher calls that `top_k` and `select` need on real and synthetic pools, and their own running time.

The folder that TCPR_DATA names holds pools/, judges/ and qm8/; without it, only the synthetic pools are run.

The yardstick is what a search would cost if it knew the least depth that holds enough of the top k, and
sampled the rest just enough to notice one miss too many. It uses hindsight, and is not a bound.

`--bargain` adds BARGAIN's recall method (`pip install bargain==0.1.3`; it calls no service here). It is told
the lowest score that passes, or the k-th best, and given the best of several budgets. The rows that it
returns count as calls, since the teacher must score them to pick k, or to drop those that fail.
"""

import argparse
import math
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from real_pools import JUDGES, QM8, read_pool
from timing import seconds

import tcpr_plugins as tcpr

RECALL, CONFIDENCE = 0.9, 0.95
POOLS = ("diamonds_student_300x20", "diamonds_student_50x5", "food_lambdamart", "diamonds_price")
SMALL_KS = (100, 10)
BARGAIN_BUDGETS = (0.04, 0.06, 0.08, 0.11, 0.15, 0.2, 0.3)  # Shares of the pool.


class Pool(NamedTuple):
    name: str
    student: NDArray[np.float64]
    teacher: NDArray[np.float64]
    k: int = 500

    @property
    def kth_score(self) -> float:
        return float(np.sort(self.teacher)[-self.k])


def real_pool(name: str) -> Pool:
    return Pool(name, *read_pool(name))


def judges() -> list[Pool]:
    return [real_pool(name) for name in JUDGES] if os.environ.get("TCPR_DATA") else []


def pools() -> Iterator[Pool]:
    if os.environ.get("TCPR_DATA"):
        yield from map(real_pool, POOLS)
        yield real_pool(QM8)._replace(k=1000)
    student, noise = np.random.default_rng(0).normal(size=(2, 30_000))
    for correlation in (0.99, 0.8):
        teacher = correlation * student + math.sqrt(1 - correlation**2) * noise
        yield Pool(f"normal, correlation {correlation}", student, teacher)


def pools_with_a_passing_score() -> Iterator[tuple[Pool, float]]:
    yield from ((pool, pool.kth_score) for pool in pools())
    yield from ((pool, JUDGES[pool.name]) for pool in judges())


def print_header(title: str, columns: list[str]) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def yardstick(pool: Pool) -> float:
    misses = round((1 - RECALL) * pool.k)
    in_student_order = pool.teacher[np.argsort(-pool.student, kind="stable")]
    top_depths = np.sort(np.argsort(-in_student_order, kind="stable")[: pool.k]) + 1
    depth = max(pool.k, int(top_depths[pool.k - misses - 1]))
    return depth + (pool.teacher.size - depth) * (1 - (1 - CONFIDENCE) ** (1 / (misses + 1)))


def bargain_calls(pool: Pool, at_least: float, seeds: int) -> float:
    """Return BARGAIN's mean calls at its best budget."""
    from BARGAIN import BARGAIN_R, Oracle, Proxy

    size, is_top = pool.teacher.size, pool.teacher >= at_least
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


def recall(pool: Pool, found: list[tcpr.TopK]) -> list[float]:
    """Return each search's share of the true top k. The student's order breaks the teacher's ties."""
    last = np.lexsort((pool.student, pool.teacher))[-pool.k]
    is_tied = (pool.teacher == pool.teacher[last]) & (pool.student >= pool.student[last])
    is_top = (pool.teacher > pool.teacher[last]) | is_tied
    return [is_top[best.rows].mean() for best in found]


def top_k_table(seeds: int, bargain: bool) -> None:
    columns = ["pool", "rows", "k", "least", "calls", "share of the rows", "over the yardstick"]
    print_header("top_k", [*columns, "mean recall", "lowest recall"] + ["BARGAIN's calls"] * bargain)
    for pool in (*pools(), *judges()):
        find = partial(tcpr.top_k, pool.teacher, pool.student, None, pool.k, progress=False)
        found = [find(recall=RECALL, confidence=CONFIDENCE, seed=seed) for seed in range(seeds)]
        calls, recalls = np.mean([best.calls for best in found]), recall(pool, found)
        counts = (pool.teacher.size, pool.k, found[0].least_calls, calls)
        cells = [pool.name, *(f"{count:,.0f}" for count in counts), f"{calls / pool.teacher.size:.0%}"]
        cells += [f"{calls / yardstick(pool):.2f}", f"{np.mean(recalls):.3f}", f"{min(recalls):.3f}"]
        if bargain:  # A judge's ties put more than k rows at the k-th score, and BARGAIN would seek them all.
            cells.append("" if pool.name in JUDGES else f"{bargain_calls(pool, pool.kth_score, seeds):,.0f}")
        print_row(*cells)


def small_k_table(seeds: int) -> None:
    print_header("The share of the rows that top_k scores", ["pool", *(f"k = {k}" for k in SMALL_KS)])
    for pool in (*pools(), *judges()):
        calls = (mean_calls(pool._replace(k=k), seeds, None) for k in SMALL_KS)
        print_row(pool.name, *(f"{count / pool.teacher.size:.0%}" for count in calls))


def mean_calls(pool: Pool, seeds: int, max_score: float | None) -> float:
    find = partial(tcpr.top_k, pool.teacher, pool.student, None, pool.k, max_score=max_score, progress=False)
    return float(
        np.mean([find(recall=RECALL, confidence=CONFIDENCE, seed=seed).calls for seed in range(seeds)])
    )


def max_score_table(seeds: int) -> None:
    """Search a language model's grades, and then teachers that are capped where few rows reach the cap."""
    if os.environ.get("TCPR_DATA"):
        print_header("top_k of gpt4o_grades", ["k", "calls", "with max_score", "the walk", "over the walk"])
        pool = real_pool("gpt4o_grades")
        depths = np.flatnonzero(pool.teacher[np.argsort(-pool.student, kind="stable")] == 3) + 1
        for k in (100, 500):
            counts = [*(mean_calls(pool._replace(k=k), seeds, top) for top in (None, 3)), depths[k - 1]]
            print_row(str(k), *(f"{count:,.0f}" for count in counts), f"{counts[1] / counts[2]:.2f}")
    shares = (0, 0.1, 0.5, 0.85, 0.89)
    title = "Calls with max_score over those without, by the number of rows that reach it"
    print_header(title, ["pool", *(f"{share:g} k" for share in shares)])
    for pool in pools():
        best_first, ratios = np.append(pool.teacher.max() + 1, np.sort(pool.teacher)[::-1]), []
        for top in best_first[[round(share * pool.k) for share in shares]]:
            capped = pool._replace(teacher=pool.teacher.clip(max=top))
            ratios.append(mean_calls(capped, seeds, top) / mean_calls(capped, seeds, None))
        print_row(pool.name, *(f"{ratio:.3f}" for ratio in ratios))


def select_table(seeds: int, bargain: bool) -> None:
    columns = [
        "pool",
        "rows",
        "matches",
        "calls",
        "standard error",
        "share of the rows",
        "mean recall",
        "searches below the recall",
    ]
    print_header("select", columns + ["BARGAIN's calls", "over BARGAIN"] * bargain)
    for pool, at_least in pools_with_a_passing_score():
        find = partial(tcpr.select, pool.teacher, pool.student, at_least=at_least, progress=False)
        found = [find(recall=RECALL, confidence=CONFIDENCE, seed=seed) for seed in range(seeds)]
        calls, matches = np.array([each.calls for each in found]), (pool.teacher >= at_least).sum()
        recalls = np.array([each.rows.size for each in found]) / matches
        counts = (pool.teacher.size, matches, calls.mean(), calls.std() / math.sqrt(seeds))
        cells = [*(f"{count:,.0f}" for count in counts), f"{calls.mean() / pool.teacher.size:.0%}"]
        cells += [f"{recalls.mean():.3f}", str(sum(recalls < RECALL))]
        if bargain:
            theirs = bargain_calls(pool, at_least, seeds)
            cells += [f"{theirs:,.0f}", f"{calls.mean() / theirs:.3f}"]
        print_row(pool.name, *cells)


def bookkeeping_table(size: int) -> None:
    """Time whole searches, with a teacher that only looks its scores up and with a column of them."""
    student, noise = np.random.default_rng(0).normal(size=(2, size))
    argsort, rows = seconds(partial(np.argsort, student)), np.arange(size)
    close, rough = student + 0.1 * noise, student + 0.5 * noise
    columns = ["student", "k", "calls", "teacher called in batches", "teacher as a column", "select"]
    print_header(f"Searches of {size:,} rows, with their times in argsorts", columns)
    for pool in (
        *(Pool("close", student, close, k) for k in (10, 100, 500, size // 10)),
        *(Pool("rough", student, rough, k) for k in (500, size // 10)),
        *(Pool("heavily tied", student.round(), close.round(1), k) for k in (500, size // 10)),
        Pool("useless", student, noise),
    ):
        find = partial(tcpr.top_k, student=pool.student, X=rows, k=pool.k, progress=False)
        times = [seconds(partial(find, teacher), repeats=1) for teacher in (pool.teacher.take, pool.teacher)]
        select = partial(tcpr.select, pool.teacher, pool.student, at_least=pool.kth_score, progress=False)
        times.append(seconds(select, repeats=1))
        ratios = (f"{time / argsort:.1f}" for time in times)
        print_row(pool.name, f"{pool.k:,}", f"{find(pool.teacher).calls:,}", *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=50, help="searches of each pool")
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the timed pool; 0 skips it")
    parser.add_argument("--bargain", action="store_true", help="add a column for BARGAIN")
    parser.add_argument(
        "--only", choices=["top_k", "small_k", "max_score", "select", "time"], help="print one table"
    )
    args = parser.parse_args()
    print(f"Means over {args.seeds} seeds, at recall {RECALL} and confidence {CONFIDENCE}")
    tables = {
        "top_k": partial(top_k_table, args.seeds, args.bargain),
        "small_k": partial(small_k_table, args.seeds),
        "max_score": partial(max_score_table, args.seeds),
        "select": partial(select_table, args.seeds, args.bargain),
        "time": partial(bookkeeping_table, args.rows),
    }
    for name, table in tables.items():
        if args.only in (None, name) and (args.rows or name != "time"):
            table()


if __name__ == "__main__":
    main()
