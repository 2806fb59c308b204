"""Turn rows into the list of (query, document) pairs that `CrossEncoder.predict` takes."""

import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import tcpr_plugins as tcpr

_QUERY_NAMES = ("query", "question")
_DOCUMENT_NAMES = ("document", "doc", "text", "passage", "answer")
_FORMS = "Pass a list of (query, document) pairs, or an array or a frame with those two columns."


def as_pairs(X: Any, feature_names: Sequence[str] | None) -> list[tuple[Any, Any]]:
    """Return a pair for each row. Given anything else, `predict` would guess at what is meant."""
    if (columns := tcpr.column_names(X)) is not None:
        X = _frame_rows(tcpr.align_columns(X, feature_names or _pair_columns(list(map(str, columns)))))
    elif tcpr.is_instance(X, "torch.utils.data", "Dataset") and (count := tcpr.count_rows(X)):
        X = [X[row] for row in range(count)]
    elif hasattr(X, "to_pylist"):
        X = X.to_pylist()
    if not _is_ordered(X) or tcpr.is_instance(X, "torch.utils.data", "DataLoader"):
        raise tcpr.InputError(f"X is a {type(X).__name__}, which a CrossEncoder cannot score. {_FORMS}")
    return [_as_pair(position, row, feature_names) for position, row in enumerate(X)]


def _pair_columns(names: list[str]) -> list[str]:
    """Choose the query's column and the document's: by their usual names, or else by position."""
    queries = [name for name in names if _stem(name) in _QUERY_NAMES]
    others = [name for name in names if name not in (*queries, "qid")]
    documents = others if len(others) == 1 else [name for name in others if _stem(name) in _DOCUMENT_NAMES]
    if len(queries) == len(documents) == 1:
        return queries + documents
    if len(queries + others) == 2:
        return [name for name in names if name != "qid"]
    raise tcpr.InputError(
        f"X has the columns {names}, and a CrossEncoder reads two: the query's text and the document's. "
        "Name them, as in tcpr.value_algorithm(model, feature_names=['query', 'title'])."
    )


def _stem(name: str) -> str:
    return name.lower().removesuffix("_text")


def _frame_rows(frame: Any) -> Iterable[Any]:
    import narwhals as nw

    if tcpr.is_instance(frame, "pyarrow", "RecordBatch"):
        return zip(*frame.to_pydict().values(), strict=True)
    return list(nw.from_native(frame, eager_only=True).iter_rows())


def _as_pair(position: int, row: Any, feature_names: Sequence[str] | None) -> tuple[Any, Any]:
    if isinstance(row, Mapping):
        row = [row.get(name) for name in feature_names or _pair_columns(list(map(str, row)))]
    parts = list(row) if _is_ordered(row) else [row]
    if len(parts) != 2:
        raise tcpr.InputError(f"X: row {position} holds {len(parts)} value(s), not a pair. {_FORMS}")
    for role, part in zip(("query", "document"), parts, strict=True):
        if isinstance(part, numbers.Number | None) or tcpr.is_instance(part, "pandas.api.typing", "NAType"):
            raise tcpr.InputError(
                f"X: the {role} of row {position} is {part!r}, not text. Fill it in, with '' if it is empty."
            )
    query, document = (str(part) if isinstance(part, str) else part for part in parts)  # Not NumPy's str_.
    return query, document


def _is_ordered(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Set)
