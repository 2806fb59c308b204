"""`read_trec` on two runs of a million lines, against pandas' reading and merging of the same files.

Both runs list the same passages for each query, drawn from 8.8 million as in MS MARCO, each in the order of
its own scores. The jobs take turns in this process, and the quickest run of each counts.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import quickest

import tcpr_plugins as tcpr

LENGTH = 1_000


def write_runs(paths: list[Path], queries: int) -> None:
    rng = np.random.default_rng(0)
    passages = np.array([rng.choice(8_800_000, LENGTH, replace=False) for _ in range(queries)])
    cheap = rng.normal(size=passages.shape)
    for path, scores in zip(paths, (cheap, cheap + 0.5 * rng.normal(size=cheap.shape)), strict=True):
        with path.open("w") as file:
            for query, order in enumerate(np.argsort(-scores)):
                rows = enumerate(
                    zip(passages[query, order].tolist(), scores[query, order].tolist(), strict=True), 1
                )
                file.writelines(
                    f"{query} Q0 {docno} {rank} {score:.6f} tag\n" for rank, (docno, score) in rows
                )


def with_pandas(paths: list[Path]) -> pd.DataFrame:
    names, ids = ["qid", "q0", "docno", "rank", "score", "tag"], {"qid": str, "docno": str}
    run, truth = (
        pd.read_csv(path, sep=" ", names=names, usecols=[*ids, "score"], dtype=ids) for path in paths
    )
    return run.merge(truth, how="left", on=list(ids))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=1_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("cheap.run", "big.run")]
        write_runs(paths, options.queries)
        ours, theirs = quickest(
            lambda: tcpr.read_trec(*paths),
            lambda: with_pandas(paths),
            repeats=options.repeats,
            clock=time.process_time,
        )
    print(f"Two runs of {options.queries * LENGTH:,} lines, in CPU seconds")
    print(f"read_trec {ours:.2f}, pandas {theirs:.2f}, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
