"""The flags and help of `tcpr intervals`."""

from pathlib import Path
from typing import Annotated

from tcpr_plugins.cli.flags import (
    Columns,
    Extras,
    Labelling,
    Output,
    Pool,
    PoolLevels,
    Reading,
    Scoring,
    command,
    flag,
)

EXAMPLES = (
    "tcpr intervals pool.csv --score score --truth label --id sku -o out.csv",
    "tcpr intervals pool.parquet --model ranker.txt --truth label -o out.parquet",
    "tcpr intervals pool.csv --score score --truth label --bands 100,1000 --shortlist 300",
)


@command
def intervals(
    pool: Pool,
    *,
    truth: Annotated[str, flag("The labels, higher being better. A blank marks a new item.", "COL")],
    score: Annotated[str | None, flag("The model's scores, higher being better.", "COL")] = None,
    model: Annotated[Path | None, flag("A saved model to score the rows with.", "FILE")] = None,
    columns: Columns,
    levels: PoolLevels,
    output: Output,
    extras: Extras,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Give each new item of a pool an interval for its true rank, 1 being the best.

    The rows that have a truth must be a random sample of the pool that the model did not train on.
    """
    from tcpr_plugins.cli.intervals import run

    run(pool, truth, score, model, columns, extras, levels, scoring, reading, labelling, output)
