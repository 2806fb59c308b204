"""Runs and qrels on the command line: the flags for `read_trec`'s options, and the reading."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.cli.flags import flag
from tcpr_plugins.io.ranking.join import Differences, joined
from tcpr_plugins.io.ranking.listing import Listing, steps
from tcpr_plugins.io.ranking.settings import RunSettings
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.depth import RerankDepth

Saved = QueryCalibrator | RerankDepth
_run_flag = partial(flag, panel="Runs and qrels")


@dataclass(frozen=True)
class RunFlags:
    """The truth for a run, and how to read both. The names are those of `read_trec`."""

    against: Annotated[
        Path | None,
        flag("For a run: what to compare it with, either qrels or an expensive model's run.", "FILE"),
    ] = None
    lower_is_better: Annotated[
        list[str] | None,
        _run_flag("An input whose scores are distances: run, against or reranked. Repeatable.", "INPUT"),
    ] = None
    drop_self: Annotated[
        bool | None,
        _run_flag(
            "Drop or keep documents that have the same id as their query.", None, "--drop-self/--keep-self"
        ),
    ] = None
    repeats: Annotated[
        str | None,
        _run_flag(
            "If a query lists a document twice: raise an error (default), or keep the best entry.",
            "raise|best",
        ),
    ] = None
    empty_queries: Annotated[
        str | None,
        _run_flag(
            "If a query in --against has no results in the run: skip it (default), or count it as a miss.",
            "skip|miss",
        ),
    ] = None
    layout: Annotated[
        list[str] | None,
        _run_flag(
            "Say whether an input holds scores, ranks or qrels, as in against=qrels. Repeatable.",
            "INPUT=KIND",
        ),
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
    listings: Mapping[str, Listing], settings: RunSettings, y_is_rank: bool, saved: Saved | None
) -> tuple[pa.Table, Differences]:
    """Join a run to its truth. A lower label is better with `y_is_rank`, or if `saved` was made with it."""
    truth = listings["against"]
    if not (y_is_rank or (saved is not None and saved.options.y_is_rank)):
        return joined(listings, settings)
    if truth.layout == "ranks":
        lowest_first = False  # The reader already puts rank 1 first.
    elif saved is not None and not y_is_rank:
        lowest_first = _holds_ranks(truth, settings, saved.relevant)
    else:
        fix = " If its scores are distances, pass --lower-is-better against." * (truth.layout == "scores")
        warn(
            f"{truth.origin.name} holds {truth.layout}, and --y-is-rank makes the lowest of them the best. "
            f"That flag is meant for a table's labels, so leave it out.{fix}",
            "y_is_rank_for_run",
        )
        lowest_first = True
    if truth.layout == "qrels":
        return joined(listings, settings)
    if lowest_first:
        settings = replace(settings, lower_is_better=[*settings.lower_is_better, "against"])
    rows, differences = joined(listings, settings)
    return rows.drop_columns("label").append_column("label", pc.negate(rows["label"])), differences


def _holds_ranks(truth: Listing, settings: RunSettings, relevant: float | None) -> bool:
    """Tell whether lower is better in today's truth. A saved --y-is-rank described another file."""
    name = truth.origin.name
    if truth.layout == "scores":
        changes = np.empty(0) if truth.ranks is None else steps(truth.query, truth.values, truth.ranks)
        if "against" in settings.lower_is_better or ((changes > 0).any() and (changes >= 0).all()):
            return True
    cause = f"The file given to --load was calibrated on ranks (--y-is-rank), but {name} holds {truth.layout}"
    if truth.layout == "qrels" or relevant is not None:
        raise InputError(
            f"{cause}, so the labels cannot be compared. If its numbers are ranks, pass "
            f"{truth.origin.layout_option('ranks')}. Otherwise calibrate again on labels like these.",
            code="saved_on_ranks",
        )
    if not (changes < 0).any() and truth.origin.layout is None:
        warn(
            f"{cause}. A higher score was read as better. If a lower one is better, pass --lower-is-better "
            "against. To silence this warning, pass --layout against=scores.",
            "saved_on_ranks",
        )
    return False
