"""Real rankers, on generated and on real queries."""

import numpy as np
import pytest

import tcpr_plugins as tcpr
from benchmarks.query_coverage import (
    DATA_SETS,
    LIBRARIES,
    Queries,
    fit,
    measure,
    read_queries,
    report,
    split,
)
from tests.messages import warns
from tests.queries.data import generate


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_calibrator_ships_beside_its_model_file(tmp_path, library):
    data = generate(0, 150)
    train, cal, test = split(Queries(np.column_stack([data.scores, data.qid % 3]), data.y, data.qid), 0)
    model, file = fit(library, train, trees=8), tmp_path / "ranker.json"
    (model.booster_ if library == "LightGBM" else model).save_model(file)
    calibrator = tcpr.calibrate_queries(model, cal.X, cal.y, qid=cal.qid, score="value")
    calibrator.save(tmp_path / "ranker.tcpr")

    loaded = tcpr.load(tmp_path / "ranker.tcpr")
    result = loaded.predict(test.X, qid=test.qid, model=file)
    assert np.array_equal(result.scores, model.predict(test.X))
    assert result.to_frame().equals(calibrator.predict(test.X, qid=test.qid).to_frame())
    with warns("other_model", rounds=3):
        loaded.with_model(tcpr.value_algorithm(file, iterations=3))


@pytest.mark.parametrize("name", DATA_SETS)
@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
def test_guarantees_over_100_splits_of_real_queries(data_folder, name):
    """Each ranker is trained once, on the first 60% of the queries, which is MQ2008's own training part."""
    queries = read_queries(data_folder, name)
    is_train = queries.qid < 0.6 * (queries.qid.max() + 1)
    train, (X, y, qid) = (Queries(*(column[rows] for column in queries)) for rows in (is_train, ~is_train))
    ids = np.unique(qid)
    for library in LIBRARIES:
        scores, figures = fit(library, train, trees=50).predict(X), []
        for seed in range(100):
            is_cal = np.isin(qid, np.random.default_rng(seed).choice(ids, ids.size // 2, replace=False))
            cal, test = (Queries(scores[rows], y[rows], qid[rows]) for rows in (is_cal, ~is_cal))
            figures.append(measure(np.asarray, cal, test, seed))
        assert report(name, library, np.array(figures))
        if name == "mq2008":
            assert np.mean(figures, axis=0)[0, 2] <= 0.40  # The length under the default options.
