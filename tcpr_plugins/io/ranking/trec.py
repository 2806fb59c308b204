"""Runs and qrels as lines of text with no header: TREC's, ColBERT's and MS MARCO's. See docs/runs.md."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.ranking.listing import Listing, Origin, are_grades, are_whole, numbered, steps
from tcpr_plugins.io.tables.table import arrow_copy, is_text
from tcpr_plugins.io.text import line_blocks

_SHAPES = {
    6: "A TREC run's lines read: qid Q0 docno rank score tag",
    4: "Lines of qrels read: qid 0 docno grade. ColBERT's read: qid docno rank score",
    3: "MS MARCO's lines read: qid docno rank",
}
_ALL_SHAPES = (
    f"{'. '.join(_SHAPES.values())}. Separate the fields with spaces or tabs. A table needs a header with "
    "names such as qid, docno and score"
)
_VALUE_FIELD = {6: 4, 4: 3, 3: 2}
_UNUSED = ("0", "Q0")
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_SPACE = "an id seems to hold a space. Take the space out, or put tabs between all the fields"
_HEAD_LINES = 200
_NEARLY_ALL = 0.9
_MANY_STEPS = 8


@dataclass(frozen=True)
class _Text:
    content: bytes
    source: str

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Yield the lines that hold a row, with their numbers."""
        for number, line in enumerate(io.BytesIO(self.content), start=1):
            if line.strip() and not line.lstrip().startswith(b"#"):
                yield number, line.strip()

    def place(self, row: int) -> str:
        return f"line {next(islice(self.lines(), row, None))[0]}"

    def refuse(self, row: int, cause: str, code: str) -> NoReturn:
        number, line = next(islice(self.lines(), row, None))
        shown = line[:400].decode(errors="ignore")[:80]
        raise InputError(f"{self.source}, line {number}: {shown!r} {cause}.", code=code, line=number)

    def numbers(self, cells: pa.ChunkedArray, what: str, width: int) -> FloatArray:
        values = _numbers(cells)
        if not (is_finite := np.isfinite(values)).all():
            row = int(is_finite.argmin())
            cause = f"has the {what} {cells[row].as_py()[:40]!r}, which is not a finite number"
            self.refuse(row, f"{cause}. {_SHAPES[width]}", "not_a_number")
        return values


def parse_lines(content: bytes, origin: Origin) -> Listing:
    """Read UTF-8 text. Most of its first lines settle the number of fields, and their content the layout."""
    if not content.isascii():
        content = content.replace(codecs.BOM_UTF8, b"")  # Files that were joined with `cat` keep their marks.
    text = _Text(content, origin.name)
    head = [line for _, line in islice(text.lines(), _HEAD_LINES)]
    if not head:
        raise InputError(f"{origin.name} has no documents. {_ALL_SHAPES}.", code="no_documents")
    fields = _split_evenly(text, head) or _split_anyhow(text, _width(head))
    queries, query = numbered(fields[0])
    ranks, width = None, len(fields)
    if width == 3:
        docno, values = fields[1], text.numbers(fields[2], "rank or score", width)
        layout = origin.layout or _third_field(origin, query, values)
    elif width == 4 and _is_qrels(origin, query, fields):
        docno, values, layout = fields[2], text.numbers(fields[3], "grade", width), origin.layout or "qrels"
    else:
        docno, rank, score = fields[2:5] if width == 6 else fields[1:]
        values, layout = text.numbers(score, "score", width), origin.layout or "scores"
        ranks = text.numbers(rank, "rank", width) if width == 4 or layout == "ranks" else _numbers(rank)
        if layout == "ranks":
            values, ranks = ranks, None
    return Listing(origin, layout, queries, query, docno, values, text.place, ranks)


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
                f"A run cannot hold the {name} {cells.filter(unfit)[0].as_py()!r}: its fields are separated "
                "by spaces, and # begins a comment. Write a table instead, with -o."
            )
    rows = pa.table(ids | {"score": rows["score"], "query": numbered(ids["qid"])[1]})
    rows = rows.sort_by([("query", "ascending"), ("score", "descending"), ("docno", "descending")])
    last, rank = None, 0
    for batch in rows.drop_columns("query").to_batches(2**16):
        lines = []
        for qid, docno, score in zip(*batch.to_pydict().values(), strict=True):
            last, rank = qid, rank + 1 if qid == last else 1
            lines.append(f"{qid} Q0 {docno} {rank} {score!r} {tag}\n")
        yield "".join(lines).encode()


