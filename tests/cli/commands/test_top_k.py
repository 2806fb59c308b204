import lightgbm as lgb
import pandas as pd
import pytest

import tcpr_plugins as tcpr

FEATURES = ["a", "b b", "c"]
MODELS = "top-k pool.csv --teacher big.txt --student small.txt --k 100"


@pytest.fixture
def boosters(pool):
    rows = lgb.Dataset(pool[FEATURES], pool["score"] + pool["c"], free_raw_data=False)
    trained = [lgb.train({"verbose": -1}, rows, rounds) for rounds in (40, 2)]
    for booster, name in zip(trained, ("big.txt", "small.txt"), strict=True):
        booster.save_model(name)
    return trained


def test_the_table_and_the_summary_are_those_of_the_python_call(tcpr_run, pool, boosters):
    best = tcpr.top_k(*boosters, pool[FEATURES], 100, seed=3, recall=0.8, progress=False)
    run = tcpr_run(f"{MODELS} --seed 3 --recall 0.8 -o top.csv --keep c --save best.tcpr --json")
    table = pd.read_csv("top.csv", dtype={"id": str})
    assert run.status == 0
    assert table["id"].tolist() == pool["id"][best.rows].tolist()
    assert table["row"].tolist() == (best.rows + 1).tolist()
    assert table["score"].tolist() == pytest.approx(best.scores)
    assert table["c"].tolist() == pytest.approx(pool["c"][best.rows].tolist())
    assert best.to_dict().items() <= run.json.items()
    assert tcpr.load("best.tcpr").rows.tolist() == best.rows.tolist()
    assert run.err.index(f"at least {best.least_calls} teacher calls") < run.err.index(best.guarantee)


def test_a_budget_that_runs_out_exits_with_1_and_a_rerun_goes_on(tcpr_run, boosters):
    whole = tcpr_run(f"{MODELS} --json").json
    least = whole["least_calls"]
    assert f"at least {least}" in tcpr_run(f"{MODELS} --budget {least - 1}").refusal
    short = tcpr_run(f"{MODELS} --budget {least} --cache big.cache")
    assert (short.status, len(short.table)) == (1, 100)
    assert "Not certified" in short.err
    rest = tcpr_run(f"{MODELS} --cache big.cache --verify 2 --json").json
    assert (rest["rows"], rest["paid"], rest["warnings"]) == (whole["rows"], whole["calls"] - least + 2, [])


def test_an_audits_cache_serves(tcpr_run, boosters):
    tcpr_run("audit pool.csv --teacher big.txt --student small.txt --budget 100 --cache big.cache")
    found = tcpr_run(f"{MODELS} --cache big.cache --json").json
    assert found["paid"] == found["calls"] - 100


@pytest.mark.parametrize("job", ["top-k -k 100", "select --at-least 2", "audit --budget 300 --tolerance 0.5"])
def test_a_cache_is_adopted_only_if_the_scores_are_the_teachers(tcpr_run, boosters, job):
    line = f"{job} pool.csv --student small.txt --cache big.cache --json --teacher"
    assert tcpr_run(f"{line} big.txt").status == 0
    # The same scores under another fingerprint, as after an upgrade of the library.
    moved = "big.txt --model-option output=prediction"
    assert "--verify 50 and --adopt-cache" in tcpr_run(f"{line} {moved}").refusal
    assert "--verify 50" in tcpr_run(f"{line} {moved} --adopt-cache").refusal
    assert tcpr_run(f"{line} big.txt --iterations 2 --verify 50 --adopt-cache").refusal
    assert tcpr_run(f"{line} big.txt").status == 0
    adopted = tcpr_run(f"{line} {moved} --verify 50 --adopt-cache")
    assert (adopted.status, adopted.warned) == (0, [])
    later = tcpr_run(f"{line} {moved}")
    assert (later.status, later.warned) == (0, [])
    if not job.startswith("audit"):
        assert (adopted.json["paid"], later.json["paid"]) == (50, 0)


def test_columns_serve_as_either_model(tcpr_run, pool, boosters):
    table = tcpr_run("top-k pool.csv --teacher score --student a -k 5 --recall 1").table
    assert table["id"].tolist() == pool.nlargest(5, "score")["id"].tolist()
    assert tcpr_run("top-k pool.csv --teacher big.txt --student a -k 50").status == 0
    assert tcpr_run("top-k pool.csv --teacher score --student small.txt -k 50").status == 0


def test_a_teachers_column_may_hold_words(tcpr_run, pool):
    pool.assign(grade=pd.cut(pool["a"], [-9, 0, 2, 9], labels=["Bad", "Fair", "Good"])).to_csv("graded.csv")
    run = tcpr_run("top-k graded.csv --teacher grade --student a -k 20 --label-order Bad,Fair,Good")
    assert run.table["id"].tolist() == pool.nlargest(20, "a")["id"].tolist()


def test_a_top_grade_may_be_a_number_or_a_word_and_is_suggested_as_a_flag(tcpr_run, pool):
    grades = pd.cut(pool["a"], [-9, 0, 1, 9], labels=["Bad", "Fair", "Good"])
    pool.assign(word=grades, grade=grades.cat.codes).to_csv("graded.csv")
    line = "top-k graded.csv --student a -k 20 --json --teacher"
    assert "pass --max-score 2." in tcpr_run(f"{line} grade").json["notes"][0]
    for flags in ("grade --max-score 2", "word --max-score good --label-order Bad,Fair,Good"):
        found = tcpr_run(f"{line} {flags}").json
        assert (found["calls"], found["certain"], found["max_score"]) == (20, 20, 2)
    assert "above --max-score 1" in tcpr_run(f"{line} grade --max-score 1").refusal


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--teacher score --student a --k 601", "more than the pool's 600 rows"),
        ("--teacher score --student a --cache c", "teacher is a column"),
        ("--teacher score --student a --recall 90", "pass 0.9"),
        ("--teacher score --student a -o pool.csv", "overwritten"),
        ("--teacher nothing --student a", "there is no file 'nothing'"),
        ("--teacher truth --student a", "truth"),
    ],
)
def test_bad_input_exits_with_2(tcpr_run, pool, flags, message):
    assert message in tcpr_run(f"top-k pool.csv {flags}").refusal


def test_a_teacher_s_column_needs_every_row_judged(tcpr_run, pool):
    pool.assign(truth=pool["truth"].fillna(-9)).to_csv("coded.csv", index=False)
    run = tcpr_run("top-k coded.csv --teacher truth --student score --k 50 --blank-label -9")
    assert "counts as not judged. Give the row a label" in run.refusal
