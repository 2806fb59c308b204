"""The flags and help of `tcpr top-k`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from tcpr_plugins.cli.flags import (
    BatchSize,
    Id,
    Labelling,
    Output,
    Pool,
    Reading,
    Scoring,
    Verify,
    command,
    flag,
)

EXAMPLES = (
    "tcpr top-k pool.csv --teacher big.txt --student small.txt --k 500 -o top.csv",
    "tcpr top-k pool.csv --teacher big.txt --student bm25 --k 500 --budget 3000 --cache big.cache --json",
)

_guarantee, _model = partial(flag, panel="Guarantee"), partial(flag, panel="Models")


@dataclass(frozen=True)
class Models:
    """The two models, and the pool's columns that they and the output take."""

    teacher: Annotated[str, flag("The expensive model: a saved one, or a column of its scores.", "FILE|COL")]
    student: Annotated[str, flag("The cheap model, likewise.", "FILE|COL")]
    id: Id = None
    keep: Annotated[list[str] | None, flag("Another column to copy to the output. Repeatable.", "COL")] = None
    features: Annotated[
        str | None, _model("For a model without feature names: its columns, in order.", "COL,COL,...")
    ] = None


@dataclass(frozen=True)
class Goal:
    """What to find, and how to pay for it. The names are those of `top_k`."""

    k: Annotated[int, flag("The number of rows to find.", "K", "--k", "-k")] = 500
    recall: Annotated[float, _guarantee("The share of the true top K that they must hold.", "SHARE")] = 0.9
    confidence: Annotated[float, _guarantee("Hold it with this probability.", "LEVEL")] = 0.95
    budget: Annotated[
        int | None, flag("The most rows for the teacher to score. Default: as many as it takes.", "N")
    ] = None
    seed: Annotated[int, _guarantee("For the sample and the order of ties.", "N")] = 0
    chosen_among: Annotated[
        int | None, _guarantee("An audit with this seed chose among N students. Default: as cached.", "N")
    ] = None
    cache: Annotated[Path | None, _model("Keep the teacher's scores for later runs and audits.", "FILE")] = (
        None
    )
    verify: Verify = 0
    batch_size: BatchSize = 256
    teacher_name: Annotated[str | None, _model("Names the teacher in the result and the cache.", "NAME")] = (
        None
    )


@command
def top_k(
    pool: Pool,
    *,
    models: Models,
    goal: Goal,
    output: Output,
    save: Annotated[Path | None, flag("Save the result, for tcpr.load.", "FILE", panel="Output")] = None,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Find an expensive model's best K rows, calling it on few of the others.

    The table has those rows, best first. Its `row` counts from 1, and `rows` in --json from 0, as in Python.

    The exit status is 1 if they are not certified.
    """
    from tcpr_plugins.cli.top_k import run

    run(pool, vars(goal), save, scoring, reading, labelling.scale(), output, **vars(models))
