"""Scored queries from TREC runs, tables or SVMlight files, in one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray, FloatArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import CALIBRATION, NEW
from tcpr_plugins.cli.files import codes, copied_columns, item_table, named_columns, read_pool
from tcpr_plugins.cli.flags import Columns, Reading, Scoring
from tcpr_plugins.cli.models import (
    adapter_keywords,
    check_adapter_flags,
    check_score_or_model,
    load_algorithm,
    model_input,
)
from tcpr_plugins.cli.query_flags import Sources
from tcpr_plugins.cli.running import say
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.io.ranking.qrels import labelled_rows, scored_rows
from tcpr_plugins.io.ranking.svmlight import RankingFile, read_svmlight, side_files
from tcpr_plugins.io.ranking.trec import read_trec_file
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.io.text import STANDARD_STREAM
from tcpr_plugins.plugins.models import load_model
from tcpr_plugins.plugins.scoring import score_rows

RUNS, TABLES, SPARSE = "TREC runs", "tables", "SVMlight files"
_RESULTS = ("score", "predicted_rank", "lower", "upper")


class QueryFile(NamedTuple):
    """A file to read, whether its labels are needed, and an SVMlight file's query sizes.

    With `unlisted`, a table may give minus infinity to a document that its list lacks, as `read_trec` does.
    """

    path: Path
    labelled: bool
    groups: Path | None = None
    unlisted: bool = False


class Labelled(NamedTuple):
    """Rows with labels. NaN marks one that is not judged; a score of minus infinity, one the run lacks."""

    scores: FloatArray
    labels: FloatArray
    qid: Any

    def rows(self, which: BoolArray) -> "Labelled":
        return Labelled(self.scores[which], self.labels[which], self.qid[which])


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
    columns: Columns
    scoring: Scoring
    reading: Reading
    scale: LabelScale
    seed: int
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        if self.columns.qid or self.sources.score or self.sources.truth:
            return TABLES
        return SPARSE if self.sources.model else RUNS

    def checked_inputs(self, files: Sequence[QueryFile]) -> list[Path | None]:
        """Refuse flags that are lacking or would be ignored. Return every path that will be read."""
        sources, columns, labelled = self.sources, self.columns, any(file.labelled for file in files)
        groups = [file.groups for file in files if file.groups]
        for flag, value, kinds in (
            ("--against", sources.against, [RUNS]),
            ("--id", columns.id, [TABLES]),
            ("--keep", columns.keep, [TABLES]),
            ("--features", columns.features, [TABLES]),
            ("--index-base", sources.index_base, [SPARSE]),
            ("--absent", sources.absent, [SPARSE]),
            ("A file of query sizes", groups or None, [SPARSE]),
            ("--label-order", self.scale.order or None, [TABLES, SPARSE]),
            ("--blank-label", self.scale.blank or None, [TABLES, SPARSE]),
        ):
            if value is not None and self.kind not in kinds:
                raise InputError(
                    f"{flag} is for {' and '.join(kinds)}, but the other flags are for {self.kind}. "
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
            if columns.qid is None or (labelled and sources.truth is None):
                lacking = "--truth, the labels" if columns.qid else "--qid, the query ids"
                raise InputError(f"A table needs {lacking}. Name that column.")
        paths = [sources.against, sources.model, *groups, *(file.path for file in files)]
        if paths.count(STANDARD_STREAM) > 1:
            raise InputError("Only one file can be read from standard input. Give the others by name.")
        return paths + [side for file in files if self.kind == SPARSE for side in side_files(file.path)]

    def read(self, files: Sequence[QueryFile]) -> list[ScoredQueries]:
        """Read and score the files."""
        if self.kind == TABLES:
            return self._tables(files)
        return self._runs(files) if self.sources.model is None else self._sparse(files, self.sources.model)

    def _runs(self, files: Sequence[QueryFile]) -> list[ScoredQueries]:
        runs = [read_trec_file(file.path, self.reading.encoding) for file in files]
        truth = self.sources.against and read_trec_file(self.sources.against, self.reading.encoding)
        read = []
        for file, run in zip(files, runs, strict=True):
            rows, labelled = scored_rows(run), None
            if truth and file.labelled:
                joined, differences = labelled_rows(run, truth)
                self.facts.setdefault("differences", differences._asdict())
                labelled = Labelled(
                    joined["score"].to_numpy(), joined["label"].to_numpy(), _ids(joined["qid"])
                )
            scores = rows["score"].to_numpy()
            read.append(
                ScoredQueries(rows["qid"], rows["docno"], scores, rows.drop_columns("score"), labelled)
            )
        return read

    def _tables(self, files: Sequence[QueryFile]) -> list[ScoredQueries]:
        sources, read = self.sources, []
        algorithm = load_algorithm(sources.model, adapter_keywords(self.scoring)) if sources.model else None
        features = self.columns.features
        for file in files:
            flags = {"--qid": self.columns.qid, "--score": sources.score, "--truth": sources.truth}
            table = read_pool(file.path, [*flags.values(), self.columns.id], self.reading)
            if not file.labelled and sources.truth and table.find(sources.truth) is None:
                del flags["--truth"]
            flags["--id"] = self.columns.id or _trec_id(table, flags)
            roles = named_columns(table, flags)
            qid = table.keys(roles["--qid"])
            if algorithm is None:
                scores = table.scores(roles["--score"], unlisted=file.unlisted)
            else:
                X, numbers = model_input(table, algorithm, roles, features), codes(qid)
                queries = QueryIds(np.arange(numbers.max() + 1), numbers)
                scores = score_rows(algorithm, X, queries, self.seed, CALIBRATION if file.labelled else NEW)
            labelled = None
            if file.labelled:
                labelled = Labelled(
                    scores, table.grades(roles["--truth"], self.scale, blanks=True), _ids(qid)
                )
            copied = copied_columns(table, flags, roles, self.columns.keep)
            # The results' names are given only so that no copied column takes one of them.
            columns = item_table(table, np.arange(len(table)), copied, dict.fromkeys(_RESULTS, scores))
            docno = table.labels(roles["--id"]) if "--id" in roles else None
            read.append(ScoredQueries(qid, docno, scores, columns.drop_columns(list(_RESULTS)), labelled))
        return read

    def _sparse(self, files: Sequence[QueryFile], model: Path) -> list[ScoredQueries]:
        from tcpr_plugins.cli.sparse import score_files

        sources = self.sources
        ranker = load_model(model)
        parsed = [read_svmlight(file.path, file.groups, self.reading.encoding, self.scale) for file in files]
        for file, rows in zip(files, parsed, strict=True):
            bad = np.isinf(rows.labels) if self.scale.blank else ~np.isfinite(rows.labels)
            if file.labelled and bad.any():
                raise InputError(
                    f"{rows.source}, line {rows.lines[bad.argmax()]}: there is no label. Put one first."
                )
        adapter = adapter_keywords(self.scoring) | (
            {"absent": sources.absent.value} if sources.absent else {}
        )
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
