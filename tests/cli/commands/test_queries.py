from pathlib import Path

import lightgbm as lgb
import numpy as np
import pytest
import scipy.sparse
import xgboost as xgb
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import tcpr_plugins as tcpr

LINE = "queries --model ranker.json --calibration vali.txt --test test.txt"
QID = np.repeat(np.arange(40), 10)


def make(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-40, 40, size=(400, 5)) / 8 * (rng.random((400, 5)) < 0.7)
    y = np.digitize(X.sum(axis=1) + 4 * (X[:, 2] == 0) + rng.normal(size=400), [-2, 2, 5])
    return scipy.sparse.csr_matrix(X), y


TRAIN, VALI, TEST = make(0), make(1), make(2)


def padded(X):
    """The matrix that a parser makes of 1-based indices when it takes them as written."""
    return scipy.sparse.hstack([scipy.sparse.csr_matrix((X.shape[0], 1)), X], format="csr")


def train(library, X, y):
    if library == "lightgbm":
        booster = lgb.train({"verbose": -1, "num_threads": 1}, lgb.Dataset(X, y), 10)
        booster.save_model("ranker.json")
        return booster.predict
    booster = xgb.train({"nthread": 1}, xgb.DMatrix(X, y), 10)
    booster.save_model("ranker.json")
    return lambda X: booster.predict(xgb.DMatrix(X))


def dump(zero_based=False, columns=slice(None)):
    for name, (X, y) in {"vali.txt": VALI, "test.txt": TEST}.items():
        dump_svmlight_file(X[:, columns], y, name, zero_based=zero_based, query_id=QID)


def write_zeros_out(name, X, y):
    rows = (" ".join(f"{index + 1}:{value}" for index, value in enumerate(row)) for row in X.toarray())
    lines = (f"{y[i]} qid:{QID[i]} {row} #docid = D{i} inc = 1\n" for i, row in enumerate(rows))
    Path(name).write_text("".join(lines))


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
@pytest.mark.parametrize("layout", ["from 0", "from 1", "from 1, as written"])
def test_the_index_base_is_settled_from_the_model(tcpr_run, library, layout):
    arrange = padded if layout == "from 1, as written" else lambda X: X
    predict = train(library, arrange(TRAIN[0]), TRAIN[1])
    dump(zero_based=layout == "from 0")
    table = tcpr_run(f"{LINE} --alpha 0.2 --confidence 0.8 --conformity value").table
    np.testing.assert_array_equal(table.score, predict(arrange(TEST[0])))
    calibrator = tcpr.calibrate_queries(
        "ranker.json", arrange(VALI[0]), VALI[1], qid=QID, alpha=0.2, confidence=0.8, score="value"
    )
    expected = calibrator.predict(arrange(TEST[0]), qid=QID)
    np.testing.assert_array_equal(table[["qid", "lower", "upper"]].T, [QID, expected.lower, expected.upper])


def test_files_that_lack_the_last_feature_leave_the_base_open(tcpr_run):
    predict = train("lightgbm", *TRAIN)
    dump(columns=slice(4))
    assert "--index-base" in tcpr_run(LINE).refusal
    expected = predict(TEST[0].toarray() * [1, 1, 1, 1, 0])
    np.testing.assert_array_equal(tcpr_run(f"{LINE} --index-base 1").table.score, expected)


def test_a_feature_that_training_lacked_does_not_shift_the_rest(tcpr_run):
    predict = train("lightgbm", padded(TRAIN[0][:, :4]), TRAIN[1])
    for name, (X, y) in {"vali.txt": VALI, "test.txt": TEST}.items():
        dump_svmlight_file(X, y, name, zero_based=False, query_id=QID)
    assert "--index-base" in tcpr_run(LINE).refusal
    run = tcpr_run(f"{LINE} --index-base 0")
    np.testing.assert_array_equal(run.table.score, predict(padded(TEST[0][:, :4])))
    assert "extra_features" in run.warned


def test_files_that_do_not_fit_are_refused(tcpr_run):
    train("lightgbm", TRAIN[0][:, :3], TRAIN[1])
    dump()
    assert "do not fit the model" in tcpr_run(LINE).refusal
    train("lightgbm", padded(TRAIN[0]), TRAIN[1])
    dump_svmlight_file(*VALI, "vali.txt", zero_based=True, query_id=QID)
    assert "seems to count from 1" in tcpr_run(LINE).refusal
    assert "vali.txt, line 1: there is an index 0" in tcpr_run(f"{LINE} --index-base 1").refusal


