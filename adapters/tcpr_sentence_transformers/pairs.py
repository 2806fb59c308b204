"""Turn rows into the list of (query, document) pairs that `CrossEncoder.predict` takes."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from statistics import median
from typing import Any

import tcpr_plugins as tcpr
from tcpr_sentence_transformers.columns import NAME_THEM, PairColumns, pair_columns

_FORMS = "Pass a list of (query, document) pairs, or an array or a frame with those two columns."
_ID = re.compile(r"(?=.*\d)[\w.:/#-]+", re.ASCII)
_ENOUGH_ROWS = 8  # To judge a column by its values.


def as_pairs(X: Any, feature_names: Sequence[str] | None) -> list[tuple[Any, Any]]:
    """Return a pair for each row. Given anything else, `predict` would guess at what is meant."""
    X = _listed(X)
    names = _column_names(X)
    chosen = None
    if names is not None:
        chosen = PairColumns(list(feature_names)) if feature_names else pair_columns(list(map(str, names)))
        X = _named_rows(X, chosen.names)
    if not _is_ordered(X) or tcpr.is_instance(X, "torch.utils.data", "DataLoader"):
        raise tcpr.InputError(f"X is a {type(X).__name__}, which a CrossEncoder cannot score. {_FORMS}")
    pairs = [_as_pair(position, row) for position, row in enumerate(X)]
    if not feature_names and len(pairs) >= _ENOUGH_ROWS:
        _advise(pairs, by_position=chosen is not None and chosen.by_position)
    return pairs


def _listed(X: Any) -> Any:
    """Read the containers of pairs or records that are not tables."""
    if tcpr.is_instance(X, "torch.utils.data", "Dataset") and (count := tcpr.count_rows(X)):
        return [X[row] for row in range(count)]
    if tcpr.column_names(X) is not None or tcpr.is_instance(X, "torch.utils.data", "DataLoader"):
        return X
    return X.to_pylist() if hasattr(X, "to_pylist") else list(X) if _is_ordered(X) else X


def _column_names(X: Any) -> list[Any] | None:
    if isinstance(X, Mapping):
        return list(X) if all(map(_is_ordered, X.values())) else None
    if isinstance(X, list) and X and all(isinstance(row, Mapping) for row in X):
        return list(dict.fromkeys(name for row in X for name in row))
    return tcpr.column_names(X)


def _named_rows(X: Any, names: list[str]) -> Iterable[Any]:
    if isinstance(X, list):
        return [[row.get(name) for name in names] for row in X]
    if not isinstance(X, Mapping):
        return _frame_rows(tcpr.align_columns(X, names))
    columns = {str(name): column for name, column in X.items()}
    if missing := [name for name in names if name not in columns]:
        raise tcpr.InputError(
            f"X lacks these columns: {missing}. It has {list(columns)}. Add them, or change feature_names."
        )
    queries, documents = (_listed(columns[name]) for name in names)
    if len(queries) != len(documents):
        raise tcpr.InputError(f"X has {len(queries):,} queries but {len(documents):,} documents. {_FORMS}")
    return zip(queries, documents, strict=True)


def _advise(pairs: list[tuple[Any, Any]], *, by_position: bool) -> None:
    """Warn if the values look like ids, or if columns that go by position look swapped."""
    if not all(isinstance(part, str) for pair in pairs for part in pair):
        return
    queries, documents = zip(*pairs, strict=True)
    # A query may well be a product's code, so it is doubted only if nothing says that it is the query.
    for role, texts in {"document": documents, "query": queries if by_position else ("",)}.items():
        if all(map(_ID.fullmatch, texts)):
            tcpr.warn(
                f"X: every {role} looks like an id, and a CrossEncoder scores it as text. Pass the texts. If "
                "these are the texts, name their columns in feature_names.",
                "ids_as_text",
                role=role,
            )
            return
    if by_position and median(map(len, queries)) > 2 * median(map(len, documents)):
        tcpr.warn(
            "X: its first column is read as the query, but is much longer than the second, so they may be "
            f"swapped. {NAME_THEM}",
            "swapped_pair",
        )


def _frame_rows(frame: Any) -> Iterable[Any]:
    import narwhals as nw

    if tcpr.is_instance(frame, "pyarrow", "RecordBatch"):
        return zip(*frame.to_pydict().values(), strict=True)
    return list(nw.from_native(frame, eager_only=True).iter_rows())


def _as_pair(position: int, row: Any) -> tuple[Any, Any]:
    parts = list(row) if _is_ordered(row) else [row]
    if len(parts) != 2:
        raise tcpr.InputError(f"X: row {position} has length {len(parts)}, so it is not a pair. {_FORMS}")
    for role, part in zip(("query", "document"), parts, strict=True):
        if isinstance(part, numbers.Number | None) or tcpr.is_instance(part, "pandas.api.typing", "NAType"):
            raise tcpr.InputError(
                f"X: the {role} of row {position} is {part!r}, not text. Fill it in, with '' if it is empty."
            )
    query, document = (str(part) if isinstance(part, str) else part for part in parts)  # Not NumPy's str_.
    return query, document


def _is_ordered(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Set)
