from pathlib import Path

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb

import tcpr_plugins as tcpr

COLUMNS = "audit pool.csv --teacher big --student close --tolerance 0.1"


@pytest.fixture
def pool(tcpr_run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2400, 2)).round(6), columns=["a", "b"])
    frame.insert(0, "id", [f"{number:05d}" if number % 2 else f"={number}+1" for number in range(2400)])
    frame["q"] = [f"q{number % 300}" for number in range(2400)]
    frame["big"], frame["close"], frame["far"] = frame.a, frame.a + frame.b / 64, frame.a + frame.b
    frame.to_csv("pool.csv", index=False)
    return frame


def in_python(pool, budget=500, seed=0, qid=None, tolerance=0.1, students=("close",), **options):
    calibrator = tcpr.DistillationCalibrator(pool.big, None, budget, seed, qid=qid)
    return calibrator, calibrator.audit(
        {name: pool[name] for name in students}, tolerance=tolerance, **options
    )


def errors(audit):
    return [(each.max_rank_error, each.estimated_rank_error) for each in audit.values()]


def errors_of(run):
    return [(each["max_rank_error"], each["estimated_rank_error"]) for each in run.json["students"].values()]


@pytest.fixture
def to_label(tcpr_run, pool):
    """Sample a pool that lacks the teacher's column, and fill the sample in."""

    def fill(flags="--budget 500", without=()):
        pool.drop(columns=["big", *without]).to_csv("pool.csv", index=False)
        assert tcpr_run(f"sample pool.csv {flags} --teacher big -o to_label.csv").status == 0
        sample = pd.read_csv("to_label.csv", dtype={"id": str})
        assert sample.big.isna().all()
        return sample.assign(big=sample.a)

    return fill


def test_saved_models_with_a_report_and_a_cache(tcpr_run, pool):
    X = pool[["a", "b"]]
    lgb.train({"verbose": -1, "num_threads": 1}, lgb.Dataset(X, pool.close), 30).save_model("big.txt")
    xgb.train({"nthread": 1}, xgb.DMatrix(X[["b", "a"]], pool.close), 20).save_model("small.json")
    line = "audit pool.csv --teacher big.txt --student small.json --tolerance 0.05 --report audit.html"
    run = tcpr_run(f"{line} --cache teacher.cache")
    expected = tcpr.DistillationCalibrator("big.txt", X).audit({"small.json": "small.json"}, tolerance=0.05)
    assert run.status == 0
    assert run.table[["student", "passed", "max_rank_error"]].values.tolist() == [
        ["small.json", True, expected["small.json"].max_rank_error]
    ]
    assert "small.json" in Path("audit.html").read_text(encoding="utf-8")
    again = tcpr_run(f"{line} --cache teacher.cache").table
    assert again.teacher_seconds_per_row.equals(run.table.teacher_seconds_per_row), "the teacher ran again"
    assert tcpr_run(f"{line} --cache teacher.cache --verify 5").status == 0
    assert "--verify 50" in tcpr_run(f"{line} --cache teacher.cache --adopt-cache").refusal
    assert tcpr_run(f"{line} --cache teacher.cache --adopt-cache --verify 5").status == 0
    assert "verify must be" in tcpr_run(f"{line} --cache teacher.cache --verify -1").refusal
    assert "seed" in tcpr_run(f"{line} --cache teacher.cache --seed 1").refusal
    assert "also an input" in tcpr_run(line.replace("audit.html", "big.txt")).refusal


def test_one_failing_student_gives_status_1_and_all_the_outputs(tcpr_run, pool):
    run = tcpr_run(
        f"{COLUMNS} --student far --budget 500 --alpha 0.2 --seed 4 --json --intervals each.parquet -o v.csv"
    )
    calibrator, audit = in_python(pool, seed=4, students=("close", "far"), alpha=0.2)
    assert (run.status, run.json["passed"], run.json["cheapest"]) == (1, False, "close")
    assert errors_of(run) == errors(audit)
    assert pd.read_csv("v.csv").verdict.tolist() == ["passed", "not good enough"]
    far = pd.read_parquet("each.parquet").query("student == 'far'")
    assert far.id.tolist() == pool.id[calibrator.unsampled].tolist()
    np.testing.assert_array_equal(far.lower, audit["far"].intervals.lower)


