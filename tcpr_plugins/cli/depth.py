"""`tcpr depth`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tcpr_plugins.base.errors import InputError, collected_warnings, warn
from tcpr_plugins.cli.files import check_outputs, is_standard_output, write_file
from tcpr_plugins.cli.flags import Output
from tcpr_plugins.cli.query_files import Labelled, QueryFile, QueryReader
from tcpr_plugins.cli.running import NotCertified, print_summary, say
from tcpr_plugins.io.atomic import atomic_path
from tcpr_plugins.io.ranking.qrels import label_below
from tcpr_plugins.io.ranking.trec import is_run_name
from tcpr_plugins.options import Options
from tcpr_plugins.queries.depth import RerankDepth, check_goal

_PICTURES = (".png", ".svg", ".pdf")
_REPORTED = (
    *("depth", "k", "relevant", "recall", "confidence", "guarantee"),
    *("calibration_queries", "queries_left_out", "queries_needed", "list_size", "missing", "missing_targets"),
)


def run(
    file: QueryFile,
    reader: QueryReader,
    goal: Mapping[str, Any],
    *,
    save: Path | None,
    output: Path | None,
    plot: Path | None,
    json: bool,
) -> None:
    """Certify a depth on the queries of one file."""
    options = Options(**{name: goal[name] for name in ("confidence", "ties", "y_is_rank", "seed")})
    check_goal(goal["k"], goal["relevant"], goal["recall"], options.confidence)
    _check_names(output, plot)
    check_outputs(Output(output), reader.checked_inputs([file]), {"--save": save, "--plot": plot})
    (read,) = reader.read([file._replace(unlisted=True)])
    rows = unjudged_last(read.judged(), options, goal["relevant"])
    with collected_warnings() as advice:
        found = RerankDepth.from_scores(rows.scores, rows.labels, qid=rows.qid, **goal)
    for message in advice:
        if message != found.guarantee:  # That is the answer, printed below.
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
        print(found.guarantee, *found._notes(), sep="\n", flush=True)
    if found.depth is None:
        raise NotCertified


def depth_summary(found: RerankDepth) -> dict[str, Any]:
    """Return the attributes that a JSON summary shows."""
    return {name: getattr(found, name) for name in _REPORTED}


def unjudged_last(rows: Labelled, options: Options, relevant: float | None) -> Labelled:
    """Label unjudged rows below all others. Dropping them would shorten the lists, and the depth too."""
    is_judged = ~np.isnan(rows.labels)
    if is_judged.all():
        return rows
    sign = -1 if options.y_is_rank else 1
    lowest = min((sign * rows.labels[is_judged]).min(), np.inf if relevant is None else sign * relevant)
    judged_queries = set(rows.qid[is_judged])
    in_judged_query = np.fromiter((qid in judged_queries for qid in rows.qid), np.bool_, rows.qid.size)
    warn(
        f"{(~is_judged).sum():,} of {is_judged.size:,} rows are not judged. They keep their places in the "
        "lists and rank below all judged rows, so the recall is that of the judged items. Queries with no "
        f"judged row were left out: {len(set(rows.qid[~in_judged_query])):,}."
    )
    labels = np.where(is_judged, rows.labels, sign * label_below(float(lowest)))
    return rows._replace(labels=labels).rows(in_judged_query)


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
