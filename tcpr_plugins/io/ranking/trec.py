"""TREC runs and qrels, read as trec_eval reads them. docs/depth.md has the rules."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.text import display_name, line_blocks, read_text

_RUN_FIELDS, _QRELS_FIELDS = 6, 4
_QID, _DOCNO, _RANK, _SCORE, _TAG = 0, 2, 3, 4, 5
_GRADE = 3
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_RUN_SHAPE = "A run's lines read: qid Q0 docno rank score tag"
_QRELS_SHAPE = "Lines of qrels read: qid 0 docno grade"
_SHIFTED = f"so an id seems to hold a space. Take the space out. {_RUN_SHAPE}"
_FIRST_LINE = re.compile(rb"^[ \t]*[^#\s].*", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class TrecFile:
    """A run or qrels.

    Attributes:
        source: The file's name, for messages.
        is_run: False for qrels.
        rows: The columns `qid` and `docno` as text, and `value`: the score or grade. They are in order of
            `qid`, then of falling `value`, then of falling `docno`.
    """

    source: str
    is_run: bool
    rows: pa.Table


def read_trec_file(path: Path, encoding: str | None = None) -> TrecFile:
    """Read a run or qrels. The number of fields on the first line tells which."""
    return parse_trec(read_text(path, encoding), display_name(path))


def parse_trec(text: bytes, source: str) -> TrecFile:
    """Do what `read_trec_file` does, from UTF-8 text."""
    text = text.replace(codecs.BOM_UTF8, b"")  # Files that were joined with `cat` keep their marks.
    first = _FIRST_LINE.search(text)
    is_run = first is None or len(first[0].split(maxsplit=_RUN_FIELDS)) != _QRELS_FIELDS
    parts = [_parse(block, first_line, source, is_run) for first_line, block in line_blocks(text)]
    if not any(parts):
        raise InputError(f"{source} has no documents. {_RUN_SHAPE}. {_QRELS_SHAPE}.")
    rows = pa.concat_tables(parts)
    if is_run:
        _refuse_shifted_fields(rows, source)
    rows = _without_repeats(rows.select(["qid", "docno", "value", "line"]), source, is_run)
    order = [("qid", "ascending"), ("value", "descending"), ("docno", "descending")]
    return TrecFile(source, is_run, rows.drop_columns("line").sort_by(order).combine_chunks())


def is_run_name(path: Path) -> bool:
    """Tell whether an output's name asks for a run."""
    return path.name.lower().removesuffix(".gz").endswith((".run", ".trec", ".res"))


def run_lines(rows: pa.Table, tag: str) -> Iterator[bytes]:
    """Write the columns `qid`, `docno` and `score` as a run, with ranks that agree with trec_eval's order."""
    ids = {name: rows[name].cast(pa.string()) for name in ("qid", "docno")}
    for name, cells in ids.items():
        unfit = pc.match_substring_regex(cells, r"^$|[\s\v]" + "|^#" * (name == "qid")).fill_null(True)
        if pc.any(unfit).as_py():
            raise InputError(
                f"A run cannot hold the {name} {cells.filter(unfit)[0].as_py()!r}: its fields are parted by "
                "spaces, and # begins a comment. Write a table instead, with -o."
            )
    order = [("qid", "ascending"), ("score", "descending"), ("docno", "descending")]
    last, rank = None, 0
    for batch in pa.table(ids | {"score": rows["score"]}).sort_by(order).to_batches(2**16):
        lines = []
        for qid, docno, score in zip(*batch.to_pydict().values(), strict=True):
            last, rank = qid, rank + 1 if qid == last else 1
            lines.append(f"{qid} Q0 {docno} {rank} {score!r} {tag}\n")
        yield "".join(lines).encode()


