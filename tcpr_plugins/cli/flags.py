"""Flags that several commands share, in groups."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.cli.running import guarded
from tcpr_plugins.io.limits import size_limit

if TYPE_CHECKING:
    from tcpr_plugins.io.tables.labels import LabelScale


def flag(help: str, metavar: str | None = None, *names: str, panel: str | None = None) -> Any:
    """Describe an option."""
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


_guarantee = functools.partial(flag, panel="Guarantee")
_reading = functools.partial(flag, panel="Reading files")
_model = functools.partial(flag, panel="Models")
_output = functools.partial(flag, panel="Output")

Pool = Annotated[
    Path,
    typer.Argument(
        metavar="POOL",
        help="One row for each item: CSV, TSV, JSON Lines, Parquet, xlsx, or a folder of parts; - is stdin.",
    ),
]
Id = Annotated[str | None, flag("The items' names, copied as typed. Default: a column called id.", "COL")]
Qid = Annotated[str | None, flag("The column of query ids, if the pool holds several queries.", "COL")]
Seed = Annotated[int, _guarantee("For sampling, tie-breaking and simulation.", "N")]
Json = Annotated[bool, _output("Print a JSON summary on stdout, in place of the table.", None, "--json")]
Tolerance = Annotated[
    str, flag("The largest rank error that passes: a share of the pool, or a number of ranks.", "0.02|50")
]
Verify = Annotated[int, _model("Pay for N cached rows again, and stop if their scores differ.", "N")]
BatchSize = Annotated[int, _model("The most rows in one call to the teacher.", "N")]
Encoding = Annotated[str | None, _reading("The encoding of unmarked text that is not UTF-8.", "NAME")]
MaxSize = Annotated[
    str | None, _reading("What a file may expand to. Default: 1GB, or 50 times its size if more.", "SIZE")
]


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class Quotes(StrEnum):
    DOUBLE = "double"
    BACKSLASH = "backslash"
    NONE = "none"


class Absent(StrEnum):
    ZERO = "zero"
    MISSING = "missing"


@dataclass(frozen=True)
class Columns:
    """The pool's columns, other than scores and labels."""

    id: Id = None
    qid: Qid = None
    keep: Annotated[
        list[str] | None, flag("Another column to copy, where items are written out. Repeatable.", "COL")
    ] = None
    features: Annotated[
        str | None, _model("For a model without feature names: its columns, in order.", "COL,COL,...")
    ] = None


@dataclass(frozen=True)
class AuditFlags:
    """Who is audited, against whom, and what is kept."""

    teacher: Annotated[str, flag("The expensive model: a saved one, or a column of its scores.", "FILE|COL")]
    student: Annotated[list[str], flag("A cheap model, likewise; NAME=... names it. Repeatable.", "FILE|COL")]
    tolerance: Tolerance = "0.02"
    top_k: Annotated[
        int | None, flag("Also certify how many of a student's first rows hold the teacher's top K.", "K")
    ] = None
    recall: Annotated[float | None, flag("The share of that top to hold. Default: 0.9.", "SHARE")] = None
    max_depth: Annotated[int | None, flag("The most such rows that pass. Default: twice K.", "N")] = None
    budget: Annotated[
        int | None, flag("The rows for the teacher to score. Default: 2000, or those filled in.", "N")
    ] = None
    labels: Annotated[
        Path | None, flag("The output of `tcpr sample`, with the teacher's column filled in.", "FILE")
    ] = None
    cost: Annotated[
        list[str] | None, flag("A student's cost, in place of its scoring time. Repeatable.", "NAME=NUMBER")
    ] = None
    cache: Annotated[Path | None, _model("Keep the teacher's scores here for later runs.", "FILE")] = None
    verify: Verify = 0
    batch_size: BatchSize = 256
    teacher_name: Annotated[str | None, _model("Names the teacher in the report and the cache.", "NAME")] = (
        None
    )
    report: Annotated[Path | None, _output("Write the report, one HTML page.", "FILE")] = None
    intervals: Annotated[Path | None, _output("Write each student's intervals as a table.", "FILE")] = None


@dataclass(frozen=True)
class Extras:
    """Further columns of a table of intervals."""

    shortlist: Annotated[
        int | None, _output("Mark the new items to keep so as not to lose the true top K.", "K")
    ] = None
    recall: Annotated[
        float | None, _output("The share of that top K to keep, on average. Default: 0.9.", "SHARE")
    ] = None
    among_test: Annotated[
        bool, _output("Add bounds on the rank among the new items alone.", None, "--among-test")
    ] = False


