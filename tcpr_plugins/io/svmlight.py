"""SVMlight and LETOR files: `label qid:7 1:0.5 4:1.25 # comment`, one item a line.

The libraries' own parsers will not do: they guess the index base file by file, or reject text query ids,
unsorted indices or `qid:` itself. Arrow's string kernels do the splitting here.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.compression import SUFFIXES
from tcpr_plugins.io.grades import LabelScale
from tcpr_plugins.io.text import STANDARD_STREAM, display_name, line_blocks, read_text

_BLOCK_BYTES = 2**23
_LARGEST_INDEX = 2**31 - 2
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
    return RankingFile(
        source,
        scipy.sparse.vstack([block.features for block in blocks], format="csr"),
        np.concatenate([block.labels for block in blocks]),
        lines,
        _queries(path, groups, qid, lines),
        pa.concat_arrays([block.comments for block in blocks]),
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
    parts = [line.partition("#") for line in block.decode().split("\n")]
    kept = [number for number, (body, _, _) in enumerate(parts) if body.strip()]
    lines = np.array(kept, dtype=np.int64) + first_line
    comments = pa.array([parts[number][2].strip() or None for number in kept], pa.string())
    split = pc.utf8_split_whitespace(pa.array([parts[number][0].strip() for number in kept], pa.string()))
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


_Refuse = Callable[[int, str], NoReturn]


def _check(tokens: pa.Array, at: IntArray, pattern: str, refuse: _Refuse, cause: str) -> None:
    wrong = pc.index(pc.match_substring_regex(tokens.take(at), f"(?i)^{pattern}$"), False).as_py()
    if wrong >= 0:
        refuse(at[wrong], cause)


def _labels(tokens: pa.Array, at: IntArray, refuse: _Refuse, scale: LabelScale) -> Any:
    def numbers(cells: pa.ChunkedArray) -> Any:
        _check(tokens, at[cells.is_valid().to_numpy()], _NUMBER, refuse, f"is not a label. {_SHAPE}")
        return cells.cast(pa.float64()).to_numpy()

    return scale.values(pa.chunked_array([tokens.take(at)]), numbers, lambda row, why: refuse(at[row], why))


def _qids(tokens: pa.Array, at: IntArray, items: IntArray, count: int, refuse: _Refuse) -> pa.Array:
    _check(tokens, at, "qid:.+", refuse, "names no query. Put the id right after the colon")
    if (repeats := np.flatnonzero(np.diff(items[at]) == 0)).size:
        refuse(at[repeats[0] + 1], "is a second query id on one line. Put each item on a line of its own")
    token_of_item = np.full(count, -1)
    token_of_item[items[at]] = at
    return pc.utf8_slice_codeunits(tokens.take(pa.array(token_of_item, mask=token_of_item < 0)), len("qid:"))


def _features(tokens: pa.Array, at: IntArray, items: IntArray, count: int, refuse: _Refuse) -> Any:
    import scipy.sparse

    _check(tokens, at, rf"\d{{1,10}}:{_NUMBER}", refuse, f"is not an INDEX:VALUE pair. {_SHAPE}")
    pairs = pc.split_pattern(tokens.take(at), ":")
    indices = pc.list_element(pairs, 0).cast(pa.int64()).to_numpy()
    values = pc.list_element(pairs, 1).cast(pa.float64()).to_numpy()
    if indices.max(initial=0) > _LARGEST_INDEX:
        refuse(at[indices.argmax()], "has an index that no model can have. Mend the line")
    keys = items[at] * (_LARGEST_INDEX + 1) + indices
    order = np.argsort(keys, kind="stable")
    if (repeats := np.flatnonzero(np.diff(keys[order]) == 0)).size:
        refuse(at[order[repeats[0] + 1]], "repeats an index of its line. Keep one of the two")
    offsets = np.searchsorted(items[at], np.arange(count + 1))
    shape = (count, int(indices.max(initial=0)) + 1)
    return scipy.sparse.csr_matrix((values[order], indices[order], offsets), shape=shape)


def _queries(path: Path, groups: Path | None, qid: pa.Array, lines: IntArray) -> pa.Array:
    source = display_name(path)
    if 0 < qid.null_count < len(qid):
        line = lines[pc.index(qid.is_null(), True).as_py()]
        raise InputError(
            f"{source}, line {line}: there is no qid: field, though other lines have one. Add it."
        )
    if qid.null_count == 0:
        if groups is not None:
            raise InputError(f"{source} has qid: fields of its own. Leave out the group file {groups}.")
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