def test_a_model_trained_on_a_dense_array_gets_zeros(tcpr_run):
    predict = train("xgboost", TRAIN[0].toarray(), TRAIN[1])
    dump()
    assert not np.array_equal(predict(TEST[0].toarray()), predict(TEST[0]))
    np.testing.assert_array_equal(tcpr_run(LINE).table.score, predict(TEST[0].toarray()))
    np.testing.assert_array_equal(tcpr_run(f"{LINE} --absent missing").table.score, predict(TEST[0]))


def test_written_zeros_do_not_pass_silently_for_a_sparse_model(tcpr_run):
    predict = train("xgboost", *TRAIN)
    dump()
    write_zeros_out("test.txt", *TEST)
    assert "contains explicit zeros" in tcpr_run(LINE).refusal
    table = tcpr_run(f"{LINE} --missing 0").table
    np.testing.assert_array_equal(table.score, predict(TEST[0]))
    assert table.id[:2].tolist() == ["D0", "D1"]
    write_zeros_out("vali.txt", *VALI)
    assert "--missing 0" in tcpr_run(f"{LINE} --json").json["warnings"][0]


def test_group_files_evaluation_and_saving(tcpr_run):
    predict = train("lightgbm", *TRAIN)
    dump()
    with_qid = tcpr_run(f"{LINE} --bands 0.3").table
    for name, (X, y) in {"vali.txt": VALI, "test.txt": TEST}.items():
        dump_svmlight_file(X, y, name, zero_based=False)
    for name in ("vali.txt.query", "sizes.csv"):
        Path(name).write_text("10\n" * 40)
    line = f"{LINE} --bands 0.3 --test-groups sizes.csv"
    assert tcpr_run(line).table.drop(columns="qid").equals(with_qid.drop(columns="qid"))
    assert "also an input" in tcpr_run(f"{line} -o sizes.csv").refusal
    assert "also an input" in tcpr_run(f"{line} --save vali.txt.query").refusal
    summary = tcpr_run(f"{line} --evaluate --json --save ranker.tcpr").json
    expected = tcpr.load("ranker.tcpr").predict_from_scores(predict(TEST[0]), qid=QID)
    np.testing.assert_array_equal(expected.upper, with_qid.upper)
    assert summary["evaluation"]["fcp"] == expected.evaluate(TEST[1]).fcp
    assert (summary["index_base"], summary["new_queries"]) == (1, 40)


def test_calibration_needs_labels_and_other_queries(tcpr_run):
    train("lightgbm", *TRAIN)
    dump()
    assert "not_new_queries" in tcpr_run(LINE.replace("test.txt", "vali.txt")).warned
    Path("vali.txt").write_text("1 qid:1 1:2\nqid:1 1:3\n")
    assert "line 2: there is no label" in tcpr_run(LINE).refusal


def test_the_2018_ranker(tcpr_run, data_folder):
    folder, model = data_folder / "mq2008", data_folder / "xgboost_mq2008/model.json.gz"
    files = ["--model", model, "--calibration", folder / "mq2008.vali", "--test", folder / "mq2008.test"]
    stored = np.loadtxt(model.with_name("mq2008.test.pred"))
    # Those were made with every round and the indices as written, though the model was trained from 1.
    table = tcpr_run("queries --index-base 0 --iterations all", *files).table
    np.testing.assert_allclose(table.score, stored, rtol=0, atol=3e-6)
    assert tcpr_run("queries --json", *files).json["index_base"] == 1


@pytest.mark.parametrize("as_written", [True, False])
@pytest.mark.parametrize(
    ("library", "folder", "names", "sizes"),
    [
        ("xgboost", "mq2008", ("mq2008.vali", "mq2008.train.gz", "mq2008.test"), 156),
        ("lightgbm", "mq2008", ("mq2008.train.gz", "mq2008.vali", "mq2008.test.qid.txt.gz"), 156),
        ("lightgbm", "lightgbm_lambdarank", ("rank.test", "rank.train.gz", "rank.test"), 50),
    ],
)
def test_public_files_read_as_they_come(tcpr_run, data_folder, library, folder, names, sizes, as_written):
    training, calibration, test = (str(data_folder / folder / name) for name in names)
    predict = train(library, *load_svmlight_file(training, zero_based=as_written))
    table = tcpr_run("queries --model ranker.json --calibration", calibration, "--test", test).table
    np.testing.assert_array_equal(table.score, predict(load_svmlight_file(test, zero_based=as_written)[0]))
    assert table.qid.nunique() == sizes
