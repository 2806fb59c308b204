"""`tcpr intervals`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer, check_level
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
)
from tcpr_plugins.cli.flags import Columns, Extras, Labelling, Output, PoolLevels, Reading, Scoring
from tcpr_plugins.cli.models import (
    adapter_keywords,
    check_adapter_flags,
    check_score_or_model,
    load_algorithm,
    model_input,
)
from tcpr_plugins.cli.running import say
from tcpr_plugins.inputs.rows import take_rows
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.options import check_options
from tcpr_plugins.pool.calls import from_scores, rank_intervals
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.results.advice import unjudged_code
from tcpr_plugins.results.wording import percent


def run(
    pool: Path,
    truth: str,
    score: str | None,
    model: Path | None,
    columns: Columns,
    extras: Extras,
    levels: PoolLevels,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
    output: Output,
) -> None:
    """Calibrate on the rows that have a truth, and write intervals for the others."""
    options = _check_flags(score, model, extras, levels, scoring)
    scale = labelling.scale(levels.y_is_rank)
    check_outputs(output, [pool, model])
    flags = {"--truth": truth, "--score": score, "--id": columns.id, "--qid": columns.qid}
    table = read_pool(pool, flags.values(), reading)
    roles = named_columns(table, flags)
    copied = copied_columns(table, flags, roles, columns.keep)
    labels = table.grades(roles["--truth"], scale, blanks=True)
    known, new = _split(table, labels, truth)
    if "--qid" in roles:
        qid = codes(table.keys(roles["--qid"]))
        options |= {"qid_cal": qid[known], "qid_test": qid[new]}
    if model is None:
        scores = table.scores(roles["--score"])
        result = from_scores(scores[known], labels[known], scores[new], **options)
    else:
        algorithm = load_algorithm(model, adapter_keywords(scoring))
        X = model_input(table, algorithm, roles, columns.features)
        result = rank_intervals(algorithm, take_rows(X, known), labels[known], take_rows(X, new), **options)

    say(f"{known.size:,} calibration items and {new.size:,} new ones. {result.guarantee}")
    say(f"Mean relative length: {result.relative_length:.3f}.")
    more_columns, more_summary = _extras(result, extras)
    summary = {
        "calibration_items": known.size,
        "new_items": new.size,
        "guarantee": result.guarantee,
        "relative_length": result.relative_length,
        **more_summary,
        "options": asdict(result.options) | {"delta": result.delta},
    }
    deliver(
        "intervals", item_table(table, new, copied, interval_columns(result) | more_columns), summary, output
    )


def _check_flags(
    score: str | None, model: Path | None, extras: Extras, levels: PoolLevels, scoring: Scoring
) -> dict[str, Any]:
    check_score_or_model(score, model)
    check_adapter_flags(model, scoring)
    if extras.shortlist is not None:
        check_integer("--shortlist", extras.shortlist)
    if extras.recall is not None:
        check_level("--recall", extras.recall)
        if extras.shortlist is None:
            raise InputError("--recall is for a shortlist. Add --shortlist K.")
    options = levels.keywords()
    check_options(**options)
    return options


def _split(table: Table, labels: FloatArray, truth: str) -> tuple[IntArray, IntArray]:
    blank = np.isnan(labels)
    if blank.all():
        raise InputError(
            f"{table.source}: the column {truth!r} is blank throughout. Fill it in for a random sample of "
            "the rows; `tcpr sample` draws one."
        )
    if not blank.any():
        code = unjudged_code(labels)
        cure = "" if code is None else f' If {code:g} means "not judged", pass --blank-label {code:g}.'
        raise InputError(
            f"{table.source}: every row has a value in {truth!r}, so there are no new items. Leave it blank "
            f"for the items that need an interval.{cure}"
        )
    return np.flatnonzero(~blank), np.flatnonzero(blank)


def _extras(result: RankIntervals, extras: Extras) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the columns that were asked for, and what they add to the summary."""
    columns: dict[str, Any] = {}
    summary: dict[str, Any] = {}
    if extras.among_test:
        columns["lower_among_test"], columns["upper_among_test"] = result.among_test()
    if extras.shortlist is not None:
        recall = 0.9 if extras.recall is None else extras.recall
        kept = result.shortlist(extras.shortlist, recall)
        columns["shortlist"] = np.isin(np.arange(result.m), kept)
        summary["shortlist"] = {"k": extras.shortlist, "recall": recall, "items": kept.size}
        say(
            f"The shortlist has {kept.size:,} new items. On average it holds at least {percent(recall)} of "
            f"the new items that are truly in the top {extras.shortlist:,}."
        )
    return columns, summary
