"""Runs and qrels on the command line: the flags for `read_trec`'s options, and the reading."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.cli.flags import flag
from tcpr_plugins.io.ranking.join import Differences, joined
from tcpr_plugins.io.ranking.listing import Listing
from tcpr_plugins.io.ranking.settings import RunSettings

_run_flag = partial(flag, panel="Runs and qrels")


@dataclass(frozen=True)
class RunFlags:
    """The truth for a run, and how to read both. The names are those of `read_trec`."""

    against: Annotated[
        Path | None, flag("For a run: the truth, as qrels or an expensive model's run.", "FILE")
    ] = None
    lower_is_better: Annotated[
        list[str] | None,
        _run_flag("The input whose scores are distances. Repeatable.", "run|against|reranked"),
    ] = None
    drop_self: Annotated[
        bool | None,
        _run_flag("Drop each document that has its query's id, or keep it.", None, "--drop-self/--keep-self"),
    ] = None
    repeats: Annotated[
        str | None,
        _run_flag("A document that a query has twice: raise (default) or keep the best.", "raise|best"),
    ] = None
    empty_queries: Annotated[
        str | None, _run_flag("A query of the truth with no results: skip (default) or miss.", "skip|miss")
    ] = None
    layout: Annotated[
        list[str] | None,
        _run_flag("What an input holds, as in against=qrels. Repeatable.", "INPUT=scores|ranks|qrels"),
    ] = None

    def settings(self, roles: list[str]) -> RunSettings:
        """Check the flags, for a command that reads the inputs `roles`."""
        if wrong := [text for text in self.layout or [] if "=" not in text]:
            raise InputError(
                f"--layout must name an input and its layout, as in against=qrels, not {wrong[0]!r}."
            )
        layout = dict(text.split("=", 1) for text in self.layout or [])
        lower = [role for text in self.lower_is_better or [] for role in text.split(",")]
        return RunSettings.parse(
            roles, lower, layout, self.drop_self, self.repeats or "raise", self.empty_queries or "skip"
        )


def labelled_run(
    listings: Mapping[str, Listing], settings: RunSettings, y_is_rank: bool
) -> tuple[pa.Table, Differences]:
    """Join a run to its truth. With `y_is_rank`, a lower label is better."""
    truth = listings["against"]
    if y_is_rank and truth.layout != "ranks":
        warn(
            f"--y-is-rank is for a table's labels, but {truth.origin.name} holds {truth.layout}, so the "
            "lowest count as the best. Leave it out. For distances, pass --lower-is-better against.",
            "y_is_rank_for_run",
        )
    if not y_is_rank or truth.layout == "qrels":
        return joined(listings, settings)
    if truth.layout == "scores":
        settings = replace(settings, lower_is_better=[*settings.lower_is_better, "against"])
    rows, differences = joined(listings, settings)
    return rows.drop_columns("label").append_column("label", pc.negate(rows["label"])), differences
