"""Find which of a table's columns holds the query, and which the document."""

import re
from typing import NamedTuple

import tcpr_plugins as tcpr

NAME_THEM = "Name them, as in tcpr.value_algorithm(model, feature_names=['query', 'title'])."

_QUERIES = ("query", "question")
_DOCUMENTS = ("document", "doc", "text", "passage", "answer")
# Words that show a column's role, but are too loose to choose it from among others.
_QUERY_WORDS = {*_QUERIES, "queries", "questions", "search", "anchor"}
_DOCUMENT_WORDS = {
    *("document", "documents", "doc", "docs", "passage", "passages", "answer", "answers"),
    *("title", "body", "content", "contents", "context", "abstract", "description", "positive", "negative"),
}
# The last word of the name of a column of ids or numbers.
_NOT_TEXT = re.compile(r"(q|p|u|uu|doc|query|item|user)?ids?|docnos?|idx|index|score|rank")


class PairColumns(NamedTuple):
    """The query's column and the document's, and whether only their order says which is which."""

    names: list[str]
    by_position: bool = False


def pair_columns(names: list[str]) -> PairColumns:
    """Go by the usual names. Two columns may go by position, unless their names speak against it."""
    texts = [name for name in names if _may_be_text(name)]
    queries = [name for name in texts if _stem(name) in _QUERIES]
    others = [name for name in texts if name not in queries]
    documents = others if len(others) == 1 else [name for name in others if _stem(name) in _DOCUMENTS]
    if len(queries) == len(documents) == 1 and _QUERY_WORDS.isdisjoint(_words(documents[0])):
        return PairColumns(queries + documents)
    # PyTerrier keeps a query's earlier wording in query_0.
    if len(texts) == 2 and set(names) <= {*texts, "qid"} and texts != ["query", "query_0"]:
        first, second = map(_role, texts)
        if texts == ["text", "text_pair"] or (first != "document" and second != "query"):
            return PairColumns(texts, by_position=(first, second) != ("query", "document"))
    rest = [name for name in names if name not in texts]
    fix = (
        NAME_THEM
        if len(texts) > 1 or not rest
        else (
            f"Judging by their names, {rest} are not text columns. Add columns with the query and document "
            "texts."
        )
    )
    raise tcpr.InputError(
        f"X has the columns {names}, and a CrossEncoder reads two: the query's text and the document's. "
        f"These names do not say which they are. {fix}",
        code="unclear_pair",
        columns=names,
    )


def _stem(name: str) -> str:
    return name.lower().removesuffix("_text")


def _words(name: str) -> list[str]:
    """Split snake_case, kebab-case and camelCase."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _may_be_text(name: str) -> bool:
    return not any(map(_NOT_TEXT.fullmatch, _words(name)[-1:]))


def _role(name: str) -> str | None:
    """Say what a name suggests. A numbered one, as in question1 and question2, gives only an order."""
    words = set() if name[-1:].isdigit() else set(_words(name))
    if words & _QUERY_WORDS:
        return "query"
    return "document" if words & _DOCUMENT_WORDS or name.lower() == "text" else None
