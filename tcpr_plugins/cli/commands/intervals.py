"""`tcpr intervals`: rank intervals within one pool."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer, check_level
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
    command,
    flag,
    output_flag,
)
from tcpr_plugins.cli.inputs.models import check_adapter_flags, check_score_or_model, model_and_rows
from tcpr_plugins.cli.inputs.pool import Pool, read_pool
from tcpr_plugins.cli.messages import say
from tcpr_plugins.cli.output import check_outputs, deliver, interval_columns
from tcpr_plugins.inputs.rows import take_rows
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.options import check_options
from tcpr_plugins.pool.calls import from_scores, rank_intervals
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.results.advice import unjudged_code
from tcpr_plugins.results.wording import mean_width, percent

EXAMPLES = (
    "tcpr intervals pool.csv --score score --truth label --id sku -o out.csv",
    "tcpr intervals pool.parquet --model ranker.txt --truth label -o out.parquet",
    "tcpr intervals pool.csv --score score --truth label --bands 100,1000 --shortlist 300",
)


@dataclass(frozen=True)
class Extras:
    """Further columns of a table of intervals."""

    shortlist: Annotated[
        int | None,
        output_flag("Add a column that marks which new items to keep in order to find the true top K.", "K"),
    ] = None
    recall: Annotated[
        float | None,
        output_flag("With --shortlist: the share of the top K to keep, on average. Default: 0.9.", "SHARE"),
    ] = None
    among_test: Annotated[
        bool, output_flag("Add bounds on the rank among the new items alone.", None, "--among-test")
    ] = False


@command
def intervals(
    file: PoolFile,
    *,
    truth: Annotated[
        str,
        flag("The column of labels (higher is better). Rows with a blank label are the new items.", "COL"),
    ],
    score: Annotated[str | None, flag("The column of the model's scores (higher is better).", "COL")] = None,
    model: Annotated[
        Path | None, flag("A model file to score the rows with, instead of --score.", "FILE")
    ] = None,
    columns: Columns,
    qid: Qid = None,
    levels: PoolLevels,
    output: Output,
    extras: Extras,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Give each unlabelled item an interval for its true rank in the pool. Rank 1 is the best.

    The labelled rows must be a random sample of the pool, and the model must not have trained on them.
    """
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
    scale = labelling.scale(levels.y_is_rank)
    check_outputs(output, [file, model])
    flags = {"--truth": truth, "--score": score, "--id": columns.id, "--qid": qid}
    pool = Pool(read_pool(file, flags.values(), reading), flags, columns.keep)
    table, roles = pool.table, pool.roles
    labels = table.grades(roles["--truth"], scale, blanks=True)
    known, new = _split(table, labels, truth)
    if (queries := pool.queries()) is not None:
        options |= {"qid_cal": queries[known], "qid_test": queries[new]}
    if model is None:
        scores = table.scores(roles["--score"])
        result = from_scores(scores[known], labels[known], scores[new], **options)
    else:
        algorithm, X = model_and_rows(pool, model, scoring)
        result = rank_intervals(algorithm, take_rows(X, known), labels[known], take_rows(X, new), **options)

    say(f"{known.size:,} calibration items and {new.size:,} new ones. {result.guarantee}")
    say(mean_width(result.relative_length))
    more_columns, more_summary = _extras(result, extras)
    summary = {
        "calibration_items": known.size,
        "new_items": new.size,
        "guarantee": result.guarantee,
        "relative_length": result.relative_length,
        **more_summary,
        "options": asdict(result.options) | {"delta": result.delta},
    }
    deliver("intervals", pool.items(new, interval_columns(result) | more_columns), summary, output)


def _split(table: Table, labels: FloatArray, truth: str) -> tuple[IntArray, IntArray]:
    blank = np.isnan(labels)
    if blank.all():
        raise InputError(
            f"{table.source}: the column {truth!r} is blank in every row. Fill it in for a random sample of "
            "the rows; `tcpr sample` draws one."
        )
    if not blank.any():
        code = unjudged_code(labels)
        fix = "" if code is None else f' If {code:g} means "not judged", pass --blank-label {code:g}.'
        raise InputError(
            f"{table.source}: every row has a value in {truth!r}, so there are no new items. Leave it blank "
            f"for the items that need an interval.{fix}"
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
