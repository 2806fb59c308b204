"""`tcpr queries`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.cli.files import check_outputs, codes, deliver, interval_columns
from tcpr_plugins.cli.flags import Levels, Output, RankingFiles, Scoring
from tcpr_plugins.cli.models import adapter_keywords
from tcpr_plugins.cli.running import say
from tcpr_plugins.cli.sparse import score_files
from tcpr_plugins.io.svmlight import RankingFile, read_svmlight, side_files
from tcpr_plugins.options import QUERY_OPTIONS, check_query_options
from tcpr_plugins.plugins.models import load_model
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.result import QueryIntervals


def run(
    model: Path,
    files: RankingFiles,
    evaluate: bool,
    save: Path | None,
    levels: Levels,
    scoring: Scoring,
    output: Output,
) -> None:
    """Calibrate on the queries of one file, and write intervals within those of another."""
    options = levels.keywords()
    check_query_options(**options)
    if files.index_base not in (None, 0, 1):
        raise InputError(f"--index-base must be 0 or 1, not {files.index_base}.")
    inputs = [model, files.calibration, files.test, files.calibration_groups, files.test_groups]
    check_outputs(
        output, [*inputs, *side_files(files.calibration), *side_files(files.test)], {"--save": save}
    )
    ranker = load_model(model)
    known = read_svmlight(files.calibration, files.calibration_groups, files.encoding)
    new = read_svmlight(files.test, files.test_groups, files.encoding)
    labels, test_labels = _labels(known), _labels(new) if evaluate else None
    if known.lines.size == new.lines.size and np.array_equal(known.features.data, new.features.data):
        warn("--calibration and --test hold the same items, but the guarantee is for new queries.")

    adapter = adapter_keywords(scoring) | ({"absent": files.absent.value} if files.absent else {})
    scored = score_files(ranker, adapter, [known, new], files.index_base)
    say(f"{model}: {scored.description}.")
    calibrator = QueryCalibrator.from_scores(scored.scores[0], labels, qid=codes(known.qid), **options)
    result = calibrator.predict_from_scores(scored.scores[1], qid=codes(new.qid))
    counts = calibrator.calibration_queries, len(new.qid.unique())
    say(f"{counts[0]:,} calibration queries and {counts[1]:,} new ones. {result.guarantee}")
    say(f"Mean relative length: {result.relative_length:.3f}.")
    summary = {
        "calibration_queries": counts[0],
        "new_queries": counts[1],
        "new_items": len(result),
        "guarantee": result.guarantee,
        "relative_length": result.relative_length,
        "index_base": scored.index_base,
        "absent": scored.absent,
        **({} if test_labels is None else {"evaluation": _evaluation(result, test_labels)}),
        "options": {k: v for k, v in asdict(result.options).items() if k in QUERY_OPTIONS},
    }
    if save is not None:
        calibrator.save(save)
        say(f"Saved the calibration to {save}.")
    deliver("queries", _table(new, result), summary, output)


def _labels(file: RankingFile) -> FloatArray:
    if (bad := ~np.isfinite(file.labels)).any():
        raise InputError(f"{file.source}, line {file.lines[bad.argmax()]}: there is no label. Put one first.")
    return file.labels


def _evaluation(result: QueryIntervals, labels: FloatArray) -> dict[str, Any]:
    measured = result.evaluate(labels)
    slices = ", ".join(f"{part.name}: {part.fcp:.3f}" for part in measured.slices)
    say(f"Mean share of a test query's intervals that miss: {measured.fcp:.3f} ({slices}).")
    figures = {name: measured[name] for name in ("fcp", "oracle_ratio", "rank_error", "within_alpha")}
    return figures | {"slices": [part._asdict() for part in measured.slices]}


def _table(file: RankingFile, result: QueryIntervals) -> pa.Table:
    columns = {"qid": file.qid}
    if file.comments.null_count < len(file.comments):
        # LETOR writes "docid = GX004-93-7097963 inc = 0.04"; any other comment is taken whole.
        columns["id"] = pc.replace_substring_regex(file.comments, r"(?i)^docid\s*[=:]\s*(\S+).*$", r"\1")
    return pa.table(columns | {"row": np.arange(1, len(result) + 1)} | interval_columns(result))
