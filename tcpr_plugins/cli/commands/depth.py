"""`tcpr depth`: how deep to rerank, and whether a saved depth still holds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
import typer

from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.base.checks import check_level
from tcpr_plugins.base.errors import InputError, collected_warnings, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.cli.flags import (
    Labelling,
    Output,
    Reading,
    Relevant,
    Scoring,
    Seed,
    YIsRank,
    command,
    flag,
    guarantee_flag,
    output_flag,
)
from tcpr_plugins.cli.inputs.pool import codes
from tcpr_plugins.cli.inputs.queries import (
    CalibrationGroups,
    Labelled,
    QueryFile,
    QueryReader,
    Reranked,
    ScoredQueries,
    Sources,
)
from tcpr_plugins.cli.messages import NotCertified, print_summary, say
from tcpr_plugins.cli.output import check_outputs, is_standard_output, write_file
from tcpr_plugins.io.atomic import atomic_path
from tcpr_plugins.io.ranking.trec import is_run_name
from tcpr_plugins.loading import load as load_saved
from tcpr_plugins.queries.depth import RerankDepth, certify
from tcpr_plugins.queries.labelled import given_scores
from tcpr_plugins.queries.rerank.evaluation import DepthEvaluation
from tcpr_plugins.queries.rerank.goal import Goal
from tcpr_plugins.queries.rerank.lists import Lists
from tcpr_plugins.queries.rerank.wording import notes

EXAMPLES = (
    "tcpr depth cheap.run --against big.run --k 10 --recall 0.9",
    "tcpr depth cheap.run --against qrels.txt --relevant 2 --confidence 0.9 --save depth.tcpr",
    "tcpr depth cheap.run --against qrels.txt --reranked big.run --metric nDCG@10 --max-loss 0.02",
    "tcpr depth today.run --against big.run --load depth.tcpr",
    "tcpr depth scores.csv --qid query --score cheap --truth big --json",
)
_PICTURES = (".png", ".svg", ".pdf")
_FALSE_ALARM = 0.01
_REPORTED = (
    *("depth", "estimated_depth", "k", "relevant", "recall", "metric", "max_loss", "confidence", "guarantee"),
    *("calibration_queries", "queries_left_out", "queries_needed", "list_size", "measured_items"),
    *("graded_items", "missing", "missing_targets", "tied_targets", "first_stage"),
)
_MEASURED = ("recall", "kept", "missing", "value", "loss", "alarm", "alarm_at", "false_alarm", "guarantee")


@dataclass(frozen=True)
class GoalFlags:
    """What the depth is to keep. The names are those of `rerank_depth`."""

    k: Annotated[
        int | None,
        guarantee_flag(
            "Keep each query's true top K. Default: 10, unless --relevant is given.", "K", "--k", "-k"
        ),
    ] = None
    recall: Annotated[
        float,
        guarantee_flag(
            "The share of the top K, or of the relevant items, to keep, as a mean over queries.", "SHARE"
        ),
    ] = 0.9
    metric: Annotated[
        str | None,
        guarantee_flag(
            "Preserve a metric instead of the top K: nDCG@k, RR@k, P@k, R@k or Success@k. Needs --reranked.",
            "NAME",
        ),
    ] = None
    max_loss: Annotated[
        float | None,
        guarantee_flag(
            "How far the metric's mean may fall below that of reranking whole lists. Default: 0.02.", "LOSS"
        ),
    ] = None
    confidence: Annotated[
        float | None,
        guarantee_flag(
            "The probability that the guarantee holds. Default: 0.9 with --metric. For recall, the default "
            "guarantee holds on average over calibration sets.",
            "LEVEL",
        ),
    ] = None
    relevant: Relevant = None
    ties: Annotated[
        str,
        guarantee_flag(
            "How to order tied labels: model (as the model does), random, or raise (an error).", "RULE"
        ),
    ] = "model"
    y_is_rank: YIsRank = False
    seed: Seed = 0


@command
def depth(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="The cheap model's results: a TREC run, a table or an SVMlight file. Use - for stdin.",
        ),
    ],
    *,
    sources: Sources,
    reranked: Reranked = None,
    load: Annotated[
        Path | None,
        flag(
            "Check whether this saved depth still holds. The results must then be a log of fully reranked "
            "queries, oldest first.",
            "FILE",
        ),
    ] = None,
    asked: GoalFlags,
    false_alarm: Annotated[
        float | None,
        guarantee_flag(
            "With --load: the highest acceptable probability of a false alarm. Default: 0.01.", "RISK"
        ),
    ] = None,
    save: Annotated[
        Path | None, output_flag("Save the depth, for `tcpr depth --load` or `tcpr queries --load`.", "FILE")
    ] = None,
    output: Annotated[
        Path | None,
        output_flag(
            "Write a table of the mean recall or metric at each depth. With --load, write a row for each "
            "query.",
            "FILE",
            "--output",
            "-o",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        output_flag("Plot the recall or metric against the depth, as .png, .svg or .pdf.", "FILE"),
    ] = None,
    json: Annotated[bool, output_flag("Print a JSON summary instead of text.", None, "--json")] = False,
    scoring: Scoring,
    calibration_groups: CalibrationGroups = None,
    labelling: Labelling,
    reading: Reading,
) -> None:
    """Find how many of a cheap model's first results to pass on to an expensive reranker.

    That number is the depth. It keeps the true top k, or a metric such as nDCG, on new queries.

    The queries in FILE must be a random sample of the same traffic as the new queries.

    The exit status is 1 if no depth is certified, or if --load finds that the depth has stopped holding.
    """
    if load is None and false_alarm is not None:
        raise InputError("--false-alarm is for checking a log against a saved depth. Give --load too.")
    if load is not None and (save or plot):
        raise InputError("--save and --plot are for a new depth. With --load, leave them out.")
    risk = check_level("--false-alarm", _FALSE_ALARM if false_alarm is None else false_alarm)
    found = None if load is None else _loaded(load, asked)
    goal = Goal.parse(vars(asked)) if found is None else found._goal
    goal.check_reranker(given=reranked is not None, name="--reranked")
    scale = labelling.scale(asked.y_is_rank, saved=found is not None and found.options.y_is_rank)
    reader = QueryReader(sources, scoring, reading, scale, goal.options.seed, asked.y_is_rank, found)
    files = [QueryFile(file, True, calibration_groups, unlisted=True, reranked=reranked)]
    _check_names(output, plot)
    check_outputs(Output(output), [load, *reader.checked_inputs(files)], {"--save": save, "--plot": plot})
    lists = _lists(reader.read(files)[0].judged(), goal)
    checked = None if found is None else _checked(found, lists, risk)
    found = found or _certified(lists, goal)

    if save is not None:
        found.save(save)
        say(f"Saved the depth to {save}.")
    if output is not None:
        table = pa.Table.from_pandas((checked or found).to_frame(), preserve_index=False)
        write_file(table, output, Output())
    if plot is not None:
        _draw(found, plot)
    if json:
        print_summary("depth", depth_summary(found) | _figures(checked) | reader.facts | {"output": output})
    else:
        print(*([checked.guarantee] if checked else [found.guarantee, *notes(found)]), sep="\n", flush=True)
    if checked and found.depth is None:
        say(f"{load} holds no certified depth, so there was nothing to test.")
    if found.depth is None or (checked and checked.alarm):
        raise NotCertified


def depth_summary(found: RerankDepth) -> dict[str, Any]:
    """Return the attributes that a JSON summary shows."""
    return {name: getattr(found, name) for name in _REPORTED}


def cut_at_depth(found: RerankDepth, new: ScoredQueries) -> tuple[dict[str, Any], BoolArray, dict[str, Any]]:
    """For `tcpr queries`: return the columns of results, the rows to keep, and figures for the summary."""
    docno = new.docno.to_pylist() if new.docno and found.by_docno else None
    kept, checked = found.keep(new.scores, qid=codes(new.qid), docno=docno), None
    say(f"Kept {kept.sum():,} of {kept.size:,} rows.")
    if new.labelled is not None:
        if found.metric:
            raise InputError("To measure a depth for a metric, use `tcpr depth --load` with --reranked.")
        checked = found._evaluate(_lists(new.judged(), found._goal), _FALSE_ALARM)
        say(f"Mean recall in {len(checked.query_recall):,} test queries: {checked.recall:.3f}.")
    figures = checked and {"evaluation": {name: getattr(checked, name) for name in _MEASURED[:3]}}
    return {"score": new.scores}, kept, figures or {}


def _figures(checked: DepthEvaluation | None) -> dict[str, Any]:
    if checked is None:
        return {}
    measured = {name: getattr(checked, name) for name in _MEASURED}
    return {"alarm": checked.alarm, "alarm_at": checked.alarm_at, "evaluation": measured}


def _loaded(path: Path, asked: GoalFlags) -> RerankDepth:
    found = load_saved(path)
    if not isinstance(found, RerankDepth):
        raise InputError(
            f"--load: {path} holds a {type(found).__name__}, not a depth. Give a file that `tcpr depth "
            "--save` wrote."
        )
    saved = vars(found.options) | vars(found)
    for name, value in vars(asked).items():
        if value not in (getattr(GoalFlags, name), saved[name]):
            raise InputError(
                f"{option(name)} was fixed when {path} was saved. Leave it out with --load. To change it, "
                "compute a new depth."
            )
    return found


def _certified(lists: Lists, goal: Goal) -> RerankDepth:
    with collected_warnings() as advice:
        found = certify(lists, goal)
    for message in advice:
        if message.code != "no_depth":  # That is the answer, which is printed.
            warn(message)
    return found


def _checked(found: RerankDepth, lists: Lists, risk: float) -> DepthEvaluation:
    with collected_warnings() as advice:
        checked = found._evaluate(lists, risk)
    for message in advice:
        if message.code == "served_log":  # An exit status of 0 would say that the log passed.
            raise InputError(message, code=message.code)
        warn(message)
    return checked


def _lists(rows: Labelled, goal: Goal) -> Lists:
    """Keep unjudged rows in their places. Dropping them would shorten the lists, and the depth too."""
    if (unjudged := np.isnan(rows.labels)).any():
        judged_queries = set(rows.qid[~unjudged])
        in_judged_query = np.fromiter((qid in judged_queries for qid in rows.qid), np.bool_, rows.qid.size)
        effect = (
            "count as not relevant"
            if goal.metric
            else "do not count: recall is measured on the judged items only"
        )
        left_out = len(set(rows.qid[~in_judged_query]))
        text = (
            f"{unjudged.sum():,} of {unjudged.size:,} rows are not judged. They keep their places in the "
            f"lists, and {effect}. Queries with no judged row were left out: {left_out:,}."
        )
        warn(text, "unjudged_rows", count=int(unjudged.sum()), left_out=left_out)
        rows, unjudged = rows.rows(in_judged_query), unjudged[in_judged_query]
    laid_out = given_scores(
        rows.scores, np.where(unjudged, 0, rows.labels), rows.qid, None, goal.options, unlisted=True
    )
    labels = np.where(unjudged[laid_out.ranked.rows], -np.inf, laid_out.labels)
    return Lists.of(laid_out._replace(labels=labels), rows.reranker, rows.docno)


def _check_names(output: Path | None, plot: Path | None) -> None:
    if output is not None and (is_run_name(output) or is_standard_output(output)):
        raise InputError(
            "-o writes a table of the mean at each depth, so it needs a file name such as depths.csv. To "
            "cut a run at the depth, use --save depth.tcpr, then `tcpr queries --load depth.tcpr --test "
            "new.run -o kept.run`."
        )
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise InputError(
            f"--plot: cannot tell the format of {plot}. End the name with one of {', '.join(_PICTURES)}."
        )


def _draw(found: RerankDepth, path: Path) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("--plot needs Matplotlib. Install the extra: tcpr-plugins[plot].") from error
    figure = Figure(layout="constrained")
    found.plot(ax=figure.subplots())
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix.lower()[1:], dpi=150)
    say(f"Drew the {found.metric or 'recall'} at each depth in {path}.")
