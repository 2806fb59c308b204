"""Certify students against a teacher's sample, on a pool in a Dask array or frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import tcpr_plugins as tcpr
from tcpr_dask.intervals import Run, in_memory, row_algorithm
from tcpr_dask.partitions import Partitions


def audit(
    students: Mapping[str, Any],
    X_cal: Any,
    y_cal: Any,
    X_test: Any,
    *,
    alpha: float = 0.1,
    confidence: float | None = 0.95,
    tolerance: float = 0.02,
    costs: Mapping[str, float] | None = None,
    keep: Sequence[str] = (),
    persist: bool = True,
    **options: Any,
) -> tcpr.Audit:
    """Certify how far each student's ranks are from the teacher's, as `DistillationCalibrator.audit` does.

    Each student's `intervals` is a lazy frame. `rank_intervals` describes it, and the other arguments.

    Args:
        students: Models by name. The confidence holds for all of them together.
        X_cal: The rows that `sample` drew.
        y_cal: The teacher's scores for them.
        X_test: The rest of the pool.
        tolerance: The largest certified error that passes: a float is a share of the pool, an int is ranks.
        costs: A positive number for each student, to choose the cheapest by in place of scoring time.
    """
    if not isinstance(students, Mapping):
        raise tcpr.InputError(f"students must be a dict of models by name, not a {type(students).__name__}.")
    X_cal, y_cal = in_memory(X_cal, y_cal)
    pool = Partitions.of("X_test", tcpr.same_column_order(X_cal, X_test))

    def terms_for(n: int, m: int) -> tcpr.AuditTerms:
        levels = {"alpha": alpha, "confidence": confidence, **options}
        return tcpr.AuditTerms.parse(students, n + m, n, tolerance, costs, **levels)

    # The pool's size is not known before it is scored, and only the tolerance in ranks depends on it.
    student_options = terms_for(1, 1).student_options
    runs = {name: Run(row_algorithm(model), pool, keep, persist) for name, model in students.items()}
    rules, advice = {}, {}
    for name, run in runs.items():
        with tcpr.collected_warnings() as heard, tcpr.blaming(f"Student {name!r}"):
            rules[name] = run.calibrate(X_cal, y_cal, student_options)
        advice[name] = [*heard, *run.notes]
    (n, m), *others = {(rule.n, rule.m) for rule in rules.values()}
    if others:
        raise tcpr.InputError("X_test changed size between two students. Write it to Parquet and pass that.")
    terms = terms_for(n, m)
    results = [_result(name, runs[name], rule, terms) for name, rule in rules.items()]
    return tcpr.Audit.conclude(terms, results, advice, y_cal)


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
