"""The check that an adapter's author runs from a test."""

import os
import pickle
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tcpr_plugins.base.aliases import Model, Rows, Scores
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, collected_warnings
from tcpr_plugins.inputs.columns import align_columns, column_names
from tcpr_plugins.inputs.rows import count_rows, take_rows
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.identity import teacher_fingerprint
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.registry import plugin_manager

_FOREIGN_FILES = (b"", b"score,truth\n0.5,1\n", b'{"a": 1}', bytes(range(255, -1, -1)))
_THREADS = 4


def check_adapter(
    model: Model,
    X: Rows,
    expected: Scores,
    *,
    path: str | os.PathLike[str] | None = None,
    tolerance: float = 1e-6,
    **options: Any,
) -> None:
    """Check that the adapter for `model` follows the rules that the other calls rely on.

    The scores must be the expected ones on every call, in any batch and row order, after pickling, from
    several threads and from the file. Reordered or missing columns must give the same scores, or an error.
    `X` and NumPy's global random state must be unchanged, and `n_features` must be correct. Unknown options
    must raise an error. The hooks must return None for other libraries' models and files. A fingerprint must
    be plain data, and must stay the same after predicting and pickling. It must change with each of `options`
    that changes the scores.

    Args:
        model: A small fitted model.
        X: Some rows for it. Pass a frame if the model has names for its columns, and otherwise an array.
        expected: The scores of `X` from the model's own library.
        path: The same model saved to a file, if the plugin reads files.
        tolerance: The error allowed in a score, as a share of the range of `expected`.
        **options: For the adapter.

    Raises:
        AssertionError: The adapter breaks a rule. The message lists every broken one.
        InputError: No adapter takes `model`, or `X` and `expected` could not show a fault.

    >>> from sklearn.linear_model import Ridge
    >>> X = np.random.default_rng(0).normal(size=(50, 2))
    >>> model = Ridge().fit(X, X[:, 0])
    >>> tcpr.check_adapter(model, X, model.predict(X))
    """
    __tracebackhide__ = True  # pytest then points at the caller.
    scores = as_scores("expected", expected).copy()
    check_same_length("expected", scores.size, "X", count_rows(X) or scores.size)
    if np.unique(scores).size < 3:
        raise InputError("expected has fewer than 3 distinct scores, which would hide faults. Use more rows.")
    algorithm = value_algorithm(model, **options)
    margin = tolerance * float(np.ptp(scores))
    case = _Case(model, X, scores, margin, path, options, algorithm, _digest_or_error(algorithm))
    faults = []
    for rule, check in _RULES.items():
        try:
            check(case)
        except AssertionError as fault:
            faults.append(f"- It must {rule}: {fault}")
        except Exception as error:
            faults.append(f"- It must {rule}: it raised {type(error).__name__}: {error}")
    if faults:
        raise AssertionError(
            "\n".join([f"The adapter for {algorithm.description} does not conform.", *faults])
        )


@dataclass(frozen=True)
class _Case:
    model: Model
    X: Rows
    expected: FloatArray
    margin: float
    path: str | os.PathLike[str] | None
    options: Mapping[str, Any]
    algorithm: ValueAlgorithm
    first_digest: str | Exception | None  # Taken before any rule has scored a row.

    def compare(self, scores: FloatArray, rows: Any = slice(None)) -> None:
        error = np.abs(scores - self.expected[rows]).max()
        _require(error <= self.margin, f"a score is off by {error:.3g}")

    def compare_rows(self, rows: Any) -> None:
        self.compare(self.algorithm(take_rows(self.X, rows)), rows)

    def compare_unless_refused(self, X: Rows) -> None:
        try:
            scores = self.algorithm(X)
        except Exception:
            return
        self.compare(scores)

    def hooks(self, name: str) -> list[Any]:
        """The implementations of one hook by the plugin that takes the model, unless that is the core."""
        hook = plugin_manager().hook
        arguments = {"model": self.model, "options": self.options}
        for taker in reversed(hook.tcpr_value_algorithm.get_hookimpls()):
            if _call(taker, **arguments) is not None:
                own = [impl for impl in getattr(hook, name).get_hookimpls() if impl.plugin is taker.plugin]
                return [] if taker.plugin_name == "builtin" else own
        return []


def _call(implementation: Any, **arguments: Any) -> Any:
    return implementation.function(*(arguments[name] for name in implementation.argnames))


def _require(condition: Any, fault: str) -> None:
    if not condition:  # Not `assert`, which python -O would remove.
        raise AssertionError(fault)


def _leaves_input(case: _Case) -> None:
    rows = np.arange(case.expected.size)
    X = take_rows(case.X, rows)
    case.algorithm(X)
    _require(_contents(X) == _contents(take_rows(case.X, rows)), "X was changed")


def _contents(X: Rows) -> Any:
    if hasattr(X, "get_data"):
        X = X.get_data()
    if hasattr(X, "toarray"):
        X = X.toarray()
    return column_names(X), repr(np.asarray(X, dtype=object).tolist())


def _gives_expected(case: _Case) -> None:
    case.compare(case.algorithm(case.X))


def _repeats(case: _Case) -> None:
    _require(np.array_equal(case.algorithm(case.X), case.algorithm(case.X)), "two calls differ")


def _leaves_random_state(case: _Case) -> None:
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    value_algorithm(case.model, **case.options)(case.X)
    _require(pickle.dumps(np.random.get_state()) == before, "NumPy's was changed")  # noqa: NPY002


