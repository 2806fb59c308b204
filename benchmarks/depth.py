"""A depth for a metric on real two-stage runs, how soon the alarm sounds, and what a million rows cost.

A resample draws as many queries as there are, with replacement, so the whole set is the truth for it. The
folder that TCPR_DATA names holds two_stage/; without it, only the speed is measured.
"""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from query_speed import QUERIES, ROWS
from timing import seconds
from top_of_list import heading, row

import tcpr_plugins as tcpr

METRIC, WATCHED_DEPTH, GOOD_QUERIES, BAD_QUERIES = "nDCG@10", 46, 1_000, 300
RUNS = {
    "SciFact, TF-IDF then E5": ("scifact", "tfidf", "e5"),
    "SciFact, MiniLM then E5": ("scifact", "minilm", "e5"),
    "DL-Hard, BM25 then T5": ("dlhard", "bm25", "t5"),
}
Columns = dict[str, NDArray[Any]]


class Queries:
    """The rows of a two-stage run, from which queries are drawn."""

    def __init__(self, folder: Path, data: str, cheap: str, big: str) -> None:
        runs = [folder / f"{data}-{name}.run.gz" for name in (cheap, big)]
        frame = tcpr.read_trec(runs[0], against=folder / f"{data}.qrels.gz", reranked=runs[1])
        self.columns = {name: frame[name].to_numpy() for name in ("score", "label", "reranker", "docno")}
        self.rows = list(frame.groupby("qid").indices.values())

    def chosen(self, numbers: Any) -> Columns:
        rows = [self.rows[number] for number in numbers]
        columns = {name: column[np.concatenate(rows)] for name, column in self.columns.items()}
        return columns | {"group": np.array([*map(len, rows)])}

    def drawn(self, rng: np.random.Generator, count: int | None = None) -> Columns:
        return self.chosen(rng.integers(len(self.rows), size=count or len(self.rows)))


def for_metric(rows: Columns, **options: Any) -> tcpr.RerankDepth:
    columns = {name: rows[name] for name in ("group", "reranker", "docno")}
    return tcpr.RerankDepth.from_scores(rows["score"], rows["label"], metric=METRIC, **columns, **options)


def for_recall(*parts: Columns) -> dict[str, Any]:
    """Return the listed rows, one part after another, with the reranker's scores as the labels."""
    joined = {name: np.concatenate([part[name] for part in parts]) for name in ("score", "reranker", "group")}
    qid = np.repeat(np.arange(joined["group"].size), joined["group"])
    listed = np.isfinite(joined["score"]) & np.isfinite(joined["reranker"])
    return {"scores": joined["score"][listed], "y": joined["reranker"][listed], "qid": qid[listed]}


def depths(runs: dict[str, Queries], count: int) -> None:
    heading(
        f"Depth for {METRIC}, at confidence 0.9",
        *("data", "max_loss", "hindsight", "certified", "resamples that lose more"),
    )
    for name, queries in runs.items():
        everything = queries.chosen(range(len(queries.rows)))
        for max_loss in (0.02, 0.01):
            whole = for_metric(everything, max_loss=max_loss)
            known = name, max_loss, whole.estimated_depth
            if whole.depth is None:
                print(f"| {' | '.join(map(str, known))} | none; about {whole.queries_needed:,} queries | |")
                continue
            losses, figures = whole.to_frame().set_index("depth")["loss"], []
            for seed in range(count):
                found = for_metric(queries.drawn(np.random.default_rng(seed)), max_loss=max_loss, seed=seed)
                figures.append((found.depth, losses[found.depth] > max_loss))
            row(known, figures, ".1f", ".1%")


def alarms(good: Queries, bad: Queries, count: int) -> None:
    heading(
        f"The alarm for 90% of the top 10 at a depth of {WATCHED_DEPTH}, when TF-IDF takes MiniLM's place",
        *("good queries first", "queries until the alarm", "false alarms", "missed"),
    )
    cal = for_recall(good.chosen(range(len(good.rows))))
    certified = (tcpr.RerankDepth.from_scores(**cal, confidence=level) for level in (0.9, 0.95, 0.99, 0.999))
    found = next(each for each in certified if each.depth == WATCHED_DEPTH)
    for before in (0, GOOD_QUERIES):
        delays = []
        for rng in map(np.random.default_rng, range(count)):
            parts = [good.drawn(rng, before)] if before else []
            checked = found.evaluate(**for_recall(*parts, bad.drawn(rng, BAD_QUERIES)))
            delays.append(checked.alarm_at + 1 - before if checked.alarm else np.nan)
        late = pd.Series(delays)
        row((before,), [(late[late > 0].mean(), (late <= 0).sum(), late.isna().sum())], ".1f", ".0f", ".0f")


def speed() -> None:
    heading(
        f"{ROWS:,} rows in {QUERIES:,} queries, in lexsorts by query and score",
        *("rows", "scores", "from_scores", "evaluate"),
    )
    rng = np.random.default_rng(0)
    scores, codes = rng.normal(size=ROWS), rng.integers(QUERIES, size=ROWS)
    big = scores + 0.5 * rng.normal(size=ROWS)
    grades = np.digitize(big + 0.5 * rng.normal(size=ROWS), [1, 2, 3])
    docno = rng.permutation(ROWS).astype(str).astype(object)
    for layout, qid in {"by query": np.sort(codes), "shuffled": codes}.items():
        lexsort = seconds(partial(np.lexsort, (scores, qid)))
        for kind, digits in {"distinct": 15, "two decimals": 2, "one decimal, ties by docno": 1}.items():
            given = {"scores": scores.round(digits), "y": grades, "qid": qid, "reranker": big.round(digits)}
            given |= {"docno": docno} if digits == 1 else {}
            certify = partial(tcpr.RerankDepth.from_scores, **given, metric=METRIC)
            calls = certify, partial(certify().evaluate, **given)
            row((layout, kind), [[seconds(call) / lexsort for call in calls]], ".2f", ".2f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resamples", type=int, default=200)
    count = parser.parse_args().resamples
    if folder := os.environ.get("TCPR_DATA"):
        with tcpr.collected_warnings():
            runs = {name: Queries(Path(folder) / "two_stage", *files) for name, files in RUNS.items()}
            depths(runs, count)
            alarms(runs["SciFact, MiniLM then E5"], runs["SciFact, TF-IDF then E5"], count)
    else:
        print("TCPR_DATA is not set, so only the speed is measured.")
    speed()


if __name__ == "__main__":
    main()
