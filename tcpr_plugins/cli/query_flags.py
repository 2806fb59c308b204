"""The flags that `tcpr queries` and `tcpr depth` share: where scores and labels come from."""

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
