"""Certify students against a teacher's sample, on a pool in a Dask array or frame."""

from collections.abc import Mapping, Sequence

import pandas as pd

import tcpr_plugins as tcpr
from tcpr_dask.intervals import Run, rank_intervals, refuse_queries, row_algorithm
from tcpr_dask.pairing import in_memory
from tcpr_dask.partitions import Partitions


@tcpr.shows_options(tcpr.DistillationCalibrator.audit, rank_intervals, tolerates=refuse_queries)
def audit(
    students: Mapping[str, tcpr.Model],
    X_cal: tcpr.Rows,
    y_cal: tcpr.Labels,
    X_test: tcpr.Rows,
    *,
    alpha: float = 0.1,
    confidence: float | None = 0.95,
    tolerance: float = 0.02,
    costs: Mapping[str, float] | None = None,
    top_k: int | None = None,
    recall: float = 0.9,
    max_depth: int | None = None,
    keep: Sequence[str] = (),
    persist: bool = True,
    method: str = "adaptive",
    score: str = "rank",
    envelope: str = "exact",
    delta: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    bands: tcpr.Bands | None = None,
    seed: int = 0,
    simulations: int = 100_000,
) -> tcpr.Audit:
    """Certify how far each student's ranks are from the teacher's, as `DistillationCalibrator.audit` does.

    Args:
        students: The cheap models, by name. The confidence holds for all of them together.
        X_cal: The rows that `sample` drew.
        y_cal: The scores that the expensive model (the teacher) gave those rows.
        X_test: The rest of the pool.
        tolerance: The largest certified rank error that passes. A float is a share of the pool, and an int is
            a number of ranks.
        seed: For tie-breaking and simulation.

    Returns:
        The audit. Each student's `intervals` is a lazy frame, as from `rank_intervals`.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> import dask.array as da, tcpr_dask
    >>> pool = da.from_array(X[400:], chunks=(200, 2))
    >>> tcpr_dask.audit({"first": lambda rows: rows[:, 0]}, X[:400], y[:400], pool, tolerance=0.2).passed
    True
    """
    options = tcpr.keywords_for(tcpr.Options, locals())
    if not isinstance(students, Mapping):
        raise tcpr.InputError(f"students must be a dict of models by name, not a {type(students).__name__}.")
    X_cal, y_cal = in_memory(X_cal, y_cal)
    pool = Partitions.of("X_test", tcpr.same_column_order(X_cal, X_test))

    def terms_for(n: int, m: int) -> tcpr.AuditTerms:
        return tcpr.AuditTerms.parse(
            students, n + m, n, tolerance, costs, top_k=top_k, recall=recall, max_depth=max_depth, **options
        )

    # The pool's size is not known before it is scored, and the students' levels do not depend on it.
    student_options = terms_for(1, 1 if top_k is None else tcpr.check_integer("top_k", top_k)).student_options
    runs, rules, advice = {}, {}, {}
    for name, model in students.items():
        with tcpr.blaming(f"Student {name!r}"):
            algorithm = row_algorithm(model)
        runs[name] = Run(algorithm, pool, keep, persist)
    for name, run in runs.items():
        with tcpr.collected_warnings() as heard, tcpr.blaming(f"Student {name!r}"):
            rules[name] = run.calibrate(X_cal, y_cal, student_options)
        advice[name] = [*heard, *run.notes]
    (n, m), *others = {(rule.n, rule.m) for rule in rules.values()}
    if others:
        raise tcpr.InputError("X_test changed size between two students. Write it to Parquet and pass that.")
    with tcpr.collected_warnings():  # Any advice on the levels was given above.
        terms = terms_for(n, m)
    results = [_result(name, runs[name], rule, terms) for name, rule in rules.items()]
    blocks = {name: rule.calibration_blocks for name, rule in rules.items() if rule.calibration_blocks}
    index = X_cal.index if isinstance(X_cal, pd.DataFrame | pd.Series) else None
    return tcpr.Audit.conclude(terms, results, advice, y_cal, blocks=blocks, index=index)


def _result(name: str, run: Run, rule: tcpr.IntervalRule, terms: tcpr.AuditTerms) -> tcpr.StudentAudit:
    return tcpr.StudentAudit(
        name,
        run.frame(rule),
        rule.max_rank_error,
        rule.estimated_rank_error,
        terms.tolerance,
        seconds_per_row=sum(receipt.seconds for receipt in run.receipts) / rule.m,
        description=run.algorithm.description,
    )
