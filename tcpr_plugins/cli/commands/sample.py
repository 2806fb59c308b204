"""The flags and help of `tcpr sample`."""

from typing import Annotated

from tcpr_plugins.cli.flags import (
    Output,
    Pool,
    Qid,
    Reading,
    Seed,
    command,
    flag,
)

EXAMPLES = (
    "tcpr sample pool.csv --budget 2000 -o to_label.csv",
    "tcpr audit pool.csv --labels to_label.csv --teacher teacher --student small.txt",
)


@command
def sample(
    pool: Pool,
    *,
    budget: Annotated[int, flag("The rows to draw. With --qid, whole queries within that many.", "N")] = 2000,
    teacher: Annotated[
        str, flag("The name of the empty column for the teacher's scores.", "COL")
    ] = "teacher",
    qid: Qid = None,
    seed: Seed = 0,
    output: Output,
    reading: Reading,
) -> None:
    """Draw the rows for a teacher that runs elsewhere to score."""
    from tcpr_plugins.cli.sample import run

    run(pool, budget, teacher, qid, seed, reading, output)
