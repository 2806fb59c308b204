"""Flags of `tcpr queries` and `tcpr depth`: the files, and where their scores and labels come from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tcpr_plugins.cli.flags import Absent, flag

_READING = "Reading files"


@dataclass(frozen=True)
class Sources:
    """With `qid` the files are tables; else, with `model`, SVMlight; else TREC runs."""

    against: Annotated[
        Path | None, flag("For a TREC run: the truth, as qrels or as an expensive model's run.", "FILE")
    ] = None
    score: Annotated[str | None, flag("For a table: the model's scores, higher being better.", "COL")] = None
    truth: Annotated[str | None, flag("For a table: the labels, higher being better.", "COL")] = None
    model: Annotated[Path | None, flag("A saved ranker, to score SVMlight files or a table.", "FILE")] = None
    index_base: Annotated[
        int | None,
        flag(
            "SVMlight: the index of the model's first feature. Default: from the model.",
            "0|1",
            panel=_READING,
        ),
    ] = None
    absent: Annotated[
        Absent | None,
        flag("SVMlight: what a feature that a line leaves out is. Default: from the model.", panel=_READING),
    ] = None


CalibrationGroups = Annotated[
    Path | None,
    flag("The calibration queries' sizes. Default: FILE.query or FILE.group.", "FILE", panel=_READING),
]
Relevant = Annotated[
    float | None,
    flag("Make the promise about the items labelled this or better.", "LABEL", panel="Guarantee"),
]


@dataclass(frozen=True, kw_only=True)
class QueryJob:
    """What `tcpr queries` calibrates, and what it does with the new queries."""

    calibration: Annotated[
        Path | None, flag("Fully labelled queries that the model did not train on.", "FILE")
    ] = None
    load: Annotated[
        Path | None, flag("In their place, what --save wrote here or in `tcpr depth`.", "FILE")
    ] = None
    test: Annotated[Path | None, flag("The new queries.", "FILE")] = None
    evaluate: Annotated[bool, flag("Measure the result against the test labels.", None, "--evaluate")] = False
    save: Annotated[Path | None, flag("Save the calibration, for --load or tcpr_plugins.load.", "FILE")] = (
        None
    )
    top_k: Annotated[
        int | None,
        flag(
            "Write only the rows whose interval reaches rank K. Default: all, or 10 with -o kept.run.",
            "K",
            "--top-k",
            "--k",
            panel="Output",
        ),
    ] = None
    relevant: Relevant = None
    calibration_groups: CalibrationGroups = None
    test_groups: Annotated[Path | None, flag("The new queries' sizes, likewise.", "FILE", panel=_READING)] = (
        None
    )
