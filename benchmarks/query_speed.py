"""The cost of intervals within new queries, beyond scoring: for one query, and for a million rows."""

from functools import partial
from typing import Any

import numpy as np
from timing import seconds

import tcpr_plugins as tcpr

ROWS, QUERIES = 1_000_000, 10_000
SETTINGS: dict[str, dict[str, Any]] = {
    "rank": {},
    "value": {"score": "value"},
    "rank, confidence": {"confidence": 0.9},
    "rank, bands": {"bands": (0.02, 0.1)},
    "rank, auto": {"bands": "auto"},
    "rank, relevant": {"relevant": 1},
}


def given_scores(X: Any) -> Any:
    """A model that costs nothing."""
    return X


def main() -> None:
    rng = np.random.default_rng(0)
    scores = rng.normal(size=ROWS)
    labels = np.digitize(scores + rng.normal(size=ROWS), [0, 1, 2, 3])
    codes = rng.integers(QUERIES, size=ROWS)

    print(f"{'one query of 100 items':<28}{'predict, ms':>12}")
    for name, options in SETTINGS.items():
        calibrated = tcpr.calibrate_queries(given_scores, scores, labels, qid=codes, **options)
        one = partial(calibrated.predict, scores[:100], qid=np.zeros(100, np.int64))
        print(f"{name:<28}{1000 * seconds(one, 1000):>12.3f}")

    print(f"\n{ROWS:,} rows in {QUERIES:,} queries, as multiples of one lexsort by query and score")
    print(f"{'ids':<18}{'options':<18}{'lexsort, s':>11}{'calibrate':>11}{'predict':>9}")
    names = np.array([f"query {code}" for code in range(QUERIES)], object)
    layouts = {"integer, sorted": np.sort(codes), "integer, shuffled": codes, "text, shuffled": names[codes]}
    for layout, qid in layouts.items():
        is_text = qid.dtype == object
        lexsort = seconds(partial(np.lexsort, (scores, codes if is_text else qid)))
        for name, options in list(SETTINGS.items())[: 1 if is_text else None]:
            calibrate = partial(tcpr.calibrate_queries, given_scores, scores, labels, qid=qid, **options)
            predict = partial(calibrate().predict, scores, qid=qid)
            ratios = seconds(calibrate) / lexsort, seconds(predict) / lexsort
            print(f"{layout:<18}{name:<18}{lexsort:>11.3f}{ratios[0]:>11.2f}{ratios[1]:>9.2f}")


if __name__ == "__main__":
    main()