@pytest.mark.parametrize(("text", "ranks"), [("0.07", 168), ("7%", 168), ("100", 100)])
def test_a_tolerance_is_a_share_or_ranks(tcpr_run, pool, text, ranks):
    assert tcpr_run(f"{COLUMNS} --tolerance {text} --json").json["tolerance"] == ranks


@pytest.mark.parametrize(("max_depth", "status"), [(None, 1), (1500, 0)])
def test_the_head_of_the_list(tcpr_run, pool, max_depth, status):
    line = "audit pool.csv --teacher big --student far --tolerance 0.9 --budget 900 --top-k 200 --recall 0.8"
    head = {"top_k": 200, "recall": 0.8, "max_depth": max_depth}
    expected = in_python(pool, 900, tolerance=0.9, students=["far"], **head)[1]["far"]
    run = tcpr_run(f"{line} --json -o v.csv", *(["--max-depth", max_depth] if max_depth else []))
    assert run.status == status
    assert {name: run.json[name] for name in head} == head | {"max_depth": max_depth or 400}
    assert run.json["students"]["far"]["depth"] == pd.read_csv("v.csv").depth[0] == expected.depth


def test_a_column_may_have_an_equals_sign(tcpr_run, pool):
    pool.rename(columns={"close": "k=10"}).to_csv("pool.csv", index=False)
    run = tcpr_run("audit pool.csv --teacher big --student k=10 --student x=k=10 --student k=far --json")
    assert list(run.json["students"]) == ["k=10", "x", "k"]
    assert errors_of(run)[0] == errors_of(run)[1] != errors_of(run)[2]


@pytest.mark.parametrize("name", ["bm25 with top_k 100", "a relevant=2 y_is_rank=True"])
def test_a_student_s_name_prints_as_it_is(tcpr_run, pool, name):
    pool.rename(columns={"close": name}).to_csv("pool.csv", index=False)
    line = "audit pool.csv --teacher big --tolerance 0.1 --student"
    assert name in tcpr_run(line, name).err
    assert name in tcpr_run(line, name, "--student", name).refusal


def test_names_and_costs(tcpr_run, pool):
    line = "audit pool.csv --teacher big --student x=close --student y=a --cost x=2 --cost y=1 --json"
    assert tcpr_run(f"{line} --tolerance 0.1").json["cheapest"] == "y"


def test_a_sample_is_the_calibrator_s(tcpr_run, pool):
    table = tcpr_run("sample pool.csv --budget 500 --seed 2 --bare-formulas").table
    rows = in_python(pool, seed=2)[0].sampled
    assert list(table) == [*pool, "row", "teacher"]
    assert table.row.tolist() == (rows + 1).tolist()
    assert table.id.tolist() == pool.id[rows].tolist()


def test_a_sample_has_plain_numbers_and_ids_as_typed(tcpr_run, pool):
    pool["zip"] = "01067"
    pool.to_csv("pool.csv", index=False)
    clean = tcpr_run("sample pool.csv --budget 50").table
    pool.to_csv("pool.csv", index=False, sep=";", decimal=",")
    assert tcpr_run("sample pool.csv --budget 50").table.equals(clean)
    tcpr_run("sample pool.csv --budget 50 -o sample.parquet")
    sample = pd.read_parquet("sample.parquet")
    assert sample[list(pool)].values.tolist() == pool.iloc[sample.row - 1].values.tolist()


def test_round_trip_through_a_partly_blank_column(tcpr_run, pool, to_label):
    rows = to_label().row - 1
    pool.assign(big=pool.big[rows]).to_csv("pool.csv", index=False)
    for budget, flag in [(500, ""), (500, "--budget 500"), (400, "--budget 400")]:
        run = tcpr_run(f"{COLUMNS} --json {flag}")
        assert (errors_of(run), run.json["warnings"]) == (errors(in_python(pool, budget)[1]), [])
    assert "no score for 100 of the rows" in tcpr_run(f"{COLUMNS} --budget 600").refusal
    assert tcpr_run(f"{COLUMNS} --seed 1").warned == ["other_sample"]