def _parse(block: bytes, first_line: int, source: str, is_run: bool) -> pa.Table:
    texts = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([block], pa.string()), "\n").flatten())
    is_data = pc.and_not(pc.not_equal(texts, ""), pc.starts_with(texts, "#"))
    texts, lines = texts.filter(is_data), np.flatnonzero(is_data.to_numpy(zero_copy_only=False)) + first_line
    fields = pc.ascii_split_whitespace(texts, max_splits=_RUN_FIELDS)
    counts = pc.list_value_length(fields).to_numpy()

    def refuse(row: int, cause: str) -> NoReturn:
        raise InputError(f"{source}, line {lines[row]}: {texts[row].as_py()[:80]!r} {cause}.")

    shape = _RUN_SHAPE if is_run else _QRELS_SHAPE
    if (is_wrong := counts < _RUN_FIELDS if is_run else counts != _QRELS_FIELDS).any():
        row = int(is_wrong.argmax())
        too = "few" if counts[row] < (_RUN_FIELDS if is_run else _QRELS_FIELDS) else "many"
        shapes = f"{_RUN_SHAPE}. {_QRELS_SHAPE}" if is_run and row == 0 else shape
        refuse(row, f"has too {too} fields. {shapes}, with spaces or tabs between")
    written = pc.list_element(fields, _SCORE if is_run else _GRADE)
    numbers = pc.if_else(pc.match_substring_regex(written, _NUMBER), written, "nan")
    values = numbers.cast(pa.float64()).to_numpy()
    if not (is_finite := np.isfinite(values)).all():
        row = int(is_finite.argmin())
        role = "score" if is_run else "grade"
        refuse(row, f"has the {role} {written[row].as_py()[:40]!r}, which is no finite number. {shape}")
    if is_run and (is_longer := counts > _RUN_FIELDS).any():
        has_rank = pc.match_substring_regex(pc.list_element(fields, _RANK), _NUMBER)
        if (is_shifted := is_longer & ~has_rank.to_numpy(zero_copy_only=False)).any():
            refuse(int(is_shifted.argmax()), f"has extra fields and no number for its rank, {_SHIFTED}")
    columns = {"qid": pc.list_element(fields, _QID), "docno": pc.list_element(fields, _DOCNO)}
    columns |= {"value": values + 0.0, "line": lines}  # Arrow would sort -0.0 apart from 0.0.
    if is_run:
        columns |= {"tag": pc.list_element(fields, _TAG).dictionary_encode(), "longer": counts > _RUN_FIELDS}
    return pa.table(columns)


def _refuse_shifted_fields(rows: pa.Table, source: str) -> None:
    """Extra fields are ignored. But a space in an id moves the rank to the score, and that to the tag."""
    if not pc.any(rows["longer"]).as_py():
        return
    tags = rows["tag"].cast(pa.string())
    is_shifted = pc.and_(rows["longer"], pc.match_substring_regex(tags, _NUMBER))
    if pc.any(is_shifted).as_py() and len(pc.unique(tags)) > 1:
        raise InputError(
            f"{source}, line {rows['line'].filter(is_shifted)[0]}: it has extra fields and a number for its "
            f"tag, {_SHIFTED}."
        )


def _without_repeats(rows: pa.Table, source: str, is_run: bool) -> pa.Table:
    """Refuse a document that a query has twice, unless it is judged twice alike."""
    keys = pair_keys(rows)
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if repeats.size == 0:
        return rows
    earlier, later, values = order[repeats], order[repeats + 1], rows["value"].to_numpy()
    is_refused = is_run | (values[earlier] != values[later])
    if is_refused.any():
        one, other = rows.take([earlier[is_refused][0], later[is_refused][0]]).to_pylist()
        twice = "twice" if is_run else "twice, with different grades"
        raise InputError(
            f"{source}, lines {one['line']} and {other['line']}: query {one['qid'][:40]!r} has the document "
            f"{one['docno'][:40]!r} {twice}. Keep one of the lines."
        )
    return rows.take(np.delete(np.arange(len(rows)), later))


def pair_keys(rows: pa.Table) -> IntArray:
    """Number the rows' pairs of `qid` and `docno`: equal pairs get equal numbers."""
    qid, docno = (
        rows[name].combine_chunks().dictionary_encode().indices.to_numpy() for name in ("qid", "docno")
    )
    return np.asarray(qid.astype(np.int64) * len(rows) + docno)
