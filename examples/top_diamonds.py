"""Find the 500 diamonds that a large model scores highest, without running it on every diamond."""

import lightgbm
import numpy as np
from diamonds import load_diamonds

import tcpr_plugins as tcpr

K, TRAINING_ROWS = 500, 10_000


def main() -> None:
    X, price = load_diamonds()
    known, pool = X.iloc[:TRAINING_ROWS], X.iloc[TRAINING_ROWS:]
    teacher = lightgbm.LGBMRegressor(n_estimators=400, verbose=-1).fit(known, np.log(price[:TRAINING_ROWS]))
    student = lightgbm.LGBMRegressor(n_estimators=80, learning_rate=0.2, verbose=-1)
    student.fit(known, teacher.predict(known))

    print(
        f"\nWhich {K} of {len(pool):,} diamonds does a large model (the teacher) score highest?\n"
        "A model a fifth of its size (the student) says where to look. Each diamond that the teacher\n"
        "scores counts as one call.\n",
        flush=True,
    )
    best = tcpr.top_k(teacher, student, pool, K, recall=0.9, confidence=0.95)
    saved = len(pool) - best.calls
    print(
        f"It took {best.calls:,} calls instead of {len(pool):,}: {saved:,} saved ({saved / len(pool):.0%})."
    )
    print(f"With 95% confidence, the {K} found include at least 90% of the teacher's true top {K}.")

    # Only a demonstration can afford this check.
    every_score = teacher.predict(pool)
    found = int((every_score[best.rows] >= np.sort(every_score)[-K]).sum())
    print(f"To check, we ran the teacher on every diamond. The search found {found} of its top {K},")
    print(f"a share (the recall) of {found / K:.1%}.")


if __name__ == "__main__":
    main()
