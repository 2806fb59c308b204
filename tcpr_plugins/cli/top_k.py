"""`tcpr top-k`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tcpr_plugins.cli.files import (
    check_outputs,
    copied_columns,
    deliver,
    item_table,
    named_columns,
    read_pool,
)
from tcpr_plugins.cli.flags import Output, Reading, Scoring
from tcpr_plugins.cli.models import (
    adapter_keywords,
    column_or_file,
    load_algorithm,
    model_input,
    refuse_label_flags,
)
from tcpr_plugins.cli.running import NotCertified, say
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.selection.top_k import top_k


def run(
    pool: Path,
    goal: Mapping[str, Any],
    save: Path | None,
    scoring: Scoring,
    reading: Reading,
    scale: LabelScale,
    output: Output,
    *,
    teacher: str,
    student: str,
    id: str | None,
    keep: Sequence[str] | None,
    features: str | None,
) -> None:
    """Search, write the rows found, and exit with status 1 unless they are certified."""
    sources = {"--teacher": teacher, "--student": student}
    files = [Path(source) for source in sources.values() if not os.path.isdir(source)]
    check_outputs(output, [pool, goal["cache"], *files], {"--save": save})
    table = read_pool(pool, [teacher, student, id], reading)
    roles = named_columns(table, {"--id": id})
    copied = copied_columns(table, {"--id": id}, roles, keep)
    for role, source in sources.items():
        if (column := column_or_file(table, source, role)) is not None:
            roles[role] = column
    if "--teacher" not in roles:
        refuse_label_flags(scale)

    def given(role: str) -> tuple[Any, Any]:
        """Return a column with no rows to read, or a model with its own."""
        if role in roles:
            column = roles[role]
            return table.grades(column, scale) if role == "--teacher" else table.scores(column), None
        algorithm = load_algorithm(Path(sources[role]), adapter_keywords(scoring))
        return algorithm, model_input(table, algorithm, roles, features)

    (expensive, X), (cheap, view) = given("--teacher"), given("--student")
    name = goal["teacher_name"] or (" ".join(teacher.split()) if X is None else None)
    best = top_k(expensive, cheap if view is None else (cheap, view), X, **{**goal, "teacher_name": name})
    say("\n".join(best.summary()))
    if save is not None:
        best.save(save)
        say(f"Saved the result to {save}.")
    in_file_order = np.argsort(best.rows)
    found = item_table(table, best.rows[in_file_order], copied, {"score": best.scores[in_file_order]})
    deliver("top-k", found.take(np.argsort(in_file_order)), best.to_dict(), output)
    if not best.certified:
        raise NotCertified
