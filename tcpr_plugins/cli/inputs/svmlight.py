"""What an SVMlight file leaves unsaid: where its indices start, and what an absent entry means.

A wrong answer to either changes the scores without any error, so each is settled from the model or refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted
from tcpr_plugins.cli.messages import say
from tcpr_plugins.io.ranking.svmlight import RankingFile
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.models import value_algorithm

_PROBE_ROWS = 256
_PROBE_COLUMNS = 64
_PROBE_VALUES = (-1e30, 1e30, 1.0)
_NAME_THE_BASE = (
    "Pass --index-base 0 if the model took the indices as written (as LightGBM and XGBoost do when they read "
    "such a file), or --index-base 1 if index 1 was its first column (as scikit-learn's loader assumes)."
)


@dataclass(frozen=True)
class Scored:
    """Each file's scores, and how the files were read to get them."""

    scores: list[FloatArray]
    index_base: int
    absent: str
    description: str


def score_files(
    model: Any, options: Mapping[str, Any], files: Sequence[RankingFile], index_base: int | None
) -> Scored:
    """Score all the files under one reading. `options` go to the model's adapter."""
    algorithm = value_algorithm(model, **options)
    if algorithm.pool_level:
        raise InputError(
            "--model ranks a query as a whole. Call calibrate_queries from Python for such a model."
        )
    written = np.unique(np.concatenate([np.unique(file.features.indices) for file in files]))
    if written.size == 0:
        raise InputError(f"{files[0].source} has no INDEX:VALUE pairs, so there is nothing to score.")
    base = _infer_base(algorithm, files, written) if index_base is None else index_base
    width = algorithm.n_features or int(written[-1]) + 1 - base
    _check_range(files, base, width)
    matrices = [_shifted(file.features, base, width) for file in files]
    absent = algorithm.details.get("absent")
    if absent == "missing" and "absent" not in options and options.get("missing") != 0:
        zero = value_algorithm(model, **options, absent="zero")
        scores, absent = _infer_absent(algorithm, zero, files, matrices)
    else:
        # An adapter that says nothing of absent entries may not take a sparse matrix at all.
        scores = [algorithm(matrix if absent else matrix.toarray()) for matrix in matrices]
    return Scored(scores, base, absent or "zero", algorithm.description)


def _shifted(features: Any, base: int, width: int) -> Any:
    matrix = features[:, base : base + width]
    matrix.resize(matrix.shape[0], width)
    return matrix


def _first_line(file: RankingFile, entries: Any) -> str:
    row = np.searchsorted(file.features.indptr, entries.argmax(), side="right") - 1
    return f"{file.source}, line {file.lines[row]}"


def _check_range(files: Sequence[RankingFile], base: int, width: int) -> None:
    for file in files:
        indices = file.features.indices
        if (indices < base).any():
            raise InputError(
                f"{_first_line(file, indices < base)}: there is an index 0. Pass --index-base 0."
            )
        if (beyond := indices >= base + width).any():
            warn(
                f"{_first_line(file, beyond)}: indices above {base + width - 1} are beyond the model's "
                f"{width:,} features, and were left out ({beyond.sum():,} values).",
                "extra_features",
            )


def _infer_base(algorithm: ValueAlgorithm, files: Sequence[RankingFile], written: IntArray) -> int:
    width, lowest, highest = algorithm.n_features, int(written[0]), int(written[-1])
    facts = f"the files' indices run from {lowest} to {highest}"
    with_zero = [file for file in files if (file.features.indices == 0).any()]
    if width is None and not with_zero:
        raise InputError(f"The model does not say how many features it has, and {facts}. {_NAME_THE_BASE}")
    fitting = [base for base in (0, 1) if base <= lowest and (width is None or highest < base + width)]
    facts = f"the model has {width or 'any number of'} features and {facts}"
    if not fitting:
        raise InputError(
            f"The files do not fit the model: {facts}. Check that they belong together and are numbered "
            "alike. With --index-base 0 or 1, the indices beyond the model are left out."
        )
    if lowest == 0:
        _check_numbered_alike(files, with_zero)
        return 0
    assert width is not None
    unfilled = [_count_unfilled_columns(algorithm, files[0], written, base, width) for base in (0, 1)]
    if fitting == [1] and unfilled[1] < unfilled[0]:
        base, reason = 1, facts
    elif len(fitting) == 2 and _decisive(*sorted(unfilled)):
        base = int(np.argmin(unfilled))
        reason = (
            f"if indices started at {1 - base}, {counted(max(unfilled), 'feature')} that the model uses "
            "would never occur"
        )
    else:
        raise InputError(f"The first feature index may be 0 or 1: {facts}. {_NAME_THE_BASE}")
    say(f"Index {base} is read as the model's first feature: {reason}.")
    return base


