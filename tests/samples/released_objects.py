"""One of every public object, and what a user can read from each.

`pickles_v1/` holds these objects as release 0.1.0 pickled them, and `pickles_v2/` as 0.2.0 did, each beside
what `observed` then returned. To add the samples of a later release, run this file on that release with the
name of a new folder.
"""

import copyreg
import functools
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tcpr_plugins as tcpr

_RNG = np.random.RandomState(0)  # The legacy generator's stream is frozen.
X = _RNG.normal(size=(360, 3)).astype(np.float32)
Y = X[:, 0] + 0.3 * X[:, 1] * X[:, 2]
SCORES = np.round(X[:, 0], 1).astype(np.float64)
QID = np.array([f"q{row // 6}" for row in range(360)], object)
TRAIN, CAL, TEST = slice(120), slice(120, 300), slice(300, 360)
HELD_OUT = X[CAL], Y[CAL], X[TEST], Y[TEST]
ROW_SUM = functools.partial(np.dot, b=np.array([1.0, 0.1, 0.0]))


def plain_objects():
    test = pd.Series(SCORES[TEST], pd.RangeIndex(5, 65, name="row"))
    pool = tcpr.from_scores(SCORES[CAL], Y[CAL], test, bands=(0.5,), alpha=0.2)
    judged = tcpr.from_scores(SCORES[CAL], Y[CAL], test, qid_cal=["a", 7] * 90, qid_test=[7, "a"] * 30)
    calibrator = tcpr.calibrate_queries(ROW_SUM, X[CAL], Y[CAL], qid=QID[CAL], alpha=0.2)
    predicted = calibrator.predict(X[TEST], qid=QID[TEST])
    auditor = tcpr.DistillationCalibrator(ROW_SUM, X, 150, progress=False)
    by_query = tcpr.DistillationCalibrator(ROW_SUM, X, 200, qid=QID, progress=False)
    audit = auditor.audit({"small": SCORES}, tolerance=0.2)
    monitor = tcpr.Monitor(*HELD_OUT, alpha=0.2)
    monitor.update(SCORES[CAL], SCORES[TEST], epoch=0)
    depth = tcpr.RerankDepth.from_scores(SCORES, Y, qid=QID, k=2, recall=0.8)
    return {
        "rerank_depth": depth,
        "depth_evaluation": depth.evaluate(SCORES[TEST], Y[TEST], qid=QID[TEST]),
        "top_k": tcpr.top_k(pd.Series(Y, np.arange(360) + 5), SCORES, k=60, progress=False),
        "plan": tcpr.plan(5000, top_k=200),
        "audit_with_top_k": auditor.audit({"small": SCORES}, tolerance=0.2, top_k=120),
        "auditor_not_yet_paid": tcpr.DistillationCalibrator(ROW_SUM, X, 100, progress=False),
        "auditor_of_some_scores": tcpr.DistillationCalibrator.from_scores(np.where(X[:, 2] > 0, Y, np.nan)),
        "rank_intervals": pool,
        "rank_intervals_by_query": judged,
        "rank_bounds": pool.among_test(),
        "evaluation": pool.evaluate(Y[TEST]),
        "query_calibrator": calibrator,
        "query_intervals": predicted,
        "query_evaluation": predicted.evaluate(Y[TEST]),
        "auditor": auditor,
        "auditor_by_query": by_query,
        "auditor_of_a_column": tcpr.DistillationCalibrator(Y, X, 150),
        "auditor_with_cache": tcpr.DistillationCalibrator(
            ROW_SUM, X, 150, cache="cache.db", teacher_name="sum"
        ),
        "audit": audit,
        "audit_by_query": by_query.audit({"small": SCORES}, confidence=0.8, tolerance=0.4),
        "student_audit": audit["small"],
        "audit_terms": audit.terms,
        "monitor": monitor,
        "interval_rule": tcpr.from_counts(SCORES[CAL], Y[CAL], functools.partial(tcpr.ScoreCounts.of, test)),
        "score_counts": tcpr.ScoreCounts.of(SCORES, np.array([0.0, 1.0])),
        "options": tcpr.Options(alpha=0.2, bands=(0.1,)),
        "envelope": tcpr.envelope(5, 9),
        "items": tcpr.Items(SCORES[:2], np.array([1.0, 2.0])),
        "value_algorithm": tcpr.value_algorithm(ROW_SUM),
        "errors": [tcpr.InputError("bad"), tcpr.CalibrationWarning("odd")],
        "names": {
            name: getattr(tcpr, name) for name in tcpr.__all__ if name not in ("hookimpl", "__version__")
        },
    }


