"""A TREC run as a frame, ready for the query calls."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from tcpr_plugins.base.aliases import FilePath
from tcpr_plugins.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def read_trec(run: FilePath, against: FilePath | None = None, *, encoding: str | None = None) -> pd.DataFrame:
    r"""Read a TREC run as trec_eval does: by score, never by the rank field. It may be compressed.

    With `against`, only the queries of both files are kept, and a warning counts what one file lacks. A
    document that the qrels lack, or grade below 0, gets the label 0. One that a second run lacks gets a label
    below all of that run's scores. A document of the truth that `run` lacks (from qrels: one graded above 0)
    gets a row with the score minus infinity, which `RerankDepth` counts as a miss at every depth.

    Args:
        run: A file of lines `qid Q0 docno rank score tag`.
        against: The truth: a second run, such as an expensive model's, or qrels (`qid 0 docno grade`).
        encoding: The encoding of the files, if it is not UTF-8 and they do not mark it.

    Returns:
        A pandas frame with the text columns `qid` and `docno`, the `score` and, with `against`, a `label`.
        It is in order of query, then of falling score, then of falling `docno`.

    >>> from pathlib import Path
    >>> _ = Path("cheap.run").write_text("7 Q0 a 1 0.2 cheap\n7 Q0 b 2 0.9 cheap\n")
    >>> _ = Path("qrels.txt").write_text("7 0 a 2\n7 0 b 0\n")
    >>> tcpr.read_trec("cheap.run", against="qrels.txt").to_numpy().tolist()
    [['7', 'b', 0.9, 0.0], ['7', 'a', 0.2, 2.0]]
    """
    # Arrow is slow to import, and most programs never read a file.
    from tcpr_plugins.io.ranking.qrels import labelled_rows, scored_rows
    from tcpr_plugins.io.ranking.trec import read_trec_file

    file = read_trec_file(_path("run", run), encoding)
    if against is None:
        return scored_rows(file).to_pandas()
    return labelled_rows(file, read_trec_file(_path("against", against), encoding))[0].to_pandas()


def _path(name: str, given: FilePath) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"{name} must be the path of a file, not a {type(given).__name__}. For scores that are already "
            "in memory, use RerankDepth.from_scores."
        )
    return Path(given).expanduser()
