"""Speed and memory, as ratios within this run. Each job starts with no envelope or constant cached."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from timing import quickest

import tcpr_plugins as tcpr

N, M, SIMULATIONS = 2_000, 8_000, 100_000
FIRST_CALL = """
import tcpr_plugins as tcpr
scores = numpy.random.default_rng(0).normal(size=10_000)
tcpr.from_scores(scores[:2000], scores[:2000], scores[2000:])
"""


def forget() -> None:
    """Empty the caches of the mathematics, as in a new process."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("tcpr_plugins.core.", "tcpr_plugins.pool.", "tcpr_plugins.plugins.envelopes")):
            for value in vars(module).values():
                if getattr(value, "__module__", None) == name and hasattr(value, "cache_clear"):
                    value.cache_clear()


def cpu_time() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


clock: Callable[[], float] = time.perf_counter


def seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    """Return the quickest of a few runs."""
    return side_by_side(job, repeats=repeats)[0]


def side_by_side(*jobs: Callable[[], Any], repeats: int = 3) -> list[float]:
    """Return each job's quickest run on empty caches."""
    return quickest(*jobs, repeats=repeats, clock=clock, prepare=forget)


def noisy_pool(size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = rng.normal(size=size)
    return truth + 0.3 * rng.normal(size=size), truth


def peak_bytes(job: Callable[[], Any]) -> int:
    """Return the most memory that the job's arrays held at once, its result included."""
    forget()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(job: str, measured: str, ratio: str = "") -> None:
    print(f"| {job} | {measured} | {ratio} |", flush=True)


def algorithm_1(runs: int) -> None:
    rng = np.random.default_rng(0)
    for _ in range(runs):
        np.sort(np.argsort(rng.random(N + M))[:N])


def envelopes(baseline_runs: int) -> None:
    baseline = seconds(lambda: algorithm_1(baseline_runs), repeats=1) * SIMULATIONS / baseline_runs
    row("baseline: Algorithm 1 in NumPy, 100,000 times", f"{baseline:.1f} s")
    exact = seconds(lambda: tcpr.envelope(N, M), repeats=20)
    row("exact envelope", f"{1000 * exact:.2f} ms", f"{baseline / exact:,.0f} times faster")

    # Shifted so that SciPy sweeps a band of about the same level.
    first, second = np.linspace(0, 1, N), np.linspace(0, 1, M) + 0.0375
    sweep = seconds(lambda: stats.ks_2samp(first, second, method="exact"))
    row("one exact `ks_2samp` sweep", f"{1000 * sweep:.1f} ms", f"{sweep / exact:,.1f} exact envelopes")

    quantile = functools.partial(tcpr.envelope, N, M, kind="quantile", simulations=SIMULATIONS)
    took, peak = seconds(quantile), peak_bytes(quantile)
    row("simulated quantile envelope", f"{took:.2f} s", f"{baseline / took:.0f} times faster")
    row("its extra memory", f"{peak / 1e6:.0f} MB")


def pools() -> None:
    scores, truth = noisy_pool(10_000_000)

    def call(size: int, n: int, **options: Any) -> Callable[[], Any]:
        return lambda: tcpr.from_scores(scores[:n], truth[:n], scores[n:size], **options)

    size, n = scores.size, 10_000
    sort, whole, value = side_by_side(lambda: np.argsort(scores), call(size, n), call(size, n, score="value"))
    row("`np.argsort`, 10 million scores", f"{sort:.2f} s")
    row("`from_scores`, 10 million items, n = 10,000", f"{whole:.2f} s", f"{whole / sort:.2f} argsorts")
    row("its peak memory", f"{peak_bytes(call(size, n)) / size:.0f} bytes an item")
    row('the same with `score="value"`', f"{value:.2f} s", f"{value / sort:.2f} argsorts")
    row("its peak memory", f"{peak_bytes(call(size, n, score='value')) / size:.0f} bytes an item")
    tenth = seconds(call(size // 10, n))
    for job, before, after in (
        ("1 to 10 million items", tenth, whole),
        ("n from 10,000 to 100,000, 10 million items", whole, seconds(call(size, 10 * n))),
        ("n from 10,000 to 100,000, 1 million items", tenth, seconds(call(size // 10, 10 * n))),
    ):
        row(job, f"{before:.2f} to {after:.2f} s", f"{after / before:.1f} times")


def evaluation() -> None:
    (scores, truth), n = noisy_pool(2_000_000), 10_000
    for job, given, labels in (
        ("`evaluate`, 2 million items", scores, truth),
        ("the same with 5 grades and float32 scores", scores.astype("f4"), np.digitize(truth, [0, 1, 2, 3])),
    ):
        result = tcpr.from_scores(given[:n], labels[:n], given[n:])
        evaluate = functools.partial(result.evaluate, labels[n:])
        sort, took = side_by_side(lambda: np.argsort(scores), evaluate, repeats=5)
        row(job, f"{took:.2f} s", f"{took / sort:.1f} argsorts")


def partly_judged_queries() -> None:
    rng = np.random.default_rng(1)
    qid = np.repeat(np.arange(1000), rng.integers(200, 1000, 1000, endpoint=True))
    (scores, truth), judged = noisy_pool(qid.size), rng.random(qid.size) < 0.2
    ids = {"qid_cal": qid[judged], "qid_test": qid[~judged]}
    call = functools.partial(tcpr.from_scores, scores[judged], truth[judged], scores[~judged], **ids)
    sort, took = side_by_side(lambda: np.lexsort((scores, qid)), call)
    job = "1,000 queries of 200 to 1,000 items, a fifth of them judged"
    row(job, f"{took:.2f} s", f"{took / sort:.1f} lexsorts")


def audit() -> None:
    from audit_speed import argsorts_a_student

    row(
        "an audit of 8 score columns, 2 million rows",
        "",
        f"{argsorts_a_student(clock):.2f} argsorts a student",
    )


def callback() -> None:
    from callback_cost import report_ratio

    row("a callback's report with test labels, 10,000 rows", "", f"{report_ratio():.2f} times the scoring")


def svmlight() -> None:
    from file_speed import svmlight_ratio

    row("a million SVMlight lines", "", f"{svmlight_ratio():.2f} times scikit-learn's loader")


def new_process() -> None:
    def run(code: str, cache: str) -> None:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", f"import numpy\n{code}"], env=environment, check=True)

    with tempfile.TemporaryDirectory() as folder:
        compiled = tempfile.mkdtemp(dir=folder)
        run(FIRST_CALL, compiled)
        numpy_alone, imported, called, first = side_by_side(
            *(functools.partial(run, code, compiled) for code in ("", "import tcpr_plugins", FIRST_CALL)),
            lambda: run(FIRST_CALL, tempfile.mkdtemp(dir=folder)),
        )
    for job, took in (("import", imported), ("import and first call", called)):
        row(f"a new process: {job}", f"{took:.2f} s", f"{took / numpy_alone:.1f} times `import numpy`")
    row("the same just after installing", f"{first:.2f} s", f"{first / called:.1f} times a later process's")


def main() -> None:
    global clock
    parts: dict[str, Callable[[], None]] = {
        "envelopes": lambda: envelopes(args.baseline_runs),
        "queries": partly_judged_queries,
        "evaluate": evaluation,
        "audit": audit,
        "pools": pools,
        "callback": callback,
        "svmlight": svmlight,
        "process": new_process,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline-runs", type=int, default=SIMULATIONS, help="run fewer, and scale up")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    args = parser.parse_args()
    if args.cpu:
        clock = cpu_time
    print("\n| job | measured | ratio |\n|---|---|---|")
    for name in args.only:
        parts[name]()


if __name__ == "__main__":
    main()
