"""Can a small LambdaMART (a student) replace one with 400 trees and 20 leaves (the teacher)?

The teacher scores 2,000 rows. To check the guarantees, we then run it on every row, which a real audit never
does. The data is diamonds, and also anime ratings if TCPR_DATA names a folder that holds anime/.

    python examples/distillation_audit.py [--quick] [--output output]
"""

import argparse
import os
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import lightgbm as lgb
import numpy as np
import pandas as pd
from anime import load_anime
from diamonds import load_diamonds, relevance
from matplotlib.figure import Figure
from numpy.typing import NDArray

import tcpr_plugins as tcpr

TEACHER_TREES, TEACHER_LEAVES = 400, 20
BUDGET, ALPHA, CONFIDENCE, TOLERANCE = 2000, 0.1, 0.95, 0.05
TOP_SHARE, RECALL = 0.05, 0.9
CERTIFIED = "#A6CEE3"
COLOURS = {"rank": "#0072B2", "value": "#D55E00"}
METRICS = {
    "fcp": "Share of intervals that miss",
    "relative_length": "Mean interval, as a share of the list",
    "oracle_ratio": "Mean interval, relative to the oracle's",
}


class Task(NamedTuple):
    """Queries to train on, and a pool that shares no row with them."""

    name: str
    rows: pd.DataFrame
    grades: NDArray[np.int64]
    group: NDArray[np.int64]
    pool: pd.DataFrame


