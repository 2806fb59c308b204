"""Saved models, and the columns of a table that they read."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted
from tcpr_plugins.cli.flags import Scoring
from tcpr_plugins.cli.inputs.pool import Pool
from tcpr_plugins.cli.messages import say
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.numbers import BLANKS
from tcpr_plugins.io.tables.table import Table, is_text
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.models import value_algorithm

# What pandas calls its index in a CSV file, in a CSV file that was saved twice, and in Parquet.
_INDEX_NAME = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


def check_score_or_model(score: str | None, model: Path | None) -> None:
    """Refuse a table that has no source of scores, or two."""
    if (score is None) == (model is None):
        raise InputError("Give either --score (a column of scores) or --model (a model file).")


def check_adapter_flags(model: Path | None, scoring: Scoring) -> None:
    """Refuse an adapter's options if there is no model to take them."""
    if model is None and scoring.keywords():
        raise InputError("--iterations, --missing and --model-option are for --model. Leave them out.")


def find_columns(pool: Pool, sources: Mapping[str, str]) -> None:
    """Add to the pool's roles each source that names a column. The others must name files."""
    for role, source in sources.items():
        column, flag = pool.table.find(source), role.split()[0]
        if column is not None:
            pool.roles[role] = column
            if Path(source).is_file():
                fix = f"For the file of that name, write ./{source}."
                warn(f"{flag} {source} is read as a column. {fix}", "column_or_file")
        elif not Path(source).expanduser().exists():
            pool.table.require(source, f"{flag}: there is no file {source!r}")


def read_teacher(pool: Pool, source: str, scoring: Scoring, scale: LabelScale) -> tuple[Any, Any]:
    """Return the teacher's column and None, or its model and the rows that this reads."""
    if "--teacher" in pool.roles:
        return pool.table.grades(pool.roles["--teacher"], scale), None
    if scale != LabelScale():
        raise InputError(
            "--label-order and --blank-label apply only when --teacher names a column. Leave them out."
        )
    return model_and_rows(pool, Path(source), scoring)


def read_student(pool: Pool, role: str, source: str, scoring: Scoring) -> Any:
    """Return a student's column, or its model and the rows that this reads."""
    if role in pool.roles:
        return pool.table.scores(pool.roles[role])
    return model_and_rows(pool, Path(source), scoring)


def model_and_rows(pool: Pool, path: Path, scoring: Scoring) -> tuple[ValueAlgorithm, Any]:
    """Return a saved model, and the pool's rows as it reads them."""
    algorithm = load_algorithm(path, scoring)
    return algorithm, model_input(pool, algorithm, scoring.features)


def load_algorithm(path: Path, scoring: Scoring) -> ValueAlgorithm:
    """Load a saved model, and say what it is."""
    algorithm = value_algorithm(path, **scoring.keywords())
    say(f"{path}: {algorithm.description}.")
    return algorithm


def model_input(pool: Pool, algorithm: ValueAlgorithm, features: str | None) -> Any:
    """Return the columns that the model names, or else `features`, or else those that no flag has named."""
    import pandas as pd

    table, roles, names = pool.table, pool.roles, algorithm.feature_names
    if names is not None:
        columns = _by_name(table, names)
        if features is not None:
            say(f"{algorithm.description} has names for its features, so --features does not apply to it.")
    elif features is not None:
        columns = [table.require(name, "--features") for name in features.split(",")]
    else:
        columns = _by_position(table, algorithm, roles)
    for flag, column in roles.items():
        if column in columns and not flag.startswith(("--qid", "--student")):
            raise InputError(
                f"{table.names[column]!r} is the column of {flag}, so it cannot be a feature of "
                f"{algorithm.description} too. Name another column, or use a model that does not read it."
            )
    if algorithm.n_features not in (None, len(columns)):
        raise InputError(
            f"{algorithm.description} takes {algorithm.n_features:,} features and has no names for them, "
            f"but the table offers {counted(len(columns), 'column')}: "
            f"{_listed([table.names[column] for column in columns])}. List its columns, in the order of "
            "training, with --features."
        )
    values = [_feature(table, column, position, algorithm) for position, column in enumerate(columns)]
    if names is None and all(isinstance(column, np.ndarray) for column in values):
        return np.column_stack(values)
    frame = pd.DataFrame(dict(enumerate(values)))
    return frame.set_axis(list(names or (table.names[column] for column in columns)), axis="columns")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:8], "...", *names[-3:]])


