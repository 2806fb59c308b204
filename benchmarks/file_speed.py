"""Reading files, against the libraries' own readers.

`tcpr intervals` on a 5-million-row CSV is set against Arrow's CSV reader and writer alone. Each job is a
process of its own, so that each pays for its imports. A million SVMlight lines are set against scikit-learn's
loader, in this process. The jobs take turns, and the quickest run of each counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from sklearn.datasets import load_svmlight_file
from timing import quickest

from tcpr_plugins.io.ranking.svmlight import read_svmlight

ARROW = """
import pyarrow.csv
pyarrow.csv.write_csv(pyarrow.csv.read_csv("pool.csv"), "out.csv")
"""
PANDAS = """
import pandas
pandas.read_csv("pool.csv").to_csv("out.csv", index=False)
"""
FILE_HANDLING = """
from pathlib import Path
import pyarrow as pa
from tcpr_plugins.io.tables.read import read_table
from tcpr_plugins.io.tables.write import write_table
pool = read_table(Path("pool.csv"), ["id", "score", "truth"])
truth = pool.scores(2, blanks=True)
columns = {"id": pool.labels(0), "score": pool.scores(1), "truth": pa.array(truth, from_pandas=True)}
write_table(pa.table(columns), Path("out.csv"))
"""
INTERVALS = "-m tcpr_plugins.cli intervals pool.csv --score score --truth truth --id id -o out.csv"
JOBS = {
    "Arrow alone: read, write": ["-c", ARROW],
    "tcpr: read, check, write": ["-c", FILE_HANDLING],
    "tcpr intervals, whole job": INTERVALS.split(),
    "pandas alone: read, write": ["-c", PANDAS],
}


def write_pool(path: Path, rows: int, labelled: int) -> None:
    rng = np.random.default_rng(0)
    scores = rng.normal(size=rows)
    truth = scores + 0.3 * rng.normal(size=rows)
    ids = pc.utf8_replace_slice(pa.array(np.arange(rows)).cast(pa.string()), 0, 0, "item")
    table = pa.table(
        {"id": ids, "score": scores, "truth": pa.array(truth, mask=rng.permutation(rows) >= labelled)}
    )
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """Return the wall time and the CPU time of one process."""
    start, before = time.perf_counter(), os.times()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    wall, after = time.perf_counter() - start, os.times()
    return wall, after.children_user + after.children_system - before.children_user - before.children_system


def write_svmlight(path: Path, lines: int, features: int) -> None:
    """Write queries of 20 items as LETOR does, with six decimals. The features recur every 10,000 lines."""
    rows = np.random.default_rng(0).random((10_000, features))
    pairs = [" ".join(f"{index}:{value:.6f}" for index, value in enumerate(row, 1)) for row in rows.tolist()]
    with path.open("w") as file:
        file.writelines(f"{line % 3} qid:{line // 20} {pairs[line % len(pairs)]}\n" for line in range(lines))


def svmlight_ratio(lines: int = 1_000_000, features: int = 20, repeats: int = 2) -> float:
    """Return our reader's CPU time over that of scikit-learn's loader, which is spared the query ids."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "train.txt")
        write_svmlight(path, lines, features)
        ours, theirs = quickest(
            lambda: read_svmlight(path),
            lambda: load_svmlight_file(path),
            repeats=repeats,
            clock=time.process_time,
        )
    return ours / theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--labelled", type=int, default=2_000)
    parser.add_argument("--lines", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_pool(Path(folder, "pool.csv"), options.rows, options.labelled)
        runs = [[measure(arguments, folder) for arguments in JOBS.values()] for _ in range(options.repeats)]
    best = np.min(runs, axis=0)
    print(f"{options.rows:,} rows, {options.labelled:,} of them labelled; ratios are to Arrow alone")
    print(f"{'job':<28}{'wall s':>8}{'ratio':>7}{'CPU s':>8}{'ratio':>7}")
    for name, (wall, cpu) in zip(JOBS, best, strict=True):
        print(f"{name:<28}{wall:>8.2f}{wall / best[0, 0]:>7.2f}{cpu:>8.2f}{cpu / best[0, 1]:>7.2f}")
    for features in (3, 20, 46):
        ratio = svmlight_ratio(options.lines, features, options.repeats)
        print(
            f"{options.lines:,} SVMlight lines of {features} features: {ratio:.2f} of scikit-learn's CPU time"
        )


if __name__ == "__main__":
    main()