@pytest.mark.parametrize("kept", [["id", "row", "big"], ["id", "big"], ["row", "a", "big"]])
def test_round_trip_through_the_filled_in_sample(tcpr_run, pool, to_label, kept):
    to_label()[kept].sort_values("big").to_csv("done.csv", index=False, sep=";", decimal=",")
    run = tcpr_run(f"{COLUMNS} --labels done.csv --json")
    assert (errors_of(run), run.json["warnings"]) == (errors(in_python(pool)[1]), [])


def test_round_trip_with_queries(tcpr_run, pool, to_label):
    sample = to_label("--budget 800 --qid q")
    assert set(sample.q.value_counts()) == {8}
    sample.to_csv("done.csv", index=False)
    run = tcpr_run(
        f"{COLUMNS} --labels done.csv --qid q --tolerance 0.3 --json --intervals each.csv --bare-formulas"
    )
    calibrator, audit = in_python(pool, 800, qid=pool.q, tolerance=0.3)
    assert (run.status, errors_of(run), run.json["warnings"]) == (0, errors(audit), [])
    assert pd.read_csv("each.csv").q.tolist() == pool.q[calibrator.unsampled].tolist()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda sample: sample.assign(big=sample.big.where(sample.index != 3)), "done.csv, line 5"),
        (lambda sample: sample[sample.big < 1], "would bias the sample"),
        (lambda sample: pd.concat([sample, sample[:1]]), "line 502, column 'row'"),
        (lambda sample: sample.assign(row=sample.row + 2400), "is not a row of pool.csv"),
        (lambda sample: sample[["big"]], "which rows"),
        (lambda sample: sample[["big"]].assign(id="x"), "matches 0 rows"),
    ],
)
def test_a_spoilt_sample_is_refused(tcpr_run, to_label, spoil, cause):
    spoil(to_label()).to_csv("done.csv", index=False)
    assert cause in tcpr_run(f"{COLUMNS} --labels done.csv").refusal


@pytest.mark.parametrize("without", [(), ("id",)])
def test_a_pool_that_was_reordered_since_is_refused(tcpr_run, to_label, without):
    to_label(without=without).to_csv("done.csv", index=False)
    pd.read_csv("pool.csv", dtype=str)[::-1].to_csv("pool.csv", index=False)
    assert "in the same order" in tcpr_run(f"{COLUMNS} --labels done.csv").refusal


def test_the_teacher_s_column_is_not_an_unnamed_student_s_feature(tcpr_run, pool):
    X = pool[["a", "b", "far"]].to_numpy()
    lgb.train({"verbose": -1, "num_threads": 1}, lgb.Dataset(X, pool.a), 3).save_model("small.txt")
    pool[["a", "b", "big"]].to_csv("pool.csv", index=False)
    assert "takes 3 features" in tcpr_run("audit pool.csv --teacher big --student small.txt").refusal


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{COLUMNS} --student clos", "no file 'clos'"),
        (f"{COLUMNS} --student close", "twice"),
        (f"{COLUMNS} --tolerance wide", "--tolerance"),
        (f"{COLUMNS} --tolerance 2.5", "tolerance must be"),
        (f"{COLUMNS} --cost close", "--cost"),
        (f"{COLUMNS} --cache c", "--cache"),
        (f"{COLUMNS} --verify 5", "--verify"),
        (f"{COLUMNS} --recall 0.8", "--top-k"),
        (f"{COLUMNS} --report x.csv -o x.csv", "also given to -o"),
        (f"{COLUMNS} --budget 2400", "must be below"),
        ("sample pool.csv --budget 0", "at least 1"),
        ("sample pool.csv -o pool.csv", "also an input"),
    ],
)
def test_bad_input_is_status_2(tcpr_run, pool, line, cause):
    assert cause in tcpr_run(line).refusal
