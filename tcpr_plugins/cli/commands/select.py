"""`tcpr select`: the rows that an expensive model passes."""

from functools import partial
from typing import Annotated

from tcpr_plugins.cli.commands.top_k import Save, Searching, Student, parse_score, search_file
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
)
from tcpr_plugins.selection.select import select as find_passing

EXAMPLES = (
    "tcpr select pool.csv --teacher big.txt --student small.txt --at-least 4 -o found.csv",
    "tcpr select pool.csv --teacher verdict --label-order no,yes --student bm25 --at-least yes --json",
)


@command
def select(
    file: PoolFile,
    *,
    teacher: TeacherFlags,
    student: Student,
    at_least: Annotated[str, flag("The threshold: the lowest teacher score that passes.", "SCORE")],
    columns: Columns,
    searching: Searching,
    output: Output,
    save: Save = None,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Find the rows that an expensive model (the teacher) scores at or above a threshold.

    A cheap model (the student) decides which rows the teacher scores first, which saves teacher calls.

    The output lists the rows, best first. Its `row` column counts from 1; `rows` in --json counts from 0.

    The exit status is 1 if the recall is not certified.
    """
    scale = labelling.scale()
    find = partial(find_passing, at_least=parse_score("--at-least", at_least, scale), **vars(searching))
    search_file("select", find, file, teacher, student, columns, output, save, scoring, reading, scale)
