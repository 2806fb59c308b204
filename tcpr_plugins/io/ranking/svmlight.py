"""SVMlight and LETOR files: `label qid:7 1:0.5 4:1.25 # comment`, one item a line.

The libraries' own parsers will not do: they guess the index base file by file, or reject text query ids,
unsorted indices or `qid:` itself. Arrow's string kernels do the splitting here.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted
from tcpr_plugins.io.compression import SUFFIXES
from tcpr_plugins.io.tables.duplicates import repeated_rows
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.numbers import Refuse
from tcpr_plugins.io.text import STANDARD_STREAM, display_name, line_blocks, read_text

_BLOCK_BYTES = 2**20
_LARGEST_INDEX = 2**31 - 2
_INDEX_DIGITS = 10
_NUMBER = r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)"
_SHAPE = "Each line must read: label, qid:ID if there is one, then INDEX:VALUE pairs"


@dataclass(frozen=True, eq=False)
class RankingFile:
    """The items of one file.

    Attributes:
        source: The file's name, for messages.
        features: A `csr_matrix` whose columns are the indices as written. Zeros that were written are stored.
        labels: NaN where a line has none, or one that means "not judged".
        lines: Each item's line number.
        qid: Each item's `qid:` field as text, or else the number of its group, from 1.
        comments: What follows the `#`, or null.
    """

    source: str
    features: Any
    labels: FloatArray
    lines: IntArray
    qid: pa.Array
    comments: pa.Array


def read_svmlight(
    path: Path, groups: Path | None = None, encoding: str | None = None, scale: LabelScale | None = None
) -> RankingFile:
    """Read a file, with its queries from `qid:` fields, from `groups`, or from a side file next to it."""
    import scipy.sparse

    source = display_name(path)
    text = read_text(path, encoding)
    blocks = [
        _parse(block, first_line, source, scale or LabelScale())
        for first_line, block in line_blocks(text, _BLOCK_BYTES)
    ]
    if not any(block.lines.size for block in blocks):
        raise InputError(f"{source} has no items. {_SHAPE}.")
    width = max(block.features.shape[1] for block in blocks)
    for block in blocks:
        block.features.resize(block.lines.size, width)
    lines = np.concatenate([block.lines for block in blocks])
    qid = pa.concat_arrays([block.qid for block in blocks])
    file = RankingFile(
        source,
        scipy.sparse.vstack([block.features for block in blocks], format="csr"),
        np.concatenate([block.labels for block in blocks]),
        lines,
        _queries(path, groups, qid, lines),
        pa.concat_arrays([block.comments for block in blocks]),
    )
    _warn_of_repeats(file)
    return file


def _warn_of_repeats(file: RankingFile) -> None:
    """Only a comment that says so is surely an id."""
    if file.comments.null_count or not file.comments[0].as_py().lower().startswith("docid"):
        return
    ids = pa.chunked_array([file.comments])
    if (repeats := repeated_rows(ids, pa.chunked_array([file.qid]))) is not None:
        warn(
            f"{file.source}: a docid is repeated within its query on {counted(repeats.rows, 'line')}, such "
            f"as lines {file.lines[repeats.first]} and {file.lines[repeats.second]}. Each line counts as a "
            "separate item. Keep one line for each item.",
            "repeated_ids",
            count=repeats.rows,
        )


def side_files(path: Path) -> list[Path]:
    """Return the files of group sizes that lie next to `path`."""
    if path == STANDARD_STREAM:
        return []
    plain = re.sub(f"(?i)({'|'.join(map(re.escape, SUFFIXES))})$", "", path.name)
    stems = dict.fromkeys([path.name, plain, re.sub(r"(?i)\.(txt|svm|libsvm|svmlight)$", "", plain)])
    for stem in stems:
        beside = (
            path.parent / f"{stem}{suffix}{gz}" for suffix in (".query", ".group") for gz in ("", *SUFFIXES)
        )
        if found := [file for file in beside if file.is_file()]:
            return found
    return []


def _parse(block: bytes, first_line: int, source: str, scale: LabelScale) -> RankingFile:
    lines, bodies, comments = _lines(block, first_line)
    split = (pc.ascii_split_whitespace if block.isascii() else pc.utf8_split_whitespace)(bodies)
    tokens, items = pc.list_flatten(split), pc.list_parent_indices(split).to_numpy()

    def refuse(token: int, cause: str) -> NoReturn:
        raise InputError(f"{source}, line {lines[items[token]]}: {tokens[token].as_py()[:40]!r} {cause}.")

    is_qid = pc.starts_with(tokens, "qid:").to_numpy(zero_copy_only=False)
    is_label = np.zeros(len(tokens), dtype=bool)
    starts = split.offsets.to_numpy()[:-1]
    is_label[starts] = ~pc.match_substring(tokens.take(starts), ":").to_numpy(zero_copy_only=False)
    labels = np.full(lines.size, np.nan)
    labels[items[is_label]] = _labels(tokens, np.flatnonzero(is_label), refuse, scale)
    qid = _qids(tokens, np.flatnonzero(is_qid), items, lines.size, refuse)
    features = _features(tokens, np.flatnonzero(~is_qid & ~is_label), items, lines.size, refuse)
    return RankingFile(source, features, labels, lines, qid, comments)


def _lines(block: bytes, first_line: int) -> tuple[IntArray, pa.Array, pa.Array]:
    """Return the number of each line that has an item, what stands before its `#`, and what after."""
    bodies = pc.split_pattern(pa.array([block], pa.string()), "\n").flatten()
    comments = pa.nulls(len(bodies), pa.string())
    if b"#" in block:
        parts = pc.split_pattern(bodies, "#", max_splits=1)
        starts, stops = parts.offsets.to_numpy()[:-1], parts.offsets.to_numpy()[1:]
        bodies = parts.values.take(starts)
        comments = pc.utf8_trim_whitespace(parts.values.take(pa.array(stops - 1, mask=stops - 1 == starts)))
        comments = pc.if_else(pc.equal(comments, ""), None, comments)
    bodies = pc.utf8_trim_whitespace(bodies)
    kept = np.flatnonzero(pc.binary_length(bodies).to_numpy())
    if kept.size == 0 or kept[-1] + 1 > kept.size:
        bodies = bodies.take(kept)
    return kept + first_line, bodies[: kept.size], comments.take(kept)


def _check(tokens: pa.Array, at: IntArray, pattern: str, refuse: Refuse, cause: str) -> None:
    wrong = pc.index(pc.match_substring_regex(tokens.take(at), f"(?i)^{pattern}$"), False).as_py()
    if wrong >= 0:
        refuse(at[wrong], cause)


def _labels(tokens: pa.Array, at: IntArray, refuse: Refuse, scale: LabelScale) -> Any:
    def numbers(cells: pa.ChunkedArray) -> Any:
        _check(tokens, at[cells.is_valid().to_numpy()], _NUMBER, refuse, f"is not a label. {_SHAPE}")
        return cells.cast(pa.float64()).to_numpy()

    return scale.values(pa.chunked_array([tokens.take(at)]), numbers, lambda row, why: refuse(at[row], why))


def _qids(tokens: pa.Array, at: IntArray, items: IntArray, count: int, refuse: Refuse) -> pa.Array:
    if (bare := pc.binary_length(tokens).to_numpy()[at] == len("qid:")).any():
        refuse(at[bare.argmax()], "has no query id. Put the id right after the colon")
    if (repeats := np.flatnonzero(np.diff(items[at]) == 0)).size:
        refuse(at[repeats[0] + 1], "is a second query id on one line. Put each item on a line of its own")
    token_of_item = np.full(count, -1)
    token_of_item[items[at]] = at
    return pc.utf8_slice_codeunits(tokens.take(pa.array(token_of_item, mask=token_of_item < 0)), len("qid:"))


def _features(tokens: pa.Array, at: IntArray, items: IntArray, count: int, refuse: Refuse) -> Any:
    import scipy.sparse

    try:
        indices, values = _pairs(tokens.take(at))
    except ValueError:
        _check(
            tokens, at, rf"\d{{1,{_INDEX_DIGITS}}}:{_NUMBER}", refuse, f"is not an INDEX:VALUE pair. {_SHAPE}"
        )
        raise
    if indices.max(initial=0) > _LARGEST_INDEX:
        refuse(at[indices.argmax()], "has an index that is too large. Fix the line")
    rows = items[at]
    keys = rows * (_LARGEST_INDEX + 1) + indices
    if not (keys[1:] > keys[:-1]).all():
        order = np.argsort(keys, kind="stable")
        if (repeats := np.flatnonzero(np.diff(keys[order]) == 0)).size:
            refuse(at[order[repeats[0] + 1]], "repeats an index on the same line. Keep one of the two")
        indices, values = indices[order], values[order]
    offsets = np.searchsorted(rows, np.arange(count + 1))
    shape = (count, int(indices.max(initial=0)) + 1)
    return scipy.sparse.csr_matrix((values, indices, offsets), shape=shape)


def _pairs(tokens: pa.Array) -> tuple[IntArray, FloatArray]:
    """Split INDEX:VALUE tokens where they lie in Arrow's buffer, or raise ValueError if one is no pair."""
    if len(tokens) == 0:
        return np.empty(0, np.int64), np.empty(0)
    _, bounds, data = tokens.buffers()
    offsets = np.frombuffer(bounds, np.int32, len(tokens) + 1)
    text, starts = np.frombuffer(data, np.uint8, offsets[-1]), offsets[:-1]
    colons = np.flatnonzero(text == ord(":"))
    if colons.size != starts.size or (colons >= offsets[1:]).any():
        raise ValueError("not one colon each")
    lengths = colons - starts
    if not 1 <= lengths.min() <= lengths.max() <= _INDEX_DIGITS:
        raise ValueError("no index")
    indices = np.zeros(starts.size, np.int64)
    for place in range(lengths.max()):
        digits = (text[colons - 1 - place] - np.uint8(ord("0"))) * (place < lengths)
        if digits.max() > 9:
            raise ValueError("not a digit")
        indices += digits.astype(np.int64) * 10**place
    # The same bytes as twice as many strings, of which every other one is a value and the rest are null.
    halves = np.empty(2 * starts.size + 1, np.int32)
    halves[0::2], halves[1::2] = offsets, colons + 1
    odd_ones = pa.py_buffer(bytes([0b10101010]) * (starts.size // 4 + 1))
    spaced = pa.Array.from_buffers(pa.string(), 2 * starts.size, [odd_ones, pa.py_buffer(halves), data])
    values = np.frombuffer(spaced.cast(pa.float64()).buffers()[1], np.float64, 2 * starts.size)
    return indices, values[1::2].copy()


def _queries(path: Path, groups: Path | None, qid: pa.Array, lines: IntArray) -> pa.Array:
    source = display_name(path)
    if 0 < qid.null_count < len(qid):
        line = lines[pc.index(qid.is_null(), True).as_py()]
        raise InputError(
            f"{source}, line {line}: there is no qid: field, though other lines have one. Add it."
        )
    if qid.null_count == 0:
        if groups is not None:
            raise InputError(f"{source} already has qid: fields. Leave out the group file {groups}.")
        return qid
    files = [groups] if groups is not None else side_files(path)
    if not files:
        raise InputError(
            f"{source} does not say which items share a query. Give each line a qid: field, or put the size "
            f"of each query in {source}.query, or name that file with --calibration-groups or --test-groups."
        )
    sizes, *others = (_group_sizes(file) for file in files)
    if any(other != sizes for other in others):
        raise InputError(f"{' and '.join(map(str, files))} give different query sizes. Delete the stale one.")
    if sum(sizes) != len(qid):
        raise InputError(
            f"The sizes in {files[0]} add up to {sum(sizes):,}, but {source} has {len(qid):,} items. "
            "That file must hold the number of items in each query, not query ids."
        )
    return pa.array(np.repeat(np.arange(1, len(sizes) + 1), sizes))


def _group_sizes(path: Path) -> list[int]:
    sizes = []
    for number, line in enumerate(read_text(path).decode().split("\n"), start=1):
        for word in line.partition("#")[0].split():
            try:
                size = float(word)  # numpy.savetxt writes 8 as 8.000000000000000000e+00.
            except ValueError:
                size = 0.0
            if not (size >= 1 and size.is_integer()):
                raise InputError(
                    f"{path}, line {number}: {word[:40]!r} is not a query's size. Give whole numbers."
                )
            sizes.append(int(size))
    return sizes
