"""The flags and help of `tcpr sample`."""

from pathlib import Path
from typing import Annotated

from tcpr_plugins.cli.flags import (
    Id,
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
    "tcpr sample pool.csv --budget 3000 --labels to_label.csv -o more.csv",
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
    labels: Annotated[
        Path | None, flag("An earlier, smaller sample. The scores filled in there are carried over.", "FILE")
    ] = None,
    id: Id = None,
    qid: Qid = None,
    seed: Seed = 0,
    output: Output,
    reading: Reading,
) -> None:
    """Draw the rows for a teacher that runs elsewhere to score."""
    from tcpr_plugins.cli.sample import run

    run(pool, budget, teacher, labels, id, qid, seed, reading, output)