def tasks(quick: bool) -> Iterator[Task]:
    X, price = load_diamonds()
    train, pool = (5000, 10_000) if quick else (20_000, len(X) - 20_000)
    yield Task("diamonds", X[:train], relevance(price[:train]), np.full(train // 100, 100), X[-pool:])
    if folder := os.environ.get("TCPR_DATA"):
        yield Task("anime", *load_anime(Path(folder) / "anime", training_users=100 if quick else 1000))


def train(task: Task, quick: bool) -> tuple[lgb.Booster, dict[str, tcpr.ValueAlgorithm]]:
    """Return the teacher and the students. Smaller models use the first trees of a larger one."""
    tree_counts, leaf_counts = ((50, 300), (5, 20)) if quick else ((50, 100, 200, 300), (5, 10, 15, 20))
    data = lgb.Dataset(task.rows, task.grades, group=task.group, params={"verbose": -1})
    settings = {
        "objective": "lambdarank",
        # The whole list matters here, so gains are linear and pairs come from every part of it.
        "label_gain": list(range(31)),
        "lambdarank_truncation_level": 100,
        "deterministic": True,
        "force_row_wise": True,
        "verbose": -1,
    }
    runs = {}
    for leaves in leaf_counts:
        rounds = TEACHER_TREES if leaves == TEACHER_LEAVES else max(tree_counts)
        runs[leaves] = lgb.train({**settings, "num_leaves": leaves}, data, rounds)
    students = {
        f"{trees} trees, {leaves} leaves": tcpr.value_algorithm(runs[leaves], iterations=trees)
        for trees, leaves in product(tree_counts, leaf_counts)
    }
    return runs[TEACHER_LEAVES], students


def check(audit: tcpr.Audit, truth: NDArray[np.float64]) -> list[dict[str, Any]]:
    """Measure each student against the teacher's scores for the rows that it had not scored."""
    records = []
    for name, student in audit.items():
        measured, options = student.intervals.evaluate(truth), student.intervals.options
        errors = student.rank_errors(truth)
        beyond = float(np.mean(errors > student.max_rank_error))
        records.append(
            {
                "student": name,
                "method": options.method,
                "score": options.score,
                "verdict": student.verdict,
                "certified": student.max_rank_error,
                "estimated": student.estimated_rank_error,
                "true": float(np.quantile(errors, 1 - ALPHA)),
                "beyond": beyond,
                **{metric: measured[metric] for metric in (*METRICS, "rank_error")},
                "held": beyond <= ALPHA and measured.fcp <= ALPHA,
            }
        )
    return records


def true_top_ranks(scores: NDArray[np.float64], truth: NDArray[np.float64], k: int) -> NDArray[np.int64]:
    """Return the student's ranks for the teacher's top k, each at the end of the student's ties."""
    top = np.lexsort((-scores, -truth))[:k]
    return np.searchsorted(np.sort(-scores), -scores[top], side="right")


def guarantees_hold(student: tcpr.StudentAudit, rest: NDArray[np.float64], top: NDArray[np.int64]) -> bool:
    """Check the certified rank error and depth against the teacher's scores for every row."""
    within_error = np.mean(student.rank_errors(rest) <= student.max_rank_error)
    within_depth = np.mean(top <= (student.depth or np.inf))
    return bool(within_error >= 1 - ALPHA and within_depth >= RECALL)


def plot_students(
    audit: tcpr.Audit, rest: NDArray[np.float64], tops: dict[str, NDArray[np.int64]], title: str
) -> Figure:
    """Draw a line for each student: its rank error, and where it puts the teacher's best rows."""
    terms, lines = audit.terms, np.arange(len(audit))
    figure = Figure(figsize=(13, 2.2 + 0.4 * len(audit)), layout="constrained")
    errors, top = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
    real = [np.quantile(student.rank_errors(rest), 1 - ALPHA) for student in audit.values()]
    errors.barh(
        lines, [student.max_rank_error for student in audit.values()], color=CERTIFIED, label="certified"
    )
    errors.plot(
        real, lines, "o", color="black", markersize=4, label="true, from running the teacher on every row"
    )
    errors.axvline(terms.tolerance, color="grey", linestyle="--", label="limit for passing")
    errors.set_yticks(lines, [f"{name}: {student.verdict}" for name, student in audit.items()])
    errors.set(title="The whole list", xlabel=f"Rank error that {1 - ALPHA:.0%} of the rows stay within")
    errors.invert_yaxis()

    top.barh(lines, [(student.depth or 1) - 1 for student in audit.values()], left=1, color=CERTIFIED)
    for line, ranks in enumerate(tops.values()):
        top.scatter(ranks, line + np.linspace(-0.3, 0.3, ranks.size), s=2, color="black", linewidths=0)
    top.axvline(terms.max_depth, color="grey", linestyle="--")
    top.set(
        title=f"The teacher's top {terms.top_k:,}: one dot each, best at the top",
        xlabel=f"Rank in the student's list. The bar is certified to hold {RECALL:.0%} of the dots.",
        xscale="log",
        xlim=(1, terms.size),
    )
    for ax in (errors, top):
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(title)
    return figure


def plot_as_in_paper(checks: pd.DataFrame, title: str) -> Figure:
    """Draw the paper's three panels. Each student is a column of four points, and is named above it."""
    figure = Figure(figsize=(13, 5), layout="constrained")
    axes = figure.subplots(1, len(METRICS))
    places = checks.groupby("student")["rank_error"].mean()
    short_names = [name.replace(" trees, ", "x").removesuffix(" leaves") for name in places.index]
    for ax, (metric, label) in zip(axes, METRICS.items(), strict=True):
        for (method, score), part in checks.groupby(["method", "score"]):
            colour, marker = COLOURS[score], "o" if score == "rank" else "^"
            style = {"edgecolor": colour, "facecolor": colour if method == "adaptive" else "none"}
            ax.scatter(
                part["rank_error"], part[metric], marker=marker, label=f"{method}, by {score}", **style
            )
        ax.margins(0.15)
        ax.set(xlabel="Mean rank error of the student", ylabel=label, xlim=(0, None), ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
        ax.secondary_xaxis("top").set_xticks(places, short_names, rotation=90, fontsize=7)
    axes[0].axhline(ALPHA, color="grey", linestyle="--", label="allowed share of misses")
    axes[0].set_ylim(-0.003, 1.15 * max(ALPHA, checks["fcp"].max()))
    axes[2].axhline(1, color="grey", linestyle=":")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"{title}. Students are named by trees x leaves.")
    return figure


def run(task: Task, quick: bool, output: Path) -> bool:
    """Audit one task, write its files, and return whether every guarantee held."""
    print(f"\nCan a small model (a student) replace a big one (the teacher) on {task.name}?\n", flush=True)
    teacher, students = train(task, quick)
    name = f"LambdaMART of {TEACHER_TREES} trees and {TEACHER_LEAVES} leaves"
    calibrator = tcpr.DistillationCalibrator(teacher, task.pool, budget=BUDGET, teacher_name=name)
    k = round(TOP_SHARE * len(task.pool))
    audit = calibrator.audit(students, ALPHA, CONFIDENCE, TOLERANCE, top_k=k, recall=RECALL)
    print(audit)

    truth = tcpr.value_algorithm(teacher)(task.pool)
    rest = truth[calibrator.unsampled]
    tops = {name: true_top_ranks(student(task.pool), truth, k) for name, student in students.items()}
    held = [guarantees_hold(student, rest, tops[name]) for name, student in audit.items()]
    print(
        f"\nTo check, we ran the teacher on every row. Both guarantees held for {sum(held)} of the "
        f"{len(held)} students."
    )

    # The paper's comparison takes four more audits, and no more calls to the teacher.
    variants = [
        calibrator.audit(students, ALPHA, CONFIDENCE, TOLERANCE, method=method, score=score)
        for method, score in product(("adaptive", "paper"), ("rank", "value"))
    ]
    checks = pd.DataFrame([record for variant in variants for record in check(variant, rest)])
    if not checks["held"].all():
        print(f"With the paper's four methods, only {checks['held'].sum()} of {len(checks)} guarantees held.")

    stem, title = (
        output / f"audit_{task.name}",
        f"{task.name}: {len(task.pool):,} rows, {BUDGET:,} teacher calls",
    )
    checks.to_csv(f"{stem}.csv", index=False)
    plot_students(audit, rest, tops, title).savefig(f"{stem}.png", dpi=130)
    plot_as_in_paper(checks, title).savefig(f"{stem}_paper.png", dpi=130)
    print(f"Wrote {audit.to_html(f'{stem}.html')}, with plots and a table beside it.")
    return bool(all(held) and checks["held"].all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="four students, trained on fewer rows")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    held = [run(task, arguments.quick, arguments.output) for task in tasks(arguments.quick)]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