def _is_row(fields: list[bytes]) -> bool:
    """Tell whether a line has the fields of some layout, with a number where that has one."""
    at = _VALUE_FIELD.get(min(len(fields), 6))
    return at is not None and re.match(_NUMBER.encode(), fields[at].strip()[:400]) is not None


def _width(head: list[bytes]) -> int:
    """Go by the sound lines, so that an odd first line is blamed, and not all the others."""
    rows = [line.split(maxsplit=6) for line in head]
    widths = Counter(min(len(row), 6) for row in [*filter(_is_row, rows)] or rows)
    return widths.most_common(1)[0][0]


def _split_evenly(text: _Text, head: list[bytes]) -> list[pa.ChunkedArray] | None:
    """Split text that has one tab, or else one space, between fields. Between tabs an id may hold spaces."""
    content, separator = text.content, b"\t" if b"\t" in head[0] else b" "
    is_quoted = separator == b"\t" and head[0].startswith(b'"')  # By a spreadsheet, or Python's csv module.
    first = (head[0].replace(b'"', b"") if is_quoted else head[0]).split(separator, 6)
    if len(first) > 6 or not _is_row(first) or b"\v" in content or b"\f" in content:
        return None
    if separator == b"\t" and len(first) == 4 and not all(map(bytes.strip, first)):
        text.refuse(0, f"has an empty field. {_SHAPES[4]}", "too_few_fields")  # It would pass for three.
    if (separator == b" " and b"\t" in content) or (b'"' in content and b"\r" in content and not is_quoted):
        return None  # Between quotes a lone CR may be left, at which Arrow would begin a row.
    if first[1].strip().decode() not in _UNUSED and head[0].split(maxsplit=2)[1].decode() in _UNUSED:
        return None  # A space comes before TREC's unused field, so spaces separate too.
    if b"#" in content:
        content = re.sub(rb"\n[ \t]*#.*", b"\n", b"\n" + content)
    options = pyarrow.csv.ParseOptions(delimiter=separator.decode(), quote_char=is_quoted and '"')
    if len(first) == 6 and separator == b" ":  # The usual run, whose numbers are quicker to parse at once.
        fields = _columns(content, options, [pa.string()] * 3 + [pa.int32(), pa.float64(), pa.string()])
        return fields if fields and pc.all(pc.is_finite(fields[4])).as_py() else None
    return _columns(content, options, [pa.string()] * len(first))


def _columns(content: bytes, options: Any, types: list[pa.DataType]) -> list[pa.ChunkedArray] | None:
    """Return the trimmed fields, or None unless every line has them all."""
    kinds = dict(zip("abcdef", types, strict=False))
    try:
        fields = pyarrow.csv.read_csv(
            pa.BufferReader(arrow_copy(content)),
            pyarrow.csv.ReadOptions(column_names=list(kinds), use_threads=False),
            options,
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=kinds, null_values=[]),
        ).columns
    except pa.ArrowInvalid:
        return None
    if options.delimiter == "\t" and b" " in content:
        fields = [pc.ascii_trim_whitespace(cells) for cells in fields]
    return (
        fields if all(pc.min(pc.binary_length(cells)).as_py() for cells in filter(is_text, fields)) else None
    )


