"""`tcpr audit`: cheap models against an expensive one."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyarrow as pa

from tcpr_plugins.audit.calibrator import DistillationCalibrator
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.cli.flags import (
    Columns,
    Labelling,
    Output,
    PoolFile,
    PoolLevels,
    Qid,
    Reading,
    Scoring,
    TeacherFlags,
    Tolerance,
    command,
    flag,
    given,
    output_flag,
    parse_tolerance,
)
from tcpr_plugins.cli.inputs.models import find_columns, read_student, read_teacher
from tcpr_plugins.cli.inputs.pool import Pool, read_pool
from tcpr_plugins.cli.inputs.sample_file import check_drawn, labelled_column, read_labels
from tcpr_plugins.cli.messages import NotCertified, say
from tcpr_plugins.cli.output import check_outputs, deliver, interval_columns, write_file
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.io.tables.write import output_format
from tcpr_plugins.options import check_options
from tcpr_plugins.teacher.checks import check_cache_use
from tcpr_plugins.teacher.sampling import sample_positions

EXAMPLES = (
    "tcpr audit pool.csv --teacher big.txt --student small.txt --report audit.html",
    "tcpr audit pool.csv --teacher big.txt --student small.txt --top-k 500 --max-depth 1500",
    "tcpr audit pool.csv --teacher llm --student v1=old.json --student v2=new.json --json",
)
_DEFAULT_BUDGET = 2000


@dataclass(frozen=True)
class AuditFlags:
    """Who is audited, on what terms, and what is kept."""

    student: Annotated[
        list[str],
        flag(
            "A cheap model: a model file, or a column of its scores. To name it, write NAME=FILE or "
            "NAME=COL. Repeatable.",
            "FILE|COL",
        ),
    ]
    tolerance: Tolerance = "0.02"
    top_k: Annotated[
        int | None,
        flag(
            "Also certify a depth: how many of a student's first rows to pass on to find the teacher's top "
            "K.",
            "K",
        ),
    ] = None
    recall: Annotated[
        float | None, flag("With --top-k: the share of the top K to find. Default: 0.9.", "SHARE")
    ] = None
    max_depth: Annotated[
        int | None, flag("With --top-k: a student fails if it needs a depth above N. Default: twice K.", "N")
    ] = None
    budget: Annotated[
        int | None,
        flag(
            "How many rows the teacher scores. Default: 2000, or the rows that are filled in if its column "
            "is partly blank.",
            "N",
        ),
    ] = None
    labels: Annotated[
        Path | None, flag("The output of `tcpr sample`, with the teacher's column filled in.", "FILE")
    ] = None
    cost: Annotated[
        list[str] | None,
        flag("A student's cost, as in small=0.2. Default: its scoring time. Repeatable.", "NAME=COST"),
    ] = None
    report: Annotated[Path | None, output_flag("Write the report as one HTML page.", "FILE")] = None
    intervals: Annotated[Path | None, output_flag("Write each student's intervals as a table.", "FILE")] = (
        None
    )


@command
def audit(
    file: PoolFile,
    *,
    teacher: TeacherFlags,
    asked: AuditFlags,
    columns: Columns,
    qid: Qid = None,
    levels: PoolLevels,
    output: Output,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Check whether cheap models (students) rank a pool like an expensive one (the teacher).

    The output has a row for each student. The exit status is 1 if any student is not certified.
    """
    options = levels.keywords()
    check_options(**options)
    options |= given(top_k=asked.top_k, recall=asked.recall, max_depth=asked.max_depth)
    options |= {"tolerance": parse_tolerance(asked.tolerance), "costs": _costs(asked.cost)}
    scale = labelling.scale(levels.y_is_rank)
    named = [*asked.student, *(text.partition("=")[2] for text in asked.student)]
    others = {"--report": asked.report, "--intervals": asked.intervals}
    check_outputs(output, [file, asked.labels, *teacher.files(*named)], others)
    if asked.intervals is not None:
        output_format(asked.intervals)

    table = read_pool(file, [teacher.teacher, *named, columns.id, qid], reading)
    sources = _student_sources(asked.student, table)
    pool = Pool(table, {"--id": columns.id, "--qid": qid}, columns.keep)
    if asked.labels is None or table.find(teacher.teacher) is not None:
        find_columns(pool, {"--teacher": teacher.teacher})
    find_columns(pool, {f"--student {name}": source for name, source in sources.items()})
    students = {
        name: read_student(pool, f"--student {name}", text, scoring) for name, text in sources.items()
    }
    shared: dict[str, Any] = {"seed": levels.seed, "qid": pool.queries()}
    if asked.labels is None and "--teacher" not in pool.roles:
        model, X = read_teacher(pool, teacher.teacher, scoring, scale)
        shared |= given(budget=asked.budget) | teacher.keywords(column=False)
        calibrator = DistillationCalibrator(model, X, **shared)
    else:
        check_cache_use(teacher.cache, teacher.verify, column=True, adopt=teacher.adopt_cache)
        shared["teacher_name"] = teacher.keywords(column=True)["teacher_name"]
        scores = _teacher_scores(pool, teacher.teacher, asked.labels, reading, scale)
        calibrator = _from_column(table, scores, asked.budget, shared)

    found = calibrator.audit(students, **options)
    say(repr(found))
    if asked.report is not None:
        found.to_html(asked.report)
        say(f"Wrote the report to {asked.report}.")
    if asked.intervals is not None:
        rows = calibrator.unsampled
        parts = (
            pool.items(rows, {"student": pa.repeat(name, rows.size), **interval_columns(each.intervals)})
            for name, each in found.items()
        )
        write_file(pa.concat_tables(parts), asked.intervals, output)
    verdicts = pa.Table.from_pandas(found.to_frame().reset_index(), preserve_index=False)
    deliver("audit", verdicts, {**found.to_dict(), "report": asked.report}, output)
    if not found.passed:
        raise NotCertified


