"""The flags and help of `tcpr queries`."""

from pathlib import Path
from typing import Annotated

from tcpr_plugins.cli.flags import (
    Levels,
    Output,
    RankingFiles,
    Scoring,
    command,
    flag,
)

EXAMPLES = (
    "tcpr queries --model ranker.json --calibration vali.txt --test test.txt -o out.csv",
    "tcpr queries --model ranker.txt --calibration vali.gz --test test.gz --evaluate --json",
)


@command
def queries(
    *,
    model: Annotated[Path, flag("A saved ranker.", "FILE")],
    files: RankingFiles,
    evaluate: Annotated[
        bool, flag("Measure the intervals against the test labels.", None, "--evaluate")
    ] = False,
    save: Annotated[Path | None, flag("Save the calibration, for tcpr_plugins.load.", "FILE")] = None,
    levels: Levels,
    output: Output,
    scoring: Scoring,
) -> None:
    """Give rank intervals within new queries, from SVMlight or LETOR files."""
    from tcpr_plugins.cli.queries import run

    run(model, files, evaluate, save, levels, scoring, output)