def _split_anyhow(text: _Text, width: int) -> list[pa.ChunkedArray]:
    """Split at any white space, as trec_eval does. A run's further fields are ignored."""
    if width not in _SHAPES:
        cause = "has five fields: either a run lacks its tag, or an id holds a space"
        text.refuse(0, f"{cause if width == 5 else 'has too few fields'}. {_ALL_SHAPES}", "too_few_fields")
    blocks = []
    for _, block in line_blocks(text.content):
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([block], pa.string()), "\n").flatten())
        lines = lines.filter(pc.and_not(pc.not_equal(lines, ""), pc.starts_with(lines, "#")))
        blocks.append(pc.ascii_split_whitespace(lines, max_splits=width))
    rows = pa.chunked_array(blocks)
    counts = pc.list_value_length(rows).to_numpy()
    if (is_short := counts < width).any():
        text.refuse(int(is_short.argmax()), f"has too few fields. {_SHAPES[width]}", "too_few_fields")
    fields = [pc.list_element(rows, field) for field in range(width)]
    if (is_long := counts > width).any() and (is_wrong := _shifted(fields, is_long)).any():
        text.refuse(int(is_wrong.argmax()), f"has too many fields: {_SPACE}. {_SHAPES[width]}", "space_in_id")
    return fields


def _shifted(fields: list[pa.ChunkedArray], is_long: BoolArray) -> BoolArray:
    """A space in an id moves words to a run's rank or score, or else a number to its tag."""
    if len(fields) < 6:
        return is_long
    has_rank, has_score, has_number_tag = (~np.isnan(_numbers(cells)) for cells in fields[3:])
    return np.asarray(is_long & (~has_rank | ~has_score | (has_number_tag & (len(pc.unique(fields[5])) > 1))))


def _numbers(cells: pa.ChunkedArray) -> FloatArray:
    """Return NaN for what is no number."""
    try:
        numbers = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        numbers = pc.if_else(pc.match_substring_regex(cells, _NUMBER), cells, "nan").cast(pa.float64())
    return np.asarray(numbers.to_numpy())


def _is_qrels(origin: Origin, query: IntArray, fields: list[pa.ChunkedArray]) -> bool:
    """Tell `qid 0 docno grade` from `qid docno rank score`. The second field of qrels may be any round."""
    seconds, second = numbered(fields[1])
    if origin.layout == "qrels" or (len(seconds) == 1 and seconds[0].as_py() in _UNUSED):
        return True
    third = _numbers(fields[2])
    if np.mean(third == np.floor(third)) < 0.5:
        return True
    if origin.layout is not None:
        return False
    if np.unique(query * len(seconds) + second).size <= query.size / 2 < query.size - 1:
        return True  # No run repeats most of its documents.
    if np.mean(third <= np.bincount(query)[query]) >= _NEARLY_ALL:
        return False
    if are_grades(np.nan_to_num(_numbers(fields[3]))):
        return True
    raise origin.unclear(
        "its lines could be 'qid 0 docno grade' or 'qid docno rank score'", "qrels", "scores"
    )


def _third_field(origin: Origin, query: IntArray, values: FloatArray) -> str:
    """Tell what follows `qid docno`: MS MARCO's rank, a score, or a grade."""
    if not are_whole(values) or (origin.role != "against" and values.min() < 0):
        return "scores"
    changes, graded = steps(query, values), are_grades(values)
    rise, fall, by_ones = (
        bool(np.sum(holds) >= _NEARLY_ALL * changes.size > 0)
        for holds in (changes > 0, changes < 0, steps(query, values, values) == 1)
    )
    are_ranks = values.min() >= 0 and (rise or (by_ones and not fall and values.min() <= 1))
    if origin.role == "against" and graded and (changes.size < _MANY_STEPS or not (are_ranks or by_ones)):
        if not are_ranks:  # A few rising grades could as well be ranks.
            return "qrels"
    elif are_ranks or (changes.size == 0 and origin.role != "against"):
        return "ranks"
    elif origin.role != "against" and (changes <= 0).all() and not (by_ones or graded):
        return "scores"
    layouts = ("ranks", "scores", "qrels") if origin.role == "against" else ("ranks", "scores")
    raise origin.unclear("its third field has whole numbers, which fit more than one layout", *layouts)
