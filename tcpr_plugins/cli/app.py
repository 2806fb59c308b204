"""The commands and their help. Each imports its work only when it runs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from tcpr_plugins.base.version import __version__
from tcpr_plugins.cli.flags import (
    AuditFlags,
    Columns,
    Extras,
    Json,
    Levels,
    Output,
    Pool,
    PoolLevels,
    Qid,
    RankingFiles,
    Reading,
    Scoring,
    Seed,
    command,
    flag,
)
from tcpr_plugins.cli.running import guarded, run_app

app = typer.Typer(
    name="tcpr",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _examples(*lines: str) -> str:
    return "\n\n".join(["Examples:", *lines])


def _print_version(asked: bool) -> None:
    if asked:
        with guarded():
            print(f"tcpr {__version__}", flush=True)
        raise typer.Exit


@app.callback(
    epilog="Exit status: 0 done, 1 a student was not certified, 2 bad input, 3 any other failure.\n\n"
    + _examples(
        "tcpr intervals pool.csv --score score --truth label -o out.csv",
        "tcpr audit pool.csv --teacher big.txt --student small.txt --tolerance 0.02",
    )
)
def tcpr(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Where could this item really rank? Rank intervals with a finite-sample guarantee."""


@app.command(
    epilog=_examples(
        "tcpr intervals pool.csv --score score --truth label --id sku -o out.csv",
        "tcpr intervals pool.parquet --model ranker.txt --truth label -o out.parquet",
        "tcpr intervals pool.csv --score score --truth label --bands 0.02,0.1 --shortlist 300",
    )
)
@command
def intervals(
    pool: Pool,
    *,
    truth: Annotated[str, flag("The labels, higher being better. A blank marks a new item.", "COL")],
    score: Annotated[str | None, flag("The model's scores, higher being better.", "COL")] = None,
    model: Annotated[Path | None, flag("A saved model to score the rows with.", "FILE")] = None,
    columns: Columns,
    levels: PoolLevels,
    output: Output,
    extras: Extras,
    scoring: Scoring,
    reading: Reading,
) -> None:
    """Give each new item of a pool an interval for its true rank, 1 being the best.

    The rows that have a truth must be a random sample of the pool that the model did not train on.
    """
    from tcpr_plugins.cli.intervals import run

    run(pool, truth, score, model, columns, extras, levels, scoring, reading, output)


@app.command(
    epilog=_examples(
        "tcpr sample pool.csv --budget 2000 -o to_label.csv",
        "tcpr audit pool.csv --labels to_label.csv --teacher teacher --student small.txt",
    )
)
@command
def sample(
    pool: Pool,
    *,
    budget: Annotated[int, flag("The rows to draw. With --qid, whole queries within that many.", "N")] = 2000,
    teacher: Annotated[
        str, flag("The name of the empty column for the teacher's scores.", "COL")
    ] = "teacher",
    qid: Qid = None,
    seed: Seed = 0,
    output: Output,
    reading: Reading,
) -> None:
    """Draw the rows for a teacher that runs elsewhere to score."""
    from tcpr_plugins.cli.sample import run

    run(pool, budget, teacher, qid, seed, reading, output)


@app.command(
    epilog=_examples(
        "tcpr audit pool.csv --teacher big.txt --student small.txt --report audit.html",
        "tcpr audit pool.csv --teacher llm --student v1=old.json --student v2=new.json --json",
    )
)
@command
def audit(
    pool: Pool,
    *,
    asked: AuditFlags,
    columns: Columns,
    levels: PoolLevels,
    output: Output,
    scoring: Scoring,
    reading: Reading,
) -> None:
    """Certify how closely cheap models rank a pool as an expensive one does.

    The table has a row for each student. The exit status is 1 if any of them is not certified.
    """
    from tcpr_plugins.cli.audit import run

    run(pool, asked, columns, levels, scoring, reading, output)


@app.command(
    epilog=_examples(
        "tcpr queries --model ranker.json --calibration vali.txt --test test.txt -o out.csv",
        "tcpr queries --model ranker.txt --calibration vali.gz --test test.gz --evaluate --json",
    )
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


@app.command(epilog=_examples("tcpr plugins", "tcpr plugins --json"))
@command
def plugins(json: Json = False) -> None:
    """List the installed plugins, their hooks, and any that failed to load."""
    from tcpr_plugins.cli.plugins import list_plugins

    list_plugins(json)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    run_app(app, arguments)