@dataclass(frozen=True)
class Levels:
    """The options that every calibration has. Those left as None keep the Python call's default."""

    alpha: Annotated[
        float | None, _guarantee("The share of intervals that may miss. Default: 0.1.", "SHARE")
    ] = None
    confidence: Annotated[
        float | None,
        _guarantee("Keep to alpha with this probability. Default: on average; 0.95 in an audit.", "LEVEL"),
    ] = None
    conformity: Annotated[
        str | None, _guarantee("The error measure: rank (default), value, or a plugin's.", "NAME")
    ] = None
    ties: Annotated[str | None, _guarantee("Tied labels: model (default), random or raise.", "RULE")] = None
    y_is_rank: Annotated[bool, _guarantee("The labels are ranks, 1 the best.", None, "--y-is-rank")] = False
    bands: Annotated[
        str | None,
        _guarantee(
            "Cut the predicted list at these ranks or shares, with a guarantee for each band.",
            "10,100|0.02,0.1|auto",
        ),
    ] = None
    seed: Seed = 0

    def keywords(self) -> dict[str, Any]:
        """Return what was given, as keyword options."""
        options = vars(self) | {"y_is_rank": self.y_is_rank or None}
        options["score"] = options.pop("conformity")
        if self.bands is not None:
            options["bands"] = _bands(self.bands)
        return {name: value for name, value in options.items() if value is not None}


def _bands(text: str) -> str | tuple[float, ...]:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        return tuple(rank_or_share(cut) for cut in text.split(","))
    except ValueError:
        raise InputError(
            f"--bands must be ranks such as 10,100, shares such as 0.02,0.1, or auto, not {text!r}."
        ) from None


def rank_or_share(text: str) -> int | float:
    """Read a whole number as an int, and 0.02 or 2% as a float. Raise ValueError for other text."""
    text = text.strip()
    if text.isdecimal():
        return int(text)
    return float(f"{text[:-1]}e-2" if text.endswith("%") else text)


def parse_tolerance(text: str) -> int | float:
    """Read the value of --tolerance."""
    try:
        return rank_or_share(text)
    except ValueError:
        raise InputError(
            f"--tolerance must be a share (0.02 or 2%) or a number of ranks, not {text!r}."
        ) from None


@dataclass(frozen=True)
class PoolLevels(Levels):
    """Those, and the options of a calibration within one pool."""

    method: Annotated[str | None, _guarantee("adaptive (default) or paper.", "NAME")] = None
    envelope: Annotated[
        str | None, _guarantee("exact (default), quantile, linear, theoretical, or a plugin's.", "NAME")
    ] = None
    delta: Annotated[
        float | None, _guarantee("The envelope's failure probability. Default: chosen for you.", "LEVEL")
    ] = None
    simulations: Annotated[int | None, _guarantee("The paths behind a simulated envelope.", "N")] = None


@dataclass(frozen=True)
class Reading:
    """How to read a table, where the file itself leaves doubt."""

    separator: Annotated[str | None, _reading("The field separator: one character, or tab.", "CHAR")] = None
    decimal: Annotated[Decimal | None, _reading("The decimal mark.")] = None
    encoding: Encoding = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook.", "NAME")] = None
    header_line: Annotated[int | None, _reading("The line that has the column names, from 1.", "N")] = None
    quotes: Annotated[
        Quotes | None, _reading("How a quote within a quoted field is written; none if no field is quoted.")
    ] = None
    max_size: MaxSize = None


@dataclass(frozen=True)
class Labelling:
    """How to read labels that are not plain numbers."""

    label_order: Annotated[
        str | None, _reading("Labels that are words, from worst to best.", "Bad,Fair,Good")
    ] = None
    blank_label: Annotated[
        list[str] | None, _reading('A label that means "not judged", such as -1. Repeatable.', "LABEL")
    ] = None

    def scale(self, y_is_rank: bool = False) -> "LabelScale":
        """Return what was given, as the readers take it."""
        from tcpr_plugins.io.tables.labels import LabelScale

        if self.label_order is not None and y_is_rank:
            raise InputError("--label-order runs from worst to best, and --y-is-rank reverses it. Give one.")
        order = () if self.label_order is None else self.label_order.split(",")
        return LabelScale(tuple(label.strip() for label in order), tuple(self.blank_label or ()))


@dataclass(frozen=True)
class Scoring:
    """Options for a model's adapter."""

    iterations: Annotated[
        str | None, _model("The boosting rounds to use: best (default), all, or a count.", "N")
    ] = None
    missing: Annotated[
        float | None, _model("The value that stood for a gap when an XGBoost model was trained.", "VALUE")
    ] = None
    model_option: Annotated[
        list[str] | None, _model("Any other option of the model's adapter. Repeatable.", "NAME=VALUE")
    ] = None


@dataclass(frozen=True)
class Output:
    """Where the results go."""

    output: Annotated[
        Path | None,
        _output(
            "A .csv, .tsv, .csv.gz, .parquet or .xlsx file. Default: CSV on stdout.", "FILE", "--output", "-o"
        ),
    ] = None
    json: Json = False
    bare_formulas: Annotated[
        bool, _output("In CSV, put no apostrophe before text such as =1+1.", None, "--bare-formulas")
    ] = False


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Guard a command, and give it a flag for each field of those parameters that are dataclasses.

    A flag `max_size` holds for every file that the command reads, models and archives included.
    """
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(function)
    def run(**flags: Any) -> None:
        size = flags.get("max_size")
        for name, group in groups.items():
            flags[name] = group(**{field: flags.pop(field) for field in fields[name]})
        with guarded(), size_limit(size):
            function(**flags)

    flat = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (fields[name].values() if name in groups else [own[name]])
    ]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