def _costs(pairs: Sequence[str] | None) -> dict[str, float] | None:
    costs = {}
    for pair in pairs or []:
        name, _, cost = pair.rpartition("=")
        try:
            costs[name] = float(cost)
        except ValueError:
            raise InputError(f"--cost must be STUDENT=NUMBER, such as small=0.2, not {pair!r}.") from None
    return costs or None


def _student_sources(given: Sequence[str], table: Table) -> dict[str, str]:
    """Map each student's name to its file or column. Unnamed, it goes by that as it was typed."""
    sources = {}
    for text in given:
        whole = table.find(text) is not None or os.path.isfile(text)
        named = None if whole else re.fullmatch(r"([^=]+)=(.+)", text)
        name, source = named.groups() if named else (text, text)
        if name in sources:
            raise InputError(
                f"--student {name} is given twice. Give each student its own name, as NAME=FILE or NAME=COL."
            )
        sources[name] = source
    return sources


def _teacher_scores(
    pool: Pool, name: str, labels: Path | None, reading: Reading, scale: LabelScale
) -> FloatArray:
    table, roles = pool.table, pool.roles
    if labels is not None:
        return labelled_column(table, read_labels(labels, name, reading), name, roles.get("--id"), scale)
    scores = table.grades(roles["--teacher"], scale, blanks=True)
    if np.isnan(scores).all():
        raise InputError(
            f"{table.source}: the column {name!r} is blank in every row. Fill in the rows that `tcpr "
            "sample` draws, or pass the filled-in sample as --labels."
        )
    return scores


def _from_column(
    table: Table, scores: FloatArray, budget: int | None, shared: Mapping[str, Any]
) -> DistillationCalibrator:
    """Take the scored rows as the sample, unless all are scored or `budget` asks for another."""
    filled = np.flatnonzero(~np.isnan(scores))
    if filled.size < scores.size and budget in (None, filled.size):
        check_drawn(table, filled, shared["seed"], shared["qid"])
        return DistillationCalibrator.from_scores(scores, **shared)
    budget = _DEFAULT_BUDGET if budget is None else budget
    drawn = sample_positions(scores.size, budget, shared["seed"], qid=shared["qid"])
    if (blank := drawn[np.isnan(scores[drawn])]).size:
        raise InputError(
            f"The teacher has no score for {blank.size:,} of the rows that --budget {budget} and --seed "
            f"{shared['seed']} draw, such as {table.source}, {table.place(int(blank[0]))}. Score those "
            "rows, or use the same --budget and --seed as for `tcpr sample`, or leave --budget out."
        )
    return DistillationCalibrator(scores, None, budget, **shared)
