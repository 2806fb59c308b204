"""`tcpr audit`."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tcpr_plugins.audit.calibrator import DistillationCalibrator
from tcpr_plugins.audit.result import Audit
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.cli.files import (
    check_outputs,
    codes,
    copied_columns,
    deliver,
    interval_columns,
    item_table,
    named_columns,
    read_pool,
    write_file,
)
from tcpr_plugins.cli.flags import (
    AuditFlags,
    Columns,
    Labelling,
    Output,
    PoolLevels,
    Reading,
    Scoring,
    parse_tolerance,
)
from tcpr_plugins.cli.labels import check_drawn, labelled_column, read_labels
from tcpr_plugins.cli.models import (
    adapter_keywords,
    column_or_file,
    load_algorithm,
    model_input,
    refuse_label_flags,
)
from tcpr_plugins.cli.running import NotCertified, in_flags, say
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.io.tables.write import output_format
from tcpr_plugins.options import check_options
from tcpr_plugins.teacher.sampling import sample_positions

_DEFAULT_BUDGET = 2000


def run(
    pool: Path,
    asked: AuditFlags,
    columns: Columns,
    levels: PoolLevels,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
    output: Output,
) -> None:
    """Audit the students, write what was asked for, and exit with status 1 unless all of them pass."""
    options = levels.keywords()
    check_options(**options)
    options |= {"tolerance": parse_tolerance(asked.tolerance), "costs": _costs(asked.cost)}
    options |= _head_options(asked)
    if asked.verify and asked.cache is None:
        raise InputError("--verify checks the scores in a cache. Add --cache FILE, or leave it out.")
    scale = labelling.scale(levels.y_is_rank)
    named = [asked.teacher, *asked.student, *(text.partition("=")[2] for text in asked.student)]
    inputs = [pool, asked.labels, asked.cache, *(Path(text) for text in named if not os.path.isdir(text))]
    check_outputs(output, inputs, {"--report": asked.report, "--intervals": asked.intervals})
    if asked.intervals is not None:
        output_format(asked.intervals)

    flags = {"--id": columns.id, "--qid": columns.qid}
    table = read_pool(pool, [*named, *flags.values()], reading)
    sources = _student_sources(asked.student, table)
    roles = named_columns(table, flags)
    copied = copied_columns(table, flags, roles, columns.keep)
    roles |= _score_columns(table, asked, sources)

    def model(source: str) -> tuple[Any, Any]:
        algorithm = load_algorithm(Path(source), adapter_keywords(scoring))
        return algorithm, model_input(table, algorithm, roles, columns.features)

    students = {
        name: table.scores(roles[role]) if (role := f"--student {name}") in roles else model(source)
        for name, source in sources.items()
    }
    queries = codes(table.keys(roles["--qid"])) if "--qid" in roles else None
    shared: dict[str, Any] = {"seed": levels.seed, "qid": queries, "teacher_name": asked.teacher_name}
    if asked.labels is None and "--teacher" not in roles:
        refuse_label_flags(scale)
        teacher, X = model(asked.teacher)
        budget = _DEFAULT_BUDGET if asked.budget is None else asked.budget
        calibrator = DistillationCalibrator(
            teacher, X, budget, cache=asked.cache, batch_size=asked.batch_size, verify=asked.verify, **shared
        )
    else:
        shared["teacher_name"] = asked.teacher_name or " ".join(asked.teacher.split())
        scores = _teacher_scores(table, roles, asked, reading, scale)
        calibrator = _from_column(table, scores, asked.budget, shared)

    audit = calibrator.audit(students, **options)
    say(in_flags(repr(audit)))
    if asked.report is not None:
        audit.to_html(asked.report)
        say(f"Wrote the report to {asked.report}.")
    if asked.intervals is not None:
        write_file(_intervals(audit, table, calibrator.unsampled, copied), asked.intervals, output)
    verdicts = pa.Table.from_pandas(audit.to_frame().reset_index(), preserve_index=False)
    deliver("audit", verdicts, {**audit.to_dict(), "report": asked.report}, output)
    if not audit.passed:
        raise NotCertified


def _head_options(asked: AuditFlags) -> dict[str, Any]:
    head = {"top_k": asked.top_k, "recall": asked.recall, "max_depth": asked.max_depth}
    if asked.top_k is None and (asked.recall, asked.max_depth) != (None, None):
        raise InputError("--recall and --max-depth are about the teacher's top K. Add --top-k K.")
    return {name: value for name, value in head.items() if value is not None}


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
            raise InputError(f"--student {name} is given twice. Tell two apart as NAME=FILE or NAME=COL.")
        sources[name] = source
    return sources


def _score_columns(table: Table, asked: AuditFlags, students: Mapping[str, str]) -> dict[str, int]:
    """Map "--teacher" and each "--student NAME" to its column, unless it is a saved model."""
    columns = {}
    is_only_in_labels = asked.labels is not None and table.find(asked.teacher) is None
    if not is_only_in_labels:
        columns["--teacher"] = column_or_file(table, asked.teacher, "--teacher")
    for name, source in students.items():
        columns[f"--student {name}"] = column_or_file(table, source, "--student")
    return {role: column for role, column in columns.items() if column is not None}


def _teacher_scores(
    table: Table, roles: Mapping[str, int], asked: AuditFlags, reading: Reading, scale: LabelScale
) -> FloatArray:
    if asked.cache is not None:
        raise InputError("--cache keeps a model's scores, but the teacher is a column. Leave it out.")
    if asked.labels is not None:
        labels = read_labels(asked.labels, asked.teacher, reading)
        return labelled_column(table, labels, asked.teacher, roles.get("--id"), scale)
    scores = table.grades(roles["--teacher"], scale, blanks=True)
    if np.isnan(scores).all():
        raise InputError(
            f"{table.source}: the column {asked.teacher!r} is blank throughout. Fill in the rows that "
            "`tcpr sample` draws, or pass the filled-in sample as --labels."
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
            f"{shared['seed']} draw, such as {table.source}, {table.place(int(blank[0]))}. Score them, "
            "pass the values that `tcpr sample` was given, or leave --budget out."
        )
    return DistillationCalibrator(scores, None, budget, **shared)


def _intervals(audit: Audit, table: Table, rows: IntArray, copied: Mapping[int, str]) -> pa.Table:
    """Stack each student's intervals for the rows that the teacher did not score."""
    return pa.concat_tables(
        item_table(
            table, rows, copied, {"student": pa.repeat(name, rows.size), **interval_columns(each.intervals)}
        )
        for name, each in audit.items()
    )
