"""`tcpr top-k`: an expensive model's best rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from tcpr_plugins.cli.flags import (
    Columns,
    Labelling,
    Output,
    PoolFile,
    Reading,
    Scoring,
    TeacherFlags,
    command,
    flag,
    guarantee_flag,
    output_flag,
)
from tcpr_plugins.cli.inputs.models import find_columns, read_student, read_teacher
from tcpr_plugins.cli.inputs.pool import Pool, read_pool
from tcpr_plugins.cli.messages import NotCertified, say
from tcpr_plugins.cli.output import check_outputs, deliver
from tcpr_plugins.selection.top_k import top_k as find_top_k

EXAMPLES = (
    "tcpr top-k pool.csv --teacher big.txt --student small.txt --k 500 -o top.csv",
    "tcpr top-k pool.csv --teacher big.txt --student bm25 --k 500 --budget 3000 --cache big.cache --json",
)


@dataclass(frozen=True)
class Goal:
    """What to find. The names are those of `top_k`."""

    k: Annotated[int, flag("The number of rows to find.", "K", "--k", "-k")] = 500
    recall: Annotated[float, guarantee_flag("The share of the true top K that they must hold.", "SHARE")] = (
        0.9
    )
    confidence: Annotated[float, guarantee_flag("Hold it with this probability.", "LEVEL")] = 0.95
    budget: Annotated[
        int | None, flag("The most rows for the teacher to score. Default: as many as it takes.", "N")
    ] = None
    seed: Annotated[int, guarantee_flag("For the sample and the order of ties.", "N")] = 0
    chosen_among: Annotated[
        int | None, guarantee_flag("An audit with this seed chose among N students. Default: as cached.", "N")
    ] = None


@command
def top_k(
    file: PoolFile,
    *,
    teacher: TeacherFlags,
    student: Annotated[str, flag("The cheap model, likewise.", "FILE|COL")],
    columns: Columns,
    goal: Goal,
    output: Output,
    save: Annotated[Path | None, output_flag("Save the result, for tcpr.load.", "FILE")] = None,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Find an expensive model's best K rows, calling it on few of the others.

    The table has those rows, best first. Its `row` counts from 1, and `rows` in --json from 0, as in Python.

    The exit status is 1 if they are not certified.
    """
    scale = labelling.scale()
    check_outputs(output, [file, *teacher.files(student)], {"--save": save})
    table = read_pool(file, [teacher.teacher, student, columns.id], reading)
    pool = Pool(table, {"--id": columns.id}, columns.keep)
    find_columns(pool, {"--teacher": teacher.teacher, "--student": student})
    expensive, X = read_teacher(pool, teacher.teacher, scoring, scale)
    cheap = read_student(pool, "--student", student, scoring)
    best = find_top_k(expensive, cheap, X, **vars(goal), **teacher.keywords(column=X is None))
    say("\n".join(best.summary()))
    if save is not None:
        best.save(save)
        say(f"Saved the result to {save}.")
    in_file_order = np.argsort(best.rows)
    found = pool.items(best.rows[in_file_order], {"score": best.scores[in_file_order]})
    deliver("top-k", found.take(np.argsort(in_file_order)), best.to_dict(), output)
    if not best.certified:
        raise NotCertified
