"""The top of a list on real data: rerank depths, bands in ranks, relevant items, and the depth's speed.

Figures are means over random splits, in which two thirds of the queries calibrate. The folder that TCPR_DATA
names holds two_stage/, trec_dl/, robust04/, mq2008/ and pools/; without it, only the speed is measured.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from query_speed import QUERIES, ROWS
from real_pools import read_pool
from timing import seconds

import tcpr_plugins as tcpr

K, RECALL, POOL_SAMPLE, POOL_TOP = 10, 0.9, 2_000, 0.02
TREC_DL = "TREC DL, monoT5 base then 3B"
RUNS = {  # The folder, and the pairs of cheap and expensive runs in it.
    "DL-Hard, BM25 then T5": ("two_stage", [("dlhard-bm25.run", "dlhard-t5.run")]),
    "SciFact, TF-IDF then E5": ("two_stage", [("scifact-tfidf.run", "scifact-e5.run")]),
    "SciFact, MiniLM then E5": ("two_stage", [("scifact-minilm.run", "scifact-e5.run")]),
    "Robust04, TK then BERT": ("robust04", [("tk_rb04_reinfo.trec", "bert_rb04_reinfo.trec")]),
    TREC_DL: ("trec_dl", [(f"dl{year}-monot5-base.run", f"dl{year}-monot5-3b.run") for year in (19, 20)]),
}


class Queries(NamedTuple):
    """Scored and labelled rows, with their queries numbered from 0."""

    scores: NDArray[np.float64]
    y: NDArray[np.float64]
    qid: NDArray[np.int64]


def read_runs(data: Path, name: str) -> Queries:
    folder, pairs = RUNS[name]
    frame = pd.concat(tcpr.read_trec(*(data / folder / f"{run}.gz" for run in pair)) for pair in pairs)
    return Queries(frame["score"].to_numpy(), frame["label"].to_numpy(), pd.factorize(frame["qid"])[0])


def scored_mq2008(data: Path) -> Queries:
    """Train LightGBM's ranker on half of the queries, and score the others."""
    from query_coverage import fit, read_queries

    rows = read_queries(data, "mq2008")
    train, rest = (type(rows)(*(column[rows.qid % 2 == half] for column in rows)) for half in (0, 1))
    return Queries(fit("LightGBM", train, 100).predict(rest.X), rest.y, rest.qid // 2)


def splits(queries: Queries, count: int) -> Iterator[tuple[int, Queries, Queries]]:
    """Yield a seed, the calibration queries and the others."""
    total = queries.qid.max() + 1
    for seed in range(count):
        calibrates = (np.random.default_rng(seed).permutation(total) < round(2 * total / 3))[queries.qid]
        cal, new = (Queries(*(column[rows] for column in queries)) for rows in (calibrates, ~calibrates))
        yield seed, cal, new


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(names: Sequence[object], figures: Any, *formats: str) -> None:
    means = (format(mean, spec) for mean, spec in zip(np.mean(figures, axis=0), formats, strict=True))
    print(f"| {' | '.join([*map(str, names), *means])} |", flush=True)


def depths(runs: dict[str, Queries], count: int) -> None:
    heading(
        f"Depth for a recall of {RECALL} of the expensive model's top {K}",
        *(
            "data",
            "queries",
            "confidence",
            "list",
            "depth",
            "held-out recall",
            "splits that reach it on all queries",
        ),
    )
    for name, queries in runs.items():
        for confidence in (None, 0.9):
            figures = []
            for seed, cal, new in splits(queries, count):
                found = tcpr.RerankDepth.from_scores(
                    cal.scores, cal.y, qid=cal.qid, k=K, recall=RECALL, confidence=confidence, seed=seed
                )
                held_out, whole = (found.evaluate(*part[:2], qid=part.qid).recall for part in (new, queries))
                figures.append((found.list_size, found.depth, held_out, whole >= RECALL))
            row((name, queries.qid.max() + 1, confidence), figures, ".0f", ".1f", ".3f", ".0%")


def intervals(cal: Queries, new: Queries, **options: Any) -> tcpr.QueryIntervals:
    with tcpr.collected_warnings():
        calibrator = tcpr.QueryCalibrator.from_scores(cal.scores, cal.y, qid=cal.qid, **options)
    return calibrator.predict_from_scores(new.scores, qid=new.qid)


def top_figures(result: Any, labels: NDArray[np.float64], cut: int) -> tuple[float, ...]:
    """Return the length and the FCP of the predicted top `cut`, then of the whole list."""
    lengths, measured = result.upper - result.lower + 1, result.evaluate(labels, slices=[cut])
    return lengths[result.predicted_rank <= cut].mean(), measured.slices[0].fcp, lengths.mean(), measured.fcp


def bands(queries: Queries, count: int) -> None:
    heading(
        "Interval length in ranks, at alpha 0.1",
        *("data", "top", "bands", "top: length", "top: FCP", "whole list: length", "whole list: FCP"),
    )
    formats = (".1f", ".3f") * 2
    for cuts in (None, (K,), "auto"):
        figures = [
            top_figures(intervals(cal, new, bands=cuts, seed=seed), new.y, K)
            for seed, cal, new in splits(queries, count)
        ]
        row((TREC_DL, f"top {K}", cuts), figures, *formats)
    scores, truth = read_pool("food_lambdamart")
    top = round(POOL_TOP * scores.size)
    for cuts in (None, (top,), "auto"):
        figures = []
        for seed in range(count):
            known, rest = np.split(np.random.default_rng(seed).permutation(scores.size), [POOL_SAMPLE])
            result = tcpr.from_scores(scores[known], truth[known], scores[rest], bands=cuts, seed=seed)
            figures.append(top_figures(result, truth[rest], top))
        row((f"food_lambdamart, n = {POOL_SAMPLE:,}", f"top {POOL_TOP:.0%}", cuts), figures, *formats)


def relevant_items(queries: Queries, count: int) -> None:
    heading(
        "Share missed on mq2008, at alpha 0.1",
        *("relevant", "FCP promised", "grade 0", "grade 1", "grade 2", "relative length"),
    )
    for relevant in (None, 1):
        figures = []
        for seed, cal, new in splits(queries, count):
            measured = intervals(cal, new, relevant=relevant, seed=seed).evaluate(new.y)
            figures.append((measured.fcp, *measured.by_label.values(), measured.relative_length))
        row((relevant,), figures, *[".3f"] * 5)


def speed() -> None:
    heading(
        f"{ROWS:,} rows in {QUERIES:,} queries, in lexsorts by query and score",
        *("rows", "labels", "confidence", "from_scores", "keep", "evaluate"),
    )
    rng = np.random.default_rng(0)
    scores, codes = rng.normal(size=ROWS), rng.integers(QUERIES, size=ROWS)
    teacher = scores + rng.normal(size=ROWS)
    for layout, qid in {"by query": np.sort(codes), "shuffled": codes}.items():
        lexsort = seconds(partial(np.lexsort, (scores, qid)))
        for kind, y in {"scores": teacher, "grades": np.digitize(teacher, [0, 1, 2])}.items():
            for confidence in (None, 0.9):
                certify = partial(tcpr.RerankDepth.from_scores, scores, y, qid=qid, confidence=confidence)
                found = certify()
                calls = (
                    certify,
                    partial(found.keep, scores, qid=qid),
                    partial(found.evaluate, scores, y, qid=qid),
                )
                row((layout, kind, confidence), [[seconds(call) / lexsort for call in calls]], *[".2f"] * 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=100)
    count = parser.parse_args().splits
    if folder := os.environ.get("TCPR_DATA"):
        data = Path(folder)
        with tcpr.collected_warnings():  # Some runs were cut short, which every split would warn of.
            runs = {name: read_runs(data, name) for name in RUNS}
            depths(runs, count)
        bands(runs[TREC_DL], count)
        relevant_items(scored_mq2008(data), count)
    else:
        print("TCPR_DATA is not set, so only the speed is measured.")
    speed()


if __name__ == "__main__":
    main()