def _by_name(table: Table, names: Sequence[str]) -> list[int]:
    found = [table.find(name) for name in names]
    columns = [column for column in found if column is not None]
    # A column that answers to two of the model's names, as x does to x and X, is only one of them.
    lacking = [
        name
        for name, column in zip(names, found, strict=True)
        if column is None or (columns.count(column) > 1 and table.names[column] != name)
    ]
    if lacking:
        raise InputError(
            f"{table.source} lacks these features of the model: {_listed(lacking)}. It has "
            f"{_listed(table.names)}. Add or rename those columns."
        )
    return columns


def _by_position(table: Table, algorithm: ValueAlgorithm, roles: Mapping[str, int]) -> list[int]:
    columns = [
        column
        for column, name in enumerate(table.names)
        if column not in roles.values()
        and not _INDEX_NAME.fullmatch(name)
        and name_key(name) not in ("id", "qid")
    ]
    names = [table.names[column] for column in columns]
    if not columns:
        raise InputError(f"{table.source} has no columns left for the model to read. Add its features.")
    if suspect := next((name for name in names if name_key(name).endswith("_id")), None):
        raise InputError(
            f"{algorithm.description} has no feature names, and the column {suspect!r} looks like an id. "
            "Name it with --id or --qid, or list the model's columns with --features."
        )
    if algorithm.n_features in (None, len(columns)):
        say(f"The model has no feature names, so it reads these columns in this order: {_listed(names)}.")
    return columns


def _feature(table: Table, column: int, position: int, algorithm: ValueAlgorithm) -> Any:
    categories = algorithm.details.get("categories")
    if categories and position in categories:
        return _categorical(table, column, list(categories[position]))
    try:
        return table.numbers(column)
    except InputError:
        cells = table.labels(column)
        if not is_text(cells):
            raise
        words = {word.lower() for word in pc.unique(cells).drop_null().to_pylist()} - set(BLANKS)
        # Numbers with a bad cell among them are refused here, by line. Plain text is the adapter's to judge.
        if any(re.fullmatch(r"[+-]?[.,]?\d[\d.,e+-]*", word) for word in words):
            raise
        return cells.to_pandas()


def _categorical(table: Table, column: int, labels: list[Any]) -> Any:
    """Give each cell the label that it spells. The adapter deals with those that the model never saw."""
    import pandas as pd

    cells = table.labels(column)
    if not is_text(cells):
        return pd.Categorical(cells.to_pylist())
    if labels and all(type(label) in (int, float) for label in labels):
        by_value = {float(label): label for label in labels}
        return pd.Categorical(table.numbers(column)).rename_categories(
            lambda value: by_value.get(value, value)
        )
    spelled = {_spelling(str(label)): label for label in labels} | {str(label): label for label in labels}
    spelled |= {text: label for label in labels if isinstance(label, bool) for text in _cases(str(label))}
    texts = pc.unique(cells).drop_null().to_pylist()
    meanings = [
        spelled.get(text, spelled.get(_spelling(text), None if text.lower() in BLANKS else text))
        for text in texts
    ]
    codes = pc.index_in(cells, pa.array(texts, cells.type)).fill_null(-1).to_numpy()
    return pd.Categorical([*meanings, None])[codes]


def _spelling(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _cases(text: str) -> tuple[str, str]:
    return text.lower(), text.upper()
