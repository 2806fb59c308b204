"""`tcpr queries`: rank intervals within new queries, or their lists cut at a depth."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted
from tcpr_plugins.cli.commands.depth import cut_at_depth, depth_summary
from tcpr_plugins.cli.flags import (
    Labelling,
    Levels,
    Output,
    Reading,
    Relevant,
    Scoring,
    command,
    flag,
    output_flag,
    reading_flag,
)
from tcpr_plugins.cli.inputs.pool import codes
from tcpr_plugins.cli.inputs.queries import (
    RUNS,
    CalibrationGroups,
    Labelled,
    QueryFile,
    QueryReader,
    ScoredQueries,
    Sources,
)
from tcpr_plugins.cli.messages import NotCertified, print_summary, say
from tcpr_plugins.cli.output import check_outputs, deliver, interval_columns
from tcpr_plugins.io.ranking.trec import is_run_name, run_lines
from tcpr_plugins.io.tables.write import write_text
from tcpr_plugins.loading import load
from tcpr_plugins.options import QUERY_OPTIONS, check_query_options
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.depth import RerankDepth
from tcpr_plugins.queries.targets import USUAL_K, check_relevant
from tcpr_plugins.results.wording import mean_width, shares_by_label

EXAMPLES = (
    "tcpr queries --model ranker.json --calibration vali.txt --test test.txt -o out.csv",
    "tcpr queries --calibration old.run --against qrels.txt --relevant 1 --test new.run",
    "tcpr queries --calibration old.csv --qid query --score score --truth grade --save cal.tcpr",
    "tcpr queries --load depth.tcpr --test new.run -o kept.run",
)

_Answer = tuple[dict[str, Any], BoolArray | None, dict[str, Any]]
"""The columns of results, the rows to keep unless it is all of them, and what goes in the summary."""


@dataclass(frozen=True, kw_only=True)
class QueryJob:
    """What `tcpr queries` calibrates, and what it does with the new queries."""

    calibration: Annotated[
        Path | None, flag("Fully labelled queries that the model did not train on.", "FILE")
    ] = None
    load: Annotated[
        Path | None,
        flag("Instead of --calibration: a file from `tcpr queries --save` or `tcpr depth --save`.", "FILE"),
    ] = None
    test: Annotated[Path | None, flag("The new queries.", "FILE")] = None
    evaluate: Annotated[bool, flag("Measure the result against the test labels.", None, "--evaluate")] = False
    save: Annotated[Path | None, flag("Save the calibration, for --load or tcpr_plugins.load.", "FILE")] = (
        None
    )
    top_k: Annotated[
        int | None,
        output_flag(
            "Write only the rows whose interval reaches into the top K. Default: all rows, or K = 10 when "
            "-o names a run.",
            "K",
            "--top-k",
            "--k",
        ),
    ] = None
    relevant: Relevant = None
    calibration_groups: CalibrationGroups = None
    test_groups: Annotated[
        Path | None,
        reading_flag(
            "SVMlight: a file of the new queries' sizes. Default: the .query or .group file next to the "
            "data.",
            "FILE",
        ),
    ] = None


@command
def queries(
    *,
    job: QueryJob,
    sources: Sources,
    levels: Levels,
    output: Output,
    scoring: Scoring,
    labelling: Labelling,
    reading: Reading,
) -> None:
    """Give each result of a new query an interval for its true rank, or cut the lists at a saved depth.

    Files are read as TREC runs by default. For tables, name the columns. For SVMlight files, give --model.

    For a run, true ranks are among the documents that the run lists.

    To cut the lists, --load a file from `tcpr depth --save`. To write a TREC run, use -o NAME.run.
    """
    reader = QueryReader(
        sources, scoring, reading, labelling.scale(levels.y_is_rank), levels.seed, levels.y_is_rank
    )
    _check_flags(job, levels, output)
    run_path = output.output if output.output and is_run_name(output.output) else None
    files = [QueryFile(job.calibration, True, job.calibration_groups)] if job.calibration else []
    files += [QueryFile(job.test, job.evaluate, job.test_groups)] if job.test else []
    inputs, others = [job.load, *reader.checked_inputs(files)], {"--save": job.save}
    if run_path is None:
        check_outputs(output, inputs, others)
    else:
        check_outputs(replace(output, output=None), inputs, others | {"-o": run_path})
    found = None if job.load is None else _loaded(job.load, job.top_k)
    if found is not None and job.evaluate:
        reader = replace(reader, scale=labelling.scale(saved=found.options.y_is_rank), saved=found)
    read = reader.read(files)
    if sources.empty_queries == "miss" and not isinstance(found, RerankDepth):
        cause = (
            "--empty-queries had no effect. It applies only to a depth, since a query with no results has "
            "no intervals."
        )
        warn(cause, "idle_option", options=["--empty-queries"])
    if len(read) == 2:
        _warn_if_not_new(*read, ids_are_global=reader.kind == RUNS)
    if found is None:
        rows = _listed_and_judged(read[0].judged(), "calibration")
        found = QueryCalibrator.from_scores(
            rows.scores, rows.labels, qid=rows.qid, relevant=job.relevant, **levels.keywords()
        )
    summary = _summary(found, read[-1] if job.test else None) | reader.facts
    if job.save is not None:
        found.save(job.save)
        say(f"Saved the calibration to {job.save}.")
    if job.test is None:
        if output.json:
            print_summary("queries", summary)
        return

    new = read[-1]
    kept: BoolArray | None
    if isinstance(found, RerankDepth):
        results, kept, figures = cut_at_depth(found, new)
    else:
        results, kept, figures = _intervals(found, new, job.top_k or (USUAL_K if run_path else None))
    if kept is not None:
        figures["kept_items"] = int(kept.sum())
    if run_path is None:
        table = pa.table(dict(zip(new.columns.column_names, new.columns.columns, strict=True)) | results)
        deliver("queries", table if kept is None else table.filter(kept), summary | figures, output)
    else:
        _write_run(new, kept, run_path)
        if output.json:
            print_summary("queries", summary | figures | {"output": run_path})
    if isinstance(found, RerankDepth) and found.depth is None:
        raise NotCertified


def _check_flags(job: QueryJob, levels: Levels, output: Output) -> None:
    if (job.calibration is None) == (job.load is None):
        raise InputError("Give either --calibration (labelled queries) or --load (a saved calibration).")
    for_new_queries = job.load or job.evaluate or job.top_k or job.test_groups or output.output
    if job.test is None and (for_new_queries or not job.save):
        raise InputError(
            "Give --test, the new queries. To calibrate only, give --save and no -o or --evaluate."
        )
    if job.load is not None and (levels != Levels() or job.relevant is not None or job.calibration_groups):
        raise InputError(
            f"Options such as --alpha and --relevant were fixed when {job.load} was saved. Leave them out "
            "with --load. To change them, calibrate again."
        )
    if job.top_k is not None:
        check_integer("--top-k", job.top_k)
    check_relevant(job.relevant)
    check_query_options(**levels.keywords())


def _loaded(path: Path, top_k: int | None) -> QueryCalibrator | RerankDepth:
    found = load(path)
    if not isinstance(found, QueryCalibrator | RerankDepth):
        raise InputError(
            f"--load: {path} holds a {type(found).__name__}, not a calibration. Give a file that `tcpr "
            "queries --save` or `tcpr depth --save` wrote."
        )
    if isinstance(found, RerankDepth) and top_k not in (None, found.k):
        raise InputError(
            f"{path} holds a depth, which already decides how many rows are kept. Leave out --top-k."
        )
    return found


def _warn_if_not_new(known: ScoredQueries, new: ScoredQueries, *, ids_are_global: bool) -> None:
    if np.array_equal(known.scores, new.scores) and np.ptp(new.scores) > 0 and not ids_are_global:
        warn(
            "--calibration and --test hold the same items, but the guarantee is for new queries. Use "
            "separate queries for calibration and testing.",
            "not_new_queries",
        )
    if ids_are_global and (shared := set(known.judged().qid) & set(pc.unique(new.qid).to_pylist())):
        warn(
            f"{len(shared):,} of the queries in --test are also in --calibration, but the guarantee is for "
            "new queries. Use separate queries for calibration and testing.",
            "not_new_queries",
            count=len(shared),
        )


def _listed_and_judged(rows: Labelled, role: str) -> Labelled:
    """Keep the rows that have a rank in the list and a true one."""
    if (is_unjudged := np.isnan(rows.labels)).any():
        warn(
            f"{is_unjudged.sum():,} of {is_unjudged.size:,} {role} rows are not judged, and were left out. "
            "The guarantee therefore covers only lists that are drawn like these judged parts. It does not "
            "cover whole lists.",
            "unjudged_rows",
        )
    return rows.rows(~is_unjudged & np.isfinite(rows.scores))


def _summary(found: QueryCalibrator | RerankDepth, new: ScoredQueries | None) -> dict[str, Any]:
    sizes = {} if new is None else {"new_queries": len(pc.unique(new.qid)), "new_items": new.scores.size}
    new_ones = f" and {sizes['new_queries']:,} new ones" if sizes else ""
    say(f"{found.calibration_queries:,} calibration queries{new_ones}. {found.guarantee}")
    if isinstance(found, RerankDepth):
        return depth_summary(found) | sizes
    options = {name: value for name, value in asdict(found.options).items() if name in QUERY_OPTIONS}
    own = {name: getattr(found, name) for name in ("calibration_queries", "guarantee", "relevant")}
    return own | sizes | {"options": options}


def _intervals(calibrator: QueryCalibrator, new: ScoredQueries, top_k: int | None) -> _Answer:
    result = calibrator.predict_from_scores(new.scores, qid=codes(new.qid))
    say(mean_width(result.relative_length))
    figures: dict[str, Any] = {"relative_length": result.relative_length}
    if new.labelled is not None:
        figures["evaluation"] = _evaluation(calibrator, _listed_and_judged(new.judged(), "test"))
    kept = None if top_k is None else result.lower <= top_k
    if kept is not None:
        say(
            f"Kept the {kept.sum():,} of {kept.size:,} rows whose interval reaches rank {top_k:,}. This "
            f"does not guarantee any recall of the true top {top_k:,}. For that, use `tcpr depth`."
        )
    return interval_columns(result), kept, figures


def _evaluation(calibrator: QueryCalibrator, rows: Labelled) -> dict[str, Any]:
    measured = calibrator.predict_from_scores(rows.scores, qid=rows.qid).evaluate(rows.labels)
    slices = ", ".join(f"{part.name}: {part.fcp:.3f}" for part in measured.slices)
    whose = "a test query's intervals" if calibrator.relevant is None else "the relevant items' intervals"
    say(f"Mean share of {whose} that miss: {measured.fcp:.3f} ({slices}).")
    if measured.by_label:
        say(f"Missed, by label: {shares_by_label(measured.by_label)}.")
    names = ("fcp", "oracle_ratio", "rank_error", "within_alpha", "by_label")
    return {name: measured[name] for name in names} | {"slices": [part._asdict() for part in measured.slices]}


def _write_run(new: ScoredQueries, kept: BoolArray | None, path: Path) -> None:
    if new.docno is None:
        raise InputError(
            f"{path} was not written: a run needs document ids, and --test has none. Name the id column "
            "with --id. In an SVMlight file, put the id in each line's comment."
        )
    rows = pa.table({"qid": new.qid, "docno": new.docno, "score": new.scores}).filter(kept)
    write_text(run_lines(rows, "tcpr"), path)
    say(f"Wrote {counted(len(rows), 'row')} to {path}.")
