import lightgbm as lgb
import pandas as pd
import pytest

import tcpr_plugins as tcpr

COLUMNS = "select pool.csv --teacher score --student a"


def test_the_table_and_the_summary_are_those_of_the_python_call(tcpr_run, pool):
    found = tcpr.select(pool["score"], pool["a"], at_least=0.5, seed=3, recall=0.8, progress=False)
    run = tcpr_run(f"{COLUMNS} --at-least 0.5 --seed 3 --recall 0.8 -o found.csv --save found.tcpr --json")
    table = pd.read_csv("found.csv", dtype={"id": str})
    assert (run.status, run.json["command"], run.json["at_least"]) == (0, "select", 0.5)
    assert table["id"].tolist() == pool["id"][found.rows].tolist() != []
    assert run.json["rows"] == tcpr.load("found.tcpr").rows.tolist() == found.rows.tolist()
    assert run.err.index("the search will take") < run.err.index(found.guarantee)


def test_a_budget_that_runs_out_exits_with_1_and_a_rerun_goes_on(tcpr_run, pool):
    lgb.train({"verbose": -1}, lgb.Dataset(pool[["a", "c"]], pool["a"] + pool["c"]), 20).save_model("big.txt")
    line = "select pool.csv --teacher big.txt --student a --at-least 1"
    whole, short = tcpr_run(f"{line} --json").json, tcpr_run(f"{line} --budget 50 --cache big.cache")
    assert (short.status, short.table["score"].min() >= 1) == (1, True)
    rest = tcpr_run(f"{line} --cache big.cache --json").json
    assert (rest["rows"], rest["paid"]) == (whole["rows"], whole["calls"] - 50)


@pytest.mark.parametrize("name", ["found.csv", "found.parquet"])
def test_no_passing_row_gives_an_empty_table(tcpr_run, pool, name):
    run = tcpr_run(f"{COLUMNS} --at-least 99 --keep c -o {name}")
    table = pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)
    assert (run.status, len(table), {"id", "row", "c", "score"} <= set(table)) == (0, 0, True)
    assert "Check that --at-least is on the teacher's scale" in run.err


def test_the_lowest_passing_score_may_be_a_word(tcpr_run, pool):
    pool.assign(verdict=(pool["a"] > 0.5).map({True: "Yes", False: "No"})).to_csv("judged.csv")
    line = "select judged.csv --teacher verdict --student a --label-order no,yes --at-least"
    assert set(tcpr_run(f"{line} yes").table["id"]) == set(pool["id"][pool["a"] > 0.5])
    assert "one of --label-order" in tcpr_run(f"{line} 1").refusal


@pytest.mark.parametrize("score", ["high", "nan", "inf"])
def test_a_score_that_is_no_number_is_refused(tcpr_run, pool, score):
    assert "--at-least must be a finite number" in tcpr_run(f"{COLUMNS} --at-least {score}").refusal