def _scores_rows_apart(case: _Case) -> None:
    if not case.algorithm.pool_level:
        rows = np.arange(case.expected.size)
        for chosen in (rows[:1], rows[-1:], rows[1::2]):
            case.compare_rows(chosen)


def _ignores_row_order(case: _Case) -> None:
    if not case.algorithm.returns_ranks:  # Ranks may break ties by position.
        case.compare_rows(np.random.default_rng(0).permutation(case.expected.size))


def _checks_column_order(case: _Case) -> None:
    if names := column_names(case.X):
        for order in (names[::-1], names[1:] + names[:1]):
            case.compare_unless_refused(align_columns(case.X, list(map(str, order))))


def _checks_width(case: _Case) -> None:
    if names := column_names(case.X):
        case.compare_unless_refused(align_columns(case.X, list(map(str, names[1:]))))
    elif isinstance(case.X, np.ndarray) and case.X.ndim == 2:
        case.compare_unless_refused(case.X[:, 1:])


def _describes_input(case: _Case) -> None:
    width, names = case.algorithm.n_features, case.algorithm.feature_names
    if names is not None:
        _require(len(names) == (width or len(names)), f"n_features is {width}, with {len(names)} names")
    if width is not None and isinstance(case.X, np.ndarray):
        _require(case.X.shape[1:] == (width,), f"n_features is {width}, and X has shape {case.X.shape}")


def _pickles(case: _Case) -> None:
    case.compare(pickle.loads(pickle.dumps(case.algorithm))(case.X))


def _shares_threads(case: _Case) -> None:
    if not (case.algorithm.pool_level or case.algorithm.returns_ranks):
        rows = np.arange(case.expected.size)
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(case.compare_rows, [np.roll(rows, shift) for shift in range(2 * _THREADS)]))


def _digest_or_error(algorithm: ValueAlgorithm) -> str | Exception | None:
    try:
        return teacher_fingerprint(algorithm)
    except Exception as error:  # To be listed among the faults.
        return error


def _has_plain_fingerprint(case: _Case) -> None:
    if isinstance(case.first_digest, Exception):
        raise case.first_digest
    if case.first_digest is None and case.algorithm.fingerprint is not None:
        _require(
            case.algorithm.fingerprint() is None,
            "it holds a function, or something else that is not plain data",
        )


def _keeps_fingerprint(case: _Case) -> None:
    if not isinstance(case.first_digest, str):
        return
    case.algorithm(case.X)
    again = {
        "predicting": case.algorithm,
        "adapting the model again": value_algorithm(case.model, **case.options),
    }
    with suppress(pickle.PicklingError, TypeError, AttributeError):  # Another rule reports that.
        again["pickling"] = pickle.loads(pickle.dumps(case.algorithm))
    for step, algorithm in again.items():
        _require(teacher_fingerprint(algorithm) == case.first_digest, f"it differs after {step}")


def _fingerprints_options(case: _Case) -> None:
    if not isinstance(case.first_digest, str):
        return
    for left_out in case.options:
        others = {name: value for name, value in case.options.items() if name != left_out}
        try:
            with collected_warnings():
                without = value_algorithm(case.model, **others)
                changed = np.abs(without(case.X) - case.algorithm(case.X)).max() > case.margin
        except Exception:  # The model cannot do without that option.
            continue
        same = teacher_fingerprint(without) == teacher_fingerprint(case.algorithm)
        _require(not (changed and same), f"{left_out} changes the scores, and not the fingerprint")


def _refuses_unknown_options(case: _Case) -> None:
    try:
        value_algorithm(case.model, **case.options, no_such_option=1)
    except InputError:
        return
    raise AssertionError("no_such_option=1 was accepted")


def _declines_models(case: _Case) -> None:
    for hook in case.hooks("tcpr_value_algorithm"):
        for stranger in (object(), None, {}, np.zeros(2), len):
            _require(_call(hook, model=stranger, options={"theirs": 1}) is None, f"it took {stranger!r}")


def _declines_files(case: _Case) -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "stranger")
        for hook in case.hooks("tcpr_load_model"):
            for content in _FOREIGN_FILES:
                file.write_bytes(content)
                _require(_call(hook, path=file) is None, f"it took a file that starts {content[:12]!r}")
            _require(_call(hook, path=Path(folder)) is None, "it took a folder")


def _loads(case: _Case) -> None:
    if case.path is not None:
        case.compare(value_algorithm(case.path, **case.options)(case.X))


_RULES: dict[str, Callable[[_Case], None]] = {
    "leave its input alone": _leaves_input,
    "give the expected scores": _gives_expected,
    "give the same scores each time": _repeats,
    "leave the global random state alone": _leaves_random_state,
    "score a row the same in any batch, or declare pool_level": _scores_rows_apart,
    "score a row the same at any position": _ignores_row_order,
    "match reordered columns by name, or refuse them": _checks_column_order,
    "refuse input that lacks a column": _checks_width,
    "report n_features and feature_names correctly": _describes_input,
    "survive pickling": _pickles,
    "be safe to call from threads": _shares_threads,
    "give plain data or None as its fingerprint": _has_plain_fingerprint,
    "keep its fingerprint while the model is unchanged": _keeps_fingerprint,
    "put its options in its fingerprint": _fingerprints_options,
    "refuse unknown options with InputError": _refuses_unknown_options,
    "return None for other libraries' models": _declines_models,
    "return None for other libraries' files": _declines_files,
    "give the same scores from the saved file": _loads,
}
