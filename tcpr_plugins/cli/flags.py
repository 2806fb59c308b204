"""Flags that several commands share, in groups."""

import functools
import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.cli.messages import guarded
from tcpr_plugins.io.limits import size_limit
from tcpr_plugins.io.tables.labels import LabelScale


def flag(help: str, metavar: str | None = None, *names: str, panel: str | None = None) -> Any:
    """Describe an option."""
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


guarantee_flag = functools.partial(flag, panel="Guarantee")
reading_flag = functools.partial(flag, panel="Reading files")
model_flag = functools.partial(flag, panel="Models")
output_flag = functools.partial(flag, panel="Output")

PoolFile = Annotated[
    Path,
    typer.Argument(
        metavar="POOL",
        help="A table with one row for each item: CSV, TSV, JSON Lines, Parquet, xlsx, or a folder of part "
        "files. Use - for stdin.",
    ),
]
Id = Annotated[
    str | None,
    flag("The column of item ids, which is copied to the output. Default: a column called id.", "COL"),
]
Qid = Annotated[str | None, flag("The column of query ids, if the table holds several queries.", "COL")]
Seed = Annotated[int, guarantee_flag("The random seed for sampling, tie-breaking and simulation.", "N")]
YIsRank = Annotated[bool, guarantee_flag("The labels are ranks, where 1 is the best.", None, "--y-is-rank")]
Relevant = Annotated[
    float | None, guarantee_flag("Apply the guarantee to the items with this label or a better one.", "LABEL")
]
Json = Annotated[bool, output_flag("Print a JSON summary on stdout instead of the table.", None, "--json")]
Tolerance = Annotated[
    str,
    flag(
        "The largest rank error that passes: a share of the pool (0.02 or 2%), or a number of ranks (50).",
        "ERROR",
    ),
]


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class Quotes(StrEnum):
    DOUBLE = "double"
    BACKSLASH = "backslash"
    NONE = "none"


def given(**flags: Any) -> dict[str, Any]:
    """Leave out the flags that are None, so that they keep the Python call's default."""
    return {name: value for name, value in flags.items() if value is not None}


@dataclass(frozen=True)
class Columns:
    """The columns that go from the input to the output."""

    id: Id = None
    keep: Annotated[
        list[str] | None, flag("Another column to copy to the output's rows. Repeatable.", "COL")
    ] = None


@dataclass(frozen=True)
class TeacherFlags:
    """The expensive model, and how its scores are paid for and kept."""

    teacher: Annotated[str, flag("The expensive model: a model file, or a column of its scores.", "FILE|COL")]
    cache: Annotated[
        Path | None,
        model_flag("Cache the teacher's scores in this file, so that later runs reuse them.", "FILE"),
    ] = None
    verify: Annotated[
        int, model_flag("Have the teacher score N rows again, and stop if the scores differ.", "N")
    ] = 0
    adopt_cache: Annotated[
        bool,
        model_flag(
            "Reuse a cache although the teacher's fingerprint has changed (after a library upgrade, say), "
            "or give an unnamed cache the --teacher-name. Needs --verify N, which must find the same scores.",
            None,
            "--adopt-cache",
        ),
    ] = False
    batch_size: Annotated[int, model_flag("The most rows in one call to the teacher.", "N")] = 256
    teacher_name: Annotated[
        str | None, model_flag("A name for the teacher, stored in the result and the cache.", "NAME")
    ] = None

    def files(self, *students: str) -> list[Path | None]:
        """Return the paths that no output may replace."""
        return [self.cache, *(Path(text) for text in (self.teacher, *students) if not os.path.isdir(text))]

    def keywords(self, *, column: bool) -> dict[str, Any]:
        """Return the Python call's options. A teacher that is a `column` goes by that column's name."""
        name = self.teacher_name or (" ".join(self.teacher.split()) if column else None)
        caching = given(cache=self.cache, verify=self.verify, adopt_cache=self.adopt_cache or None)
        return caching | given(batch_size=self.batch_size, teacher_name=name)


@dataclass(frozen=True)
class Levels:
    """The options that every calibration has."""

    alpha: Annotated[
        float | None, guarantee_flag("The share of intervals that may miss. Default: 0.1.", "SHARE")
    ] = None
    confidence: Annotated[
        float | None,
        guarantee_flag(
            "The probability that no more than --alpha of the intervals miss. Default: 0.95 in an audit. "
            "Elsewhere the default guarantee holds on average.",
            "LEVEL",
        ),
    ] = None
    conformity: Annotated[
        str | None, guarantee_flag("The error measure: rank (default), value, or a plugin's.", "NAME")
    ] = None
    ties: Annotated[
        str | None,
        guarantee_flag(
            "How to order tied labels: model (as the model does; the default), random, or raise (an error).",
            "RULE",
        ),
    ] = None
    y_is_rank: YIsRank = False
    bands: Annotated[
        str | None,
        guarantee_flag(
            "Split the predicted list into bands, each with its own guarantee. Give ranks (10,100), shares "
            "(0.02,0.1) or auto.",
            "CUTS",
        ),
    ] = None
    seed: Seed = 0

    def keywords(self) -> dict[str, Any]:
        """Return what was given, as keyword options."""
        options = vars(self) | {"y_is_rank": self.y_is_rank or None}
        options["score"] = options.pop("conformity")
        if self.bands is not None:
            options["bands"] = _bands(self.bands)
        return given(**options)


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

    method: Annotated[
        str | None,
        guarantee_flag(
            "adaptive (default) narrows the intervals using the model's ranks; paper is the published "
            "method.",
            "NAME",
        ),
    ] = None
    envelope: Annotated[
        str | None,
        guarantee_flag(
            "How to bound the labelled items' ranks in the pool: exact (default), quantile, linear, "
            "theoretical, or a plugin's envelope.",
            "NAME",
        ),
    ] = None
    delta: Annotated[
        float | None,
        guarantee_flag(
            "The probability that the envelope's bounds fail. Default: chosen automatically.", "LEVEL"
        ),
    ] = None
    simulations: Annotated[
        int | None, guarantee_flag("The number of simulations for the quantile and linear envelopes.", "N")
    ] = None


