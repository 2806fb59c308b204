"""The `tcpr` command, put together from its subcommands."""

from typing import Annotated

import typer

from tcpr_plugins.base.version import __version__
from tcpr_plugins.cli.commands import audit, depth, intervals, plan, plugins, queries, sample, top_k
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
    epilog="Exit status: 0 done, 1 not certified, 2 bad input, 3 any other failure.\n\n"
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


for subcommand in (intervals, sample, queries, depth, plan, audit, top_k, plugins):
    work = getattr(subcommand, subcommand.__name__.rpartition(".")[2])
    app.command(epilog=_examples(*subcommand.EXAMPLES))(work)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    run_app(app, arguments)