def _check_numbered_alike(files: Sequence[RankingFile], with_zero: Sequence[RankingFile]) -> None:
    """Refuse a file without index 0 that reaches further than one with it."""
    reach = max(file.features.shape[1] for file in with_zero)
    for file in files:
        if file not in with_zero and file.features.shape[1] == reach + 1:
            raise InputError(
                f"{with_zero[0].source} counts its indices from 0, but {file.source} seems to count from 1. "
                "Number both the same way, or pass --index-base 0 if they do agree."
            )


def _decisive(fewer: int, more: int) -> bool:
    """A rare feature may be absent by chance, but a shift leaves many unfilled."""
    return more >= 1 if fewer == 0 else more >= 4 * fewer + 4


def _count_unfilled_columns(
    algorithm: ValueAlgorithm, file: RankingFile, written: IntArray, base: int, width: int
) -> int:
    """Count the columns that affect the model's scores, and that only the other base would ever fill."""
    columns = np.setdiff1d(written - (1 - base), written - base)
    columns = columns[(columns >= 0) & (columns < width)][:_PROBE_COLUMNS]
    rows = np.unique(np.linspace(0, file.lines.size - 1, _PROBE_ROWS).astype(np.int64))
    sample = _shifted(file.features[rows], base, width)
    plain = scipy.sparse.vstack([sample] * len(_PROBE_VALUES), format="csr")
    plain.eliminate_zeros()  # As the sum in `filled` does.
    values = np.repeat(_PROBE_VALUES, rows.size)
    sparse = "absent" in algorithm.details

    def scores(matrix: Any) -> Any:
        return np.asarray(algorithm.function(matrix if sparse else matrix.toarray()))

    def filled(column: int) -> Any:
        entries = (np.arange(values.size), np.full(values.size, column))
        return plain + scipy.sparse.csr_matrix((values, entries), shape=plain.shape)

    before = scores(plain)
    return sum(not np.array_equal(scores(filled(column)), before) for column in columns)


def _infer_absent(
    as_missing: ValueAlgorithm, as_zero: ValueAlgorithm, files: Sequence[RankingFile], matrices: Sequence[Any]
) -> tuple[list[FloatArray], str]:
    """Choose for a model that tells an absent entry from a zero."""
    missing, zero = ([algorithm(matrix) for matrix in matrices] for algorithm in (as_missing, as_zero))
    saw_missing = as_missing.details.get("trained_with_missing")
    writes_zeros = [bool((matrix.data == 0).any()) for matrix in matrices]
    writes_missing = any(np.isnan(matrix.data).any() for matrix in matrices)
    matters = [not np.array_equal(*pair) for pair in zip(missing, zero, strict=True)]
    if not any(matters):
        if saw_missing and any(writes_zeros) and not writes_missing:
            warn(
                "The model was trained on data with missing values, but these files contain explicit zeros. "
                "If the training file omitted its zeros, pass --missing 0. Otherwise pass --absent missing "
                "to silence this warning.",
                "written_zeros",
            )
        return missing, "missing"
    if saw_missing is False:
        say("Absent entries are read as zeros: the model never saw a missing value in training.")
        return zero, "zero"
    # Files that spell their gaps out as nan may well mean zero by what they leave out.
    if saw_missing is None or writes_missing:
        raise InputError(
            "The scores depend on what an absent entry means, and the model does not record that. Pass "
            "--absent missing if it was trained on a sparse matrix or file, or --absent zero if on a dense "
            "array."
        )
    writer = next((file for file, writes in zip(files, writes_zeros, strict=True) if writes), None)
    for file, writes, differs in zip(files, writes_zeros, matters, strict=True):
        if writer is not None and differs and not writes:
            raise InputError(
                f"{writer.source} contains explicit zeros but {file.source} omits them, and the model "
                "scores the two differently. Pass --missing 0 if its training data omitted zeros, --absent "
                "zero if it had them, or --absent missing if the files are right as they are."
            )
    say("Absent entries are read as missing values, since the model saw missing values in training.")
    return missing, "missing"