@dataclass(frozen=True)
class Reading:
    """How to read a table, where the file itself leaves doubt."""

    separator: Annotated[str | None, reading_flag("The field separator: one character, or tab.", "CHAR")] = (
        None
    )
    decimal: Annotated[Decimal | None, reading_flag("The decimal mark.")] = None
    encoding: Annotated[
        str | None,
        reading_flag("The text encoding, if it is not UTF-8 and there is no byte-order mark.", "NAME"),
    ] = None
    sheet: Annotated[str | None, reading_flag("The sheet to read from an Excel workbook.", "NAME")] = None
    header_line: Annotated[
        int | None, reading_flag("The line number of the header, counting from 1.", "N")
    ] = None
    quotes: Annotated[
        Quotes | None,
        reading_flag(
            "How quotes are escaped inside quoted fields: double or backslash. Use none if no field is "
            "quoted.",
            "STYLE",
        ),
    ] = None
    max_size: Annotated[
        str | None,
        reading_flag(
            "The limit on a file's uncompressed size. Default: 1GB or 50 times the file's size, whichever "
            "is larger.",
            "SIZE",
        ),
    ] = None


@dataclass(frozen=True)
class Labelling:
    """How to read labels that are not plain numbers."""

    label_order: Annotated[
        str | None,
        reading_flag("If the labels are words, list them from worst to best, as in Bad,Fair,Good.", "LABELS"),
    ] = None
    blank_label: Annotated[
        list[str] | None, reading_flag('A label that means "not judged", such as -1. Repeatable.', "LABEL")
    ] = None

    def scale(self, y_is_rank: bool = False, *, saved: bool = False) -> LabelScale:
        """Return what was given, as the readers take it. `saved` is the --y-is-rank of a loaded file."""
        if self.label_order is not None and saved and not y_is_rank:
            raise InputError(
                "--label-order runs from worst to best, but the file given to --load was calibrated on ranks "
                "(--y-is-rank), where 1 is the best. Give the labels as ranks, or calibrate again."
            )
        if self.label_order is not None and y_is_rank:
            raise InputError(
                "--label-order runs from worst to best, and --y-is-rank would reverse it. Use only one of "
                "the two."
            )
        order = () if self.label_order is None else self.label_order.split(",")
        return LabelScale(tuple(label.strip() for label in order), tuple(self.blank_label or ()))


@dataclass(frozen=True)
class Scoring:
    """How a saved model reads and scores the rows."""

    features: Annotated[
        str | None, model_flag("For a model without feature names: its columns, in order.", "COL,COL,...")
    ] = None
    iterations: Annotated[
        str | None, model_flag("The boosting rounds to use: best (default), all, or a count.", "N")
    ] = None
    missing: Annotated[
        float | None, model_flag('XGBoost: the value that meant "missing" in training.', "VALUE")
    ] = None
    model_option: Annotated[
        list[str] | None, model_flag("Any other option of the model's adapter. Repeatable.", "NAME=VALUE")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Return the options for the model's adapter."""
        options: dict[str, Any] = {}
        for pair in self.model_option or []:
            name, equals, value = pair.partition("=")
            if not equals:
                raise InputError(
                    f"--model-option must be NAME=VALUE, such as output=prediction, not {pair!r}."
                )
            options[name] = _typed(value)
        return options | given(iterations=self.iterations and _typed(self.iterations), missing=self.missing)


def _typed(value: str) -> Any:
    try:
        return json.loads(value)
    except ValueError:
        return value


@dataclass(frozen=True)
class Output:
    """Where the results go."""

    output: Annotated[
        Path | None,
        output_flag(
            "A .csv, .tsv, .csv.gz, .parquet or .xlsx file. Default: CSV on stdout.", "FILE", "--output", "-o"
        ),
    ] = None
    json: Json = False
    bare_formulas: Annotated[
        bool,
        output_flag(
            "In CSV, write text such as =1+1 as it is. By default it gets an apostrophe in front, so that "
            "spreadsheets do not run it.",
            None,
            "--bare-formulas",
        ),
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