def framework_objects():
    import dask.array
    import lightgbm
    import lightning
    import torch
    import xgboost
    from sklearn.linear_model import Ridge

    import tcpr_dask
    import tcpr_lightgbm
    import tcpr_lightning
    import tcpr_xgboost

    watcher = tcpr_lightgbm.RankIntervalCallback(*HELD_OUT, period=2, verbose=False)
    booster = lightgbm.train({"verbose": -1}, lightgbm.Dataset(X[TRAIN], Y[TRAIN]), 4, callbacks=[watcher])
    callback = tcpr_xgboost.RankIntervalCallback(*HELD_OUT, period=2, verbose=False)
    wrapper = xgboost.XGBRanker(n_estimators=4, max_depth=2, callbacks=[callback])
    wrapper.fit(X[TRAIN], (Y[TRAIN] > 0).astype(int), qid=np.arange(120) // 20)
    torch.manual_seed(0)
    network, reporter = tcpr_lightning.RankNet(3), tcpr_lightning.RankIntervalCallback(*HELD_OUT)
    rows = torch.utils.data.TensorDataset(torch.tensor(X[TRAIN]), torch.tensor(Y[TRAIN]))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(callbacks=[reporter], **quiet).validate(network, torch.utils.data.DataLoader(rows, 60))
    own_rows = tcpr_lightning.RankIntervalCallback(alpha=0.2)
    lightning.Trainer(callbacks=[own_rows], **quiet).validate(network, torch.utils.data.DataLoader(rows, 60))
    loaders = [
        torch.utils.data.DataLoader(list(zip(X[part], Y[part], strict=True)), 60) for part in (CAL, TEST)
    ]
    given_loaders = tcpr_lightning.RankIntervalCallback(loaders[0], X_test=loaders[1])
    lightning.Trainer(callbacks=[given_loaders], **quiet).validate(network, loaders[0])
    return {
        "lightning_callback_on_own_rows": own_rows,
        "lightning_callback_on_loaders": given_loaders,
        "lightgbm_callback": watcher,
        "lightgbm_algorithm": tcpr.value_algorithm(booster),
        "xgboost_wrapper": wrapper,
        "xgboost_algorithm": tcpr.value_algorithm(wrapper.get_booster()),
        "sklearn_algorithm": tcpr.value_algorithm(Ridge().fit(X[TRAIN], Y[TRAIN])),
        "torch_algorithm": tcpr.value_algorithm(torch.nn.Linear(3, 1)),
        "ranknet": tcpr_lightning.RankNet(3, hidden=(4,)),
        "lightning_callback": reporter,
        "dask_sample": tcpr_dask.PoolSample(X[:2], X[2:4], tcpr_dask.sample(dask.array.ones(9), 2).positions),
    }


def _read(value, *names):
    return {name: observed(getattr(value, name)) for name in names}


def observed(value):
    """What a user can read from `value`, as plain data. Nothing here calibrates afresh."""
    match value:
        case tcpr.RankIntervals():
            truth = value.true_ranks(np.cos(np.arange(len(value))))
            parts = _read(value, "options", "calibration_lower", "calibration_upper", "delta", "pool_size")
            return [value.to_frame().to_csv(), parts, observed(value.among_test()), observed(truth)]
        case tcpr.QueryIntervals():
            truth = value.true_ranks(np.cos(np.arange(len(value))))
            return [value.to_frame().round(4).to_csv(), observed(truth), _read(value, "options", "pool_size")]
        case tcpr.QueryCalibrator():
            return [observed(value.thresholds), observed(value.predict(X[TEST], qid=QID[TEST]))]
        case tcpr.Evaluation():
            slices = [[part.name, part.items, part.fcp] for part in value.slices]
            return [slices, _read(value, "fcp", "oracle_ratio"), observed(value.get("query_fcp"))]
        case tcpr.RerankDepth():
            kept = value.keep(SCORES[TEST], qid=QID[TEST])
            return [_read(value, "depth", "k", "recall", "calibration_queries"), kept.tolist()]
        case tcpr.DepthEvaluation():
            return [_read(value, "recall", "kept", "missing"), observed(dict(value.query_recall))]
        case tcpr.TopK():
            return [_read(value, "rows", "scores", "certified", "calls", "depth"), value.index.tolist()]
        case tcpr.Plan():
            return _read(value, "terms", "demands", "labels", "top_k_calls", "budget")
        case tcpr.DistillationCalibrator():
            return _read(value, "sampled", "teacher_scores")
        case tcpr.Audit():
            return _read(value, "terms", "students", "cheapest", "passed", "teacher")
        case tcpr.StudentAudit():
            return _read(value, "name", "intervals", "max_rank_error", "verdict")
        case tcpr.AuditTerms():
            return _read(value, "options", "size", "sampled", "tolerance", "queries", "unit")
        case tcpr.Monitor():
            return _read(value, "history", "intervals", "y_test", "options")
        case tcpr.IntervalRule():
            return [observed(value(SCORES[TEST])), _read(value, "n", "m", "max_rank_error")]
        case tcpr.ScoreCounts():
            return _read(value, "cells", "counts", "lowest", "highest")
        case tcpr.Options():
            return _read(value, "alpha", "confidence", "method", "score", "bands", "seed")
        case tcpr.Envelope():
            return _read(value, "lower", "upper", "coverage")
        case tcpr.ValueAlgorithm():
            return observed(value(X[TEST]))
        case dict():
            return {str(key): observed(item) for key, item in value.items()}
        case list() | tuple() | np.ndarray():
            return [observed(item) for item in value]
        case float() | np.floating():
            return float(value)
        case int() | np.integer():
            return int(value)
        case str() | None:
            return value
        case Exception():
            return repr(value)
    if hasattr(value, "callbacks"):
        return [observed(value.predict(X[TEST])), observed(value.callbacks)]
    if hasattr(value, "positions"):
        return _read(value, "rows", "rest", "positions")
    if hasattr(value, "__name__"):
        return value is getattr(tcpr, value.__name__)
    return observed(tcpr.value_algorithm(value))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    warnings.simplefilter("ignore")
    copyreg.pickle(type(folder), lambda path: (Path, (path.name,)))  # The cache's path is made relative.
    objects = plain_objects() | framework_objects()
    for name, value in objects.items():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(value, 4))
    (folder / "observed.json").write_text(json.dumps(observed(objects)) + "\n")
