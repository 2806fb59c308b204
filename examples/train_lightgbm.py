"""Watch rank intervals narrow while LightGBM's LambdaMART learns to rank diamonds by price."""

import lightgbm
from diamonds import relevance
from training_run import LEVELS, conclude, parse_arguments, split_diamonds

from tcpr_lightgbm import RankIntervalCallback

GROUP = 50  # Training compares diamonds in random groups, so the scores order the whole pool.


def main() -> None:
    arguments = parse_arguments(__doc__)
    split = split_diamonds(arguments.quick)
    callback = RankIntervalCallback(*split.cal, *split.test, period=2, **LEVELS)
    ranker = lightgbm.LGBMRanker(
        n_estimators=60 if arguments.quick else 100,
        label_gain=list(range(31)),  # The default gains, 2**grade, care only about the highest prices.
        lambdarank_truncation_level=GROUP,
        n_jobs=1,
        verbosity=-1,
    )
    X, price = split.train
    ranker.fit(X, relevance(price), group=[GROUP] * (len(X) // GROUP), callbacks=[callback])
    conclude("LightGBM", ranker, callback, split, arguments.output)


if __name__ == "__main__":
    main()
