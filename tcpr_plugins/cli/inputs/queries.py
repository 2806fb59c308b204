"""Scored queries from runs, tables or SVMlight files, in one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray, FloatArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.streams import CALIBRATION, NEW
from tcpr_plugins.cli.flags import Columns, Qid, Reading, Scoring, flag, given, reading_flag
from tcpr_plugins.cli.inputs.models import (
    check_adapter_flags,
    check_score_or_model,
    load_algorithm,
    model_input,
)
from tcpr_plugins.cli.inputs.pool import Pool, codes, read_options, read_pool
from tcpr_plugins.cli.inputs.runs import RunFlags, Saved, labelled_run
from tcpr_plugins.cli.messages import say
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.io.ranking.join import joined
from tcpr_plugins.io.ranking.read import read_listing
from tcpr_plugins.io.ranking.svmlight import RankingFile, read_svmlight, side_files
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.io.text import STANDARD_STREAM
from tcpr_plugins.plugins.models import load_model
from tcpr_plugins.plugins.scoring import score_rows

RUNS, TABLES, SPARSE = "TREC runs", "tables", "SVMlight files"
_RESULTS = ("score", "predicted_rank", "lower", "upper")


class Absent(StrEnum):
    ZERO = "zero"
    MISSING = "missing"


@dataclass(frozen=True)
class Sources(Columns, RunFlags):
    """With `qid` the files are tables; else, with `model`, SVMlight; else runs."""

    qid: Qid = None
    score: Annotated[
        str | None, flag("For a table: the column of the model's scores (higher is better).", "COL")
    ] = None
    truth: Annotated[str | None, flag("For a table: the column of labels (higher is better).", "COL")] = None
    model: Annotated[Path | None, flag("A model file, to score SVMlight files or a table.", "FILE")] = None
    index_base: Annotated[
        int | None,
        reading_flag(
            "SVMlight: the index of the model's first feature. Default: inferred from the model.", "0|1"
        ),
    ] = None
    absent: Annotated[
        Absent | None,
        reading_flag(
            "SVMlight: whether an omitted feature is zero or missing. Default: inferred from the model."
        ),
    ] = None


CalibrationGroups = Annotated[
    Path | None,
    reading_flag(
        "SVMlight: a file of the calibration queries' sizes. Default: the .query or .group file next to the "
        "data.",
        "FILE",
    ),
]
Reranked = Annotated[
    str | None,
    flag(
        "With --metric: the reranker's run, or for a table the column of its scores.",
        "FILE|COL",
        "--reranked",
    ),
]


class QueryFile(NamedTuple):
    """A file to read, whether its labels are needed, and an SVMlight file's query sizes.

    With `unlisted`, a table may give minus infinity to a document that its list lacks, as `read_trec` does.
    """

    path: Path
    labelled: bool
    groups: Path | None = None
    unlisted: bool = False
    reranked: str | None = None


class Labelled(NamedTuple):
    """Rows with labels. NaN marks one that is not judged; minus infinity, a score that a model never gave."""

    scores: FloatArray
    labels: FloatArray
    qid: Any
    docno: Any = None
    reranker: FloatArray | None = None

    def rows(self, which: BoolArray) -> "Labelled":
        columns: list[Any] = [None if column is None else column[which] for column in self]
        return Labelled(*columns)


@dataclass(frozen=True, eq=False)
class ScoredQueries:
    """The rows of one file.

    Attributes:
        qid: Each row's query id.
        docno: Each row's own id, if the file has them.
        scores: The model's scores.
        columns: What goes before the results in a table that is written.
        labelled: The rows that the truth covers, if that was asked for.
    """

    qid: pa.Array | pa.ChunkedArray
    docno: pa.Array | pa.ChunkedArray | None
    scores: FloatArray
    columns: pa.Table
    labelled: Labelled | None

    def judged(self) -> Labelled:
        """Return `labelled`, which must hold a label."""
        if self.labelled is None or np.isnan(self.labelled.labels).all():
            raise InputError("No row has a label: they are all blank. Check the labels and --blank-label.")
        return self.labelled


@dataclass(frozen=True)
class QueryReader:
    """Reads files as the flags say. `facts` gathers what the JSON summary tells of the reading."""

    sources: Sources
    scoring: Scoring
    reading: Reading
    scale: LabelScale
    seed: int
    y_is_rank: bool
    saved: Saved | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        if self.sources.qid or self.sources.score or self.sources.truth:
            return TABLES
        return SPARSE if self.sources.model else RUNS

    def checked_inputs(self, files: Sequence[QueryFile]) -> list[Path | None]:
        """Refuse flags that are lacking or would be ignored. Return every path that will be read."""
        sources, labelled = self.sources, any(file.labelled for file in files)
        groups = [file.groups for file in files if file.groups]
        reranked = [Path(file.reranked) for file in files if file.reranked]
        for name, value, kinds in (
            *((option(each.name), getattr(sources, each.name), [RUNS]) for each in fields(RunFlags)),
            ("--reranked", reranked or None, [RUNS, TABLES]),
            ("--id", sources.id, [TABLES]),
            ("--keep", sources.keep, [TABLES]),
            ("--features", self.scoring.features, [TABLES]),
            ("--index-base", sources.index_base, [SPARSE]),
            ("--absent", sources.absent, [SPARSE]),
            ("A file of query sizes", groups or None, [SPARSE]),
            ("--label-order", self.scale.order or None, [TABLES, SPARSE]),
            ("--blank-label", self.scale.blank or None, [TABLES, SPARSE]),
        ):
            if value is not None and self.kind not in kinds:
                raise InputError(
                    f"{name} is for {' and '.join(kinds)}, but the other flags are for {self.kind}. "
                    "Leave it out."
                )
        check_adapter_flags(sources.model, self.scoring)
        if sources.index_base not in (None, 0, 1):
            raise InputError(f"--index-base must be 0 or 1, not {sources.index_base}.")
        if self.kind == RUNS and labelled and sources.against is None:
            raise InputError(
                "Say where the scores and labels are. For a TREC run, give --against with qrels or a second "
                "run. For a table, give --qid, --score and --truth. For SVMlight files, give --model."
            )
        if self.kind == TABLES:
            check_score_or_model(sources.score, sources.model)
            if sources.qid is None or (labelled and sources.truth is None):
                lacking = "--truth, the labels" if sources.qid else "--qid, the query ids"
                raise InputError(f"A table needs {lacking}. Name that column.")
        paths = [sources.against, sources.model, *groups, *(file.path for file in files)]
        paths += reranked if self.kind == RUNS else []
        if paths.count(STANDARD_STREAM) > 1:
            raise InputError("Only one file can be read from standard input. Give the others by name.")
        return paths + [side for file in files if self.kind == SPARSE for side in side_files(file.path)]

    def read(self, files: Sequence[QueryFile]) -> list[ScoredQueries]:
        """Read and score the files."""
        if self.kind == TABLES:
            return self._tables(files)
        return self._runs(files) if self.sources.model is None else self._sparse(files, self.sources.model)

    def _runs(self, files: Sequence[QueryFile]) -> list[ScoredQueries]:
        others = {"against": self.sources.against, "reranked": files[0].reranked}
        if others["against"] and not any(file.labelled for file in files):
            del others["against"]
            warn(
                "--against had no effect, since nothing is calibrated. Add --evaluate.",
                "idle_option",
                options=["--against"],
            )
        paths, options = given(**others), read_options(self.reading)
        settings = self.sources.settings(["run", *paths])
        runs = [read_listing(file.path, "run", settings.layout.get("run"), options) for file in files]
        listings = {
            role: read_listing(path, role, settings.layout.get(role), options) for role, path in paths.items()
        }
        read = []
        for file, run in zip(files, runs, strict=True):
            rows, labelled = joined({"run": run}, settings)[0], None
            if file.labelled:
                both, differences = labelled_run(
                    {"run": run, **listings}, settings, self.y_is_rank, self.saved
                )
                self.facts.setdefault("differences", differences._asdict())
                arrays = {name: both[name].to_numpy() for name in both.column_names if name != "qid"}
                labelled = Labelled(
                    arrays["score"],
                    arrays["label"],
                    _ids(both["qid"]),
                    arrays["docno"],
                    arrays.get("reranker"),
                )
            scores = rows["score"].to_numpy()
            read.append(
                ScoredQueries(rows["qid"], rows["docno"], scores, rows.drop_columns("score"), labelled)
            )
        return read

    def _tables(self, files: Sequence[QueryFile]) -> list[ScoredQueries]:
        sources, read = self.sources, []
        algorithm = load_algorithm(sources.model, self.scoring) if sources.model else None
        for file in files:
            flags = {"--qid": sources.qid, "--score": sources.score, "--truth": sources.truth}
            flags["--reranked"] = file.reranked
            table = read_pool(file.path, [*flags.values(), sources.id], self.reading)
            if not file.labelled and sources.truth and table.find(sources.truth) is None:
                del flags["--truth"]
            flags["--id"] = sources.id or _trec_id(table, flags)
            pool = Pool(table, flags, sources.keep)
            roles, qid = pool.roles, table.keys(pool.roles["--qid"])
            if algorithm is None:
                scores = table.scores(roles["--score"], unlisted=file.unlisted)
            else:
                X, numbers = model_input(pool, algorithm, self.scoring.features), codes(qid)
                queries = QueryIds(np.arange(numbers.max() + 1), numbers)
                scores = score_rows(algorithm, X, queries, self.seed, CALIBRATION if file.labelled else NEW)
            docno = table.labels(roles["--id"]) if "--id" in roles else None
            labelled = reranker = None
            if file.reranked:
                reranker = np.fmax(table.scores(roles["--reranked"], blanks=True, unlisted=True), -np.inf)
            if file.labelled:
                labels = table.grades(roles["--truth"], self.scale, blanks=True)
                labelled = Labelled(scores, labels, _ids(qid), docno and docno.to_numpy(), reranker)
            # The results' names are given only so that no copied column takes one of them.
            columns = pool.items(np.arange(len(table)), dict.fromkeys(_RESULTS, scores))
            read.append(ScoredQueries(qid, docno, scores, columns.drop_columns(list(_RESULTS)), labelled))
        return read

    def _sparse(self, files: Sequence[QueryFile], model: Path) -> list[ScoredQueries]:
        from tcpr_plugins.cli.inputs.svmlight import score_files

        sources = self.sources
        ranker = load_model(model)
        parsed = [read_svmlight(file.path, file.groups, self.reading.encoding, self.scale) for file in files]
        for file, rows in zip(files, parsed, strict=True):
            bad = np.isinf(rows.labels) if self.scale.blank else ~np.isfinite(rows.labels)
            if file.labelled and bad.any():
                raise InputError(
                    f"{rows.source}, line {rows.lines[bad.argmax()]}: there is no label. Start the line "
                    "with one."
                )
        adapter = self.scoring.keywords() | given(absent=sources.absent and sources.absent.value)
        scored = score_files(ranker, adapter, parsed, sources.index_base)
        say(f"{model}: {scored.description}.")
        self.facts.update(index_base=scored.index_base, absent=scored.absent)
        return [_sparse_queries(*each) for each in zip(files, parsed, scored.scores, strict=True)]


def _trec_id(table: Table, flags: Mapping[str, str | None]) -> str | None:
    """Name the column `docno`, which the frame of `read_trec` has in place of `id`."""
    names = [name_key(name) for name in table.names]
    is_free = "docno" not in (name_key(name) for name in flags.values() if name)
    return "docno" if is_free and names.count("docno") == 1 and "id" not in names else None


def _sparse_queries(file: QueryFile, rows: RankingFile, scores: FloatArray) -> ScoredQueries:
    columns = {"qid": rows.qid}
    if rows.comments.null_count < len(rows.comments):
        # LETOR writes "docid = GX004-93-7097963 inc = 0.04"; any other comment is taken whole.
        columns["id"] = pc.replace_substring_regex(rows.comments, r"(?i)^docid\s*[=:]\s*(\S+).*$", r"\1")
    table = pa.table(columns | {"row": np.arange(1, scores.size + 1)})
    labelled = Labelled(scores, rows.labels, _ids(rows.qid)) if file.labelled else None
    return ScoredQueries(rows.qid, columns.get("id"), scores, table, labelled)


def _ids(qid: pa.Array | pa.ChunkedArray) -> Any:
    """Keep the ids themselves: they order the bets of a depth, which must be what Python finds."""
    names = pc.unique(qid).to_pylist()
    return np.fromiter(names, object, len(names))[codes(qid)]
