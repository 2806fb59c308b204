"""`tcpr top-k`: an expensive model's best rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np

from tcpr_plugins.base.checks import check_number
from tcpr_plugins.base.errors import InputError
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
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.selection.result import Found
from tcpr_plugins.selection.top_k import top_k as find_top_k

EXAMPLES = (
    "tcpr top-k pool.csv --teacher big.txt --student small.txt --k 500 -o top.csv",
    "tcpr top-k pool.csv --teacher big.txt --student bm25 --k 500 --budget 3000 --cache big.cache --json",
    "tcpr top-k pool.csv --teacher grade --student cheap --k 100 --max-score 5",
)

Student = Annotated[str, flag("The cheap model: a model file, or a column of its scores.", "FILE|COL")]
Save = Annotated[Path | None, output_flag("Save the result, for tcpr_plugins.load.", "FILE")]


@dataclass(frozen=True)
class Searching:
    """The options of any search, under their names in Python."""

    recall: Annotated[float, guarantee_flag("The share of the wanted rows to find.", "SHARE")] = 0.9
    confidence: Annotated[
        float, guarantee_flag("The probability that the recall guarantee holds.", "LEVEL")
    ] = 0.95
    budget: Annotated[
        int | None, flag("The most rows for the teacher to score. Default: as many as it takes.", "N")
    ] = None
    seed: Annotated[int, guarantee_flag("The random seed for the sample and for breaking ties.", "N")] = 0
    chosen_among: Annotated[
        int | None,
        guarantee_flag(
            "If an audit with this seed picked the student from N candidates, give N. Default: the number "
            "audited on the cache, or 1.",
            "N",
        ),
    ] = None


@command
def top_k(
    file: PoolFile,
    *,
    teacher: TeacherFlags,
    student: Student,
    columns: Columns,
    k: Annotated[int, flag("The number of rows to find.", "K", "--k", "-k")] = 500,
    max_score: Annotated[
        str | None, flag("The highest score that the teacher can give, such as a top grade.", "SCORE")
    ] = None,
    searching: Searching,
    output: Output,
    save: Save = None,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Find the K best rows of an expensive model (the teacher) without scoring every row.

    A cheap model (the student) decides which rows the teacher scores first, which saves teacher calls.

    The output lists the rows, best first. Its `row` column counts from 1; `rows` in --json counts from 0.

    The exit status is 1 if the recall is not certified.
    """
    scale = labelling.scale()
    highest = None if max_score is None else parse_score("--max-score", max_score, scale)
    find = partial(find_top_k, k=k, max_score=highest, **vars(searching))
    search_file("top-k", find, file, teacher, student, columns, output, save, scoring, reading, scale)


def parse_score(name: str, text: str, scale: LabelScale) -> float:
    """Read a teacher's score from a flag: a number, or with --label-order one of those labels."""
    if scale.order:
        grades = {label.casefold(): float(grade) for grade, label in enumerate(scale.order)}
        if (grade := grades.get(text.strip().casefold())) is None:
            raise InputError(f"{name} must be one of --label-order {','.join(scale.order)}, not {text!r}.")
        return grade
    try:
        return check_number(name, float(text))
    except ValueError:
        raise InputError(
            f"{name} must be a finite number, not {text!r}. If the teacher's scores are words, list them "
            "with --label-order."
        ) from None


def search_file(
    name: str,
    find: Callable[..., Found],
    file: Path,
    teacher: TeacherFlags,
    student: str,
    columns: Columns,
    output: Output,
    save: Path | None,
    scoring: Scoring,
    reading: Reading,
    scale: LabelScale,
) -> None:
    """Run the command `name`: read the pool, search it with `find`, and deliver the rows."""
    check_outputs(output, [file, *teacher.files(student)], {"--save": save})
    table = read_pool(file, [teacher.teacher, student, columns.id], reading)
    pool = Pool(table, {"--id": columns.id}, columns.keep)
    find_columns(pool, {"--teacher": teacher.teacher, "--student": student})
    expensive, X = read_teacher(pool, teacher.teacher, scoring, scale)
    cheap = read_student(pool, "--student", student, scoring)
    best = find(expensive, cheap, X, **teacher.keywords(column=X is None))
    say("\n".join(best.summary()))
    if save is not None:
        best.save(save)
        say(f"Saved the result to {save}.")
    in_file_order = np.argsort(best.rows)
    found = pool.items(best.rows[in_file_order], {"score": best.scores[in_file_order]})
    deliver(name, found.take(np.argsort(in_file_order)), best.to_dict(), output)
    if not best.certified:
        raise NotCertified
