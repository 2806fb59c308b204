"""`tcpr depth`: how deep to rerank."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pyarrow as pa
import typer

from tcpr_plugins.base.errors import InputError, collected_warnings, warn
from tcpr_plugins.cli.flags import (
    Labelling,
    Output,
    Reading,
    Relevant,
    Scoring,
    Seed,
    YIsRank,
    command,
    guarantee_flag,
    output_flag,
)
from tcpr_plugins.cli.inputs.queries import CalibrationGroups, QueryFile, QueryReader, Sources, unjudged_last
from tcpr_plugins.cli.messages import NotCertified, print_summary, say
from tcpr_plugins.cli.output import check_outputs, is_standard_output, write_file
from tcpr_plugins.io.atomic import atomic_path
from tcpr_plugins.io.ranking.trec import is_run_name
from tcpr_plugins.options import Options
from tcpr_plugins.queries.depth import RerankDepth, check_goal
from tcpr_plugins.queries.rerank.wording import notes

EXAMPLES = (
    "tcpr depth cheap.run --against big.run --k 10 --recall 0.9",
    "tcpr depth cheap.run --against qrels.txt --relevant 2 --confidence 0.9 --save depth.tcpr",
    "tcpr depth scores.csv --qid query --score cheap --truth big --json",
)
_PICTURES = (".png", ".svg", ".pdf")
_REPORTED = (
    *("depth", "k", "relevant", "recall", "confidence", "guarantee"),
    *("calibration_queries", "queries_left_out", "queries_needed", "list_size", "missing", "missing_targets"),
)


@dataclass(frozen=True)
class Goal:
    """What the depth is to keep. The names are those of `rerank_depth`."""

    k: Annotated[
        int | None,
        guarantee_flag(
            "Keep each query's true top K. Default: 10, unless --relevant is given.", "K", "--k", "-k"
        ),
    ] = None
    recall: Annotated[
        float, guarantee_flag("The share of them to keep, as a mean over queries.", "SHARE")
    ] = 0.9
    confidence: Annotated[
        float | None, guarantee_flag("Reach that mean with this probability. Default: on average.", "LEVEL")
    ] = None
    relevant: Relevant = None
    ties: Annotated[str, guarantee_flag("Tied labels: model, random or raise.", "RULE")] = "model"
    y_is_rank: YIsRank = False
    seed: Seed = 0


@command
def depth(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A TREC run, a table or an SVMlight file; - is stdin.")
    ],
    *,
    sources: Sources,
    goal: Goal,
    save: Annotated[Path | None, output_flag("Save the depth, for `tcpr queries --load`.", "FILE")] = None,
    output: Annotated[
        Path | None, output_flag("Write the recall at each depth, as a table.", "FILE", "--output", "-o")
    ] = None,
    plot: Annotated[Path | None, output_flag("Draw it, as .png, .svg or .pdf.", "FILE")] = None,
    json: Annotated[
        bool, output_flag("Print a JSON summary, in place of the sentences.", None, "--json")
    ] = False,
    scoring: Scoring,
    calibration_groups: CalibrationGroups = None,
    labelling: Labelling,
    reading: Reading,
) -> None:
    """Say how deep a cheap model's lists must be reranked so as to keep the true top of new queries.

    The file's queries must be drawn as the new ones will be. The exit status is 1 if no depth is certified.
    """
    options = Options(confidence=goal.confidence, ties=goal.ties, y_is_rank=goal.y_is_rank, seed=goal.seed)
    check_goal(goal.k, goal.relevant, goal.recall, options.confidence)
    reader = QueryReader(sources, scoring, reading, labelling.scale(goal.y_is_rank), goal.seed)
    files = [QueryFile(file, True, calibration_groups, unlisted=True)]
    _check_names(output, plot)
    check_outputs(Output(output), reader.checked_inputs(files), {"--save": save, "--plot": plot})
    (read,) = reader.read(files)
    rows = unjudged_last(read.judged(), options, goal.relevant)
    with collected_warnings() as advice:
        found = RerankDepth.from_scores(rows.scores, rows.labels, qid=rows.qid, **vars(goal))
    for message in advice:
        if message.code != "no_depth":  # That is the answer, printed below.
            warn(message)

    if save is not None:
        found.save(save)
        say(f"Saved the depth to {save}.")
    if output is not None:
        write_file(pa.Table.from_pandas(found.to_frame(), preserve_index=False), output, Output())
    if plot is not None:
        _draw(found, plot)
    if json:
        print_summary("depth", depth_summary(found) | reader.facts | {"output": output})
    else:
        print(found.guarantee, *notes(found), sep="\n", flush=True)
    if found.depth is None:
        raise NotCertified


def depth_summary(found: RerankDepth) -> dict[str, Any]:
    """Return the attributes that a JSON summary shows."""
    return {name: getattr(found, name) for name in _REPORTED}


def _check_names(output: Path | None, plot: Path | None) -> None:
    if output is not None and (is_run_name(output) or is_standard_output(output)):
        raise InputError(
            "-o takes the name of a table, for the recall at each depth. To cut a run at the depth, use "
            "--save depth.tcpr, then `tcpr queries --load depth.tcpr --test new.run -o kept.run`."
        )
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot: end the name {plot} with {', '.join(_PICTURES)}.")


def _draw(found: RerankDepth, path: Path) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("--plot needs Matplotlib. Install the extra: tcpr-plugins[plot].") from error
    figure = Figure(layout="constrained")
    found.plot(ax=figure.subplots())
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix.lower()[1:], dpi=150)
    say(f"Drew the recall at each depth in {path}.")
