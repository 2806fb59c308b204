"""The `tcpr` command, put together from its subcommands."""

import sys
from typing import Annotated

import typer

from tcpr_plugins.base.version import __version__
from tcpr_plugins.cli.commands import audit, depth, intervals, plan, plugins, queries, sample, select, top_k
from tcpr_plugins.cli.messages import CLOSED_PIPE, FAILED, NOT_CERTIFIED, NotCertified, guarded, say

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
    """Find where items could really rank, how deep to rerank, and an expensive model's best rows.

    Each answer comes with a finite-sample guarantee. Run `tcpr COMMAND --help` for a command's options.
    """


for subcommand in (intervals, sample, queries, depth, plan, audit, top_k, select, plugins):
    work = getattr(subcommand, subcommand.__name__.rpartition(".")[2])
    app.command(epilog=_examples(*subcommand.EXAMPLES))(work)


def run(arguments: list[str] | None) -> None:
    """Run the app, and exit with a status that is 1 only for a verdict."""
    try:
        with guarded():
            app(arguments, prog_name="tcpr")
    except typer.Exit as stop:
        sys.exit(stop.exit_code)
    except NotCertified:
        raise
    except SystemExit as stop:
        # Typer and Rich exit with 1 when the help meets a closed pipe, and a plugin may do as it likes.
        if isinstance(stop.code, str):
            say(f"Error: {stop.code}")
        elif stop.code != NOT_CERTIFIED:
            raise
        sys.exit(CLOSED_PIPE if isinstance(stop.__context__, BrokenPipeError) else FAILED)
