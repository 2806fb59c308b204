"""The flags and help of `tcpr queries`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tcpr_plugins.cli.flags import Columns, Labelling, Levels, Output, Reading, Scoring, command, flag
from tcpr_plugins.cli.query_flags import CalibrationGroups, Relevant, Sources

EXAMPLES = (
    "tcpr queries --model ranker.json --calibration vali.txt --test test.txt -o out.csv",
    "tcpr queries --calibration old.run --against qrels.txt --relevant 1 --test new.run",
    "tcpr queries --calibration old.csv --qid query --score score --truth grade --save cal.tcpr",
    "tcpr queries --load depth.tcpr --test new.run -o kept.run",
)


@dataclass(frozen=True, kw_only=True)
class QueryJob:
    """What is calibrated, and what is done with the new queries."""

    calibration: Annotated[
        Path | None, flag("Fully labelled queries that the model did not train on.", "FILE")
    ] = None
    load: Annotated[
        Path | None, flag("In their place, what --save wrote here or in `tcpr depth`.", "FILE")
    ] = None
    test: Annotated[Path | None, flag("The new queries.", "FILE")] = None
    evaluate: Annotated[bool, flag("Measure the result against the test labels.", None, "--evaluate")] = False
    save: Annotated[Path | None, flag("Save the calibration, for --load or tcpr_plugins.load.", "FILE")] = (
        None
    )
    top_k: Annotated[
        int | None,
        flag(
            "Write only the rows whose interval reaches rank K. Default: all, or 10 with -o kept.run.",
            "K",
            "--top-k",
            "--k",
            panel="Output",
        ),
    ] = None
    relevant: Relevant = None
    calibration_groups: CalibrationGroups = None
    test_groups: Annotated[
        Path | None, flag("The new queries' sizes, likewise.", "FILE", panel="Reading files")
    ] = None


@command
def queries(
    *,
    job: QueryJob,
    sources: Sources,
    columns: Columns,
    levels: Levels,
    output: Output,
    scoring: Scoring,
    labelling: Labelling,
    reading: Reading,
) -> None:
    """Give rank intervals within new queries, from TREC runs, tables, or SVMlight or LETOR files.

    With a depth from `tcpr depth --save`, cut the new lists at it. -o kept.run writes a TREC run.
    """
    from tcpr_plugins.cli.queries import run
    from tcpr_plugins.cli.query_files import QueryReader

    reader = QueryReader(sources, columns, scoring, reading, labelling.scale(levels.y_is_rank), levels.seed)
    run(job, reader, levels, output)
