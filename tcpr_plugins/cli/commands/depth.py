"""The flags and help of `tcpr depth`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tcpr_plugins.cli.flags import Columns, Labelling, Reading, Scoring, Seed, command, flag
from tcpr_plugins.cli.query_flags import CalibrationGroups, Relevant, Sources

EXAMPLES = (
    "tcpr depth cheap.run --against big.run --k 10 --recall 0.9",
    "tcpr depth cheap.run --against qrels.txt --relevant 2 --confidence 0.9 --save depth.tcpr",
    "tcpr depth scores.csv --qid query --score cheap --truth big --json",
)

_guarantee, _output = partial(flag, panel="Guarantee"), partial(flag, panel="Output")


@dataclass(frozen=True)
class Goal:
    """What the depth is to keep. The names are those of `rerank_depth`."""

    k: Annotated[
        int | None,
        _guarantee(
            "Keep each query's true top K. Default: 10, unless --relevant is given.", "K", "--k", "-k"
        ),
    ] = None
    recall: Annotated[float, _guarantee("The share of them to keep, as a mean over queries.", "SHARE")] = 0.9
    confidence: Annotated[
        float | None, _guarantee("Reach that mean with this probability. Default: on average.", "LEVEL")
    ] = None
    relevant: Relevant = None
    ties: Annotated[str, _guarantee("Tied labels: model, random or raise.", "RULE")] = "model"
    y_is_rank: Annotated[bool, _guarantee("The labels are ranks, 1 the best.", None, "--y-is-rank")] = False
    seed: Seed = 0


@dataclass(frozen=True)
class DepthOutput:
    """What is kept of the answer."""

    save: Annotated[Path | None, _output("Save the depth, for `tcpr queries --load`.", "FILE")] = None
    output: Annotated[
        Path | None, _output("Write the recall at each depth, as a table.", "FILE", "--output", "-o")
    ] = None
    plot: Annotated[Path | None, _output("Draw it, as .png, .svg or .pdf.", "FILE")] = None
    json: Annotated[bool, _output("Print a JSON summary, in place of the sentences.", None, "--json")] = False


@command
def depth(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A TREC run, a table or an SVMlight file; - is stdin.")
    ],
    *,
    sources: Sources,
    columns: Columns,
    goal: Goal,
    output: DepthOutput,
    scoring: Scoring,
    calibration_groups: CalibrationGroups = None,
    labelling: Labelling,
    reading: Reading,
) -> None:
    """Say how deep a cheap model's lists must be reranked so as to keep the true top of new queries.

    The file's queries must be drawn as the new ones will be. The exit status is 1 if no depth is certified.
    """
    from tcpr_plugins.cli.depth import run
    from tcpr_plugins.cli.query_files import QueryFile, QueryReader

    reader = QueryReader(sources, columns, scoring, reading, labelling.scale(goal.y_is_rank), goal.seed)
    run(QueryFile(file, True, calibration_groups), reader, vars(goal), **vars(output))
