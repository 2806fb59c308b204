import dataclasses
import gzip
import io
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.io.tables.write import write_table

BASIC = "intervals pool.csv --score score --truth truth"


def in_python(pool, **options):
    known, new = pool[pool.truth.notna()], pool[pool.truth.isna()]
    if "qid" in pool:
        options |= {"qid_cal": known.qid, "qid_test": new.qid}
    return tcpr.from_scores(known.score, known.truth, new.score, **options)


def assert_same(table, result):
    np.testing.assert_array_equal(table[["lower", "upper"]].T, [result.lower, result.upper])


def test_the_table_goes_to_stdout_and_messages_to_stderr(tcpr_run, pool):
    run = tcpr_run(BASIC)
    new = pool[pool.truth.isna()]
    assert list(run.table) == ["id", "row", "score", "predicted_rank", "lower", "upper"]
    assert run.table.id.tolist() == new.id.tolist()
    assert run.table.row.tolist() == (new.index + 1).tolist()
    assert run.table.score.tolist() == new.score.tolist()
    assert_same(run.table, in_python(pool))
    assert in_python(pool).guarantee in run.err


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--alpha 0.2 --confidence 0.8 --delta 0.05", {"alpha": 0.2, "confidence": 0.8, "delta": 0.05}),
        ("--method paper --conformity VA", {"method": "paper", "score": "value"}),
        ("--envelope linear --simulations 500", {"envelope": "linear", "simulations": 500}),
        ("--ties random --seed 3 --bands 0.2,0.5", {"ties": "random", "seed": 3, "bands": (0.2, 0.5)}),
        ("--bands 100,300", {"bands": (100, 300)}),
        ("--bands auto", {"bands": "auto"}),
        ("--y-is-rank", {"y_is_rank": True}),
    ],
)
def test_flags_are_the_python_options(tcpr_run, pool, flags, options):
    pool["truth"] = pool.truth.rank(ascending=False) if "y_is_rank" in options else pool.truth.round()
    pool.to_csv("pool.csv", index=False)
    summary = tcpr_run(f"{BASIC} {flags} --json -o out.csv").json
    assert_same(pd.read_csv("out.csv"), in_python(pool, **options))
    assert all(np.array_equal(summary["options"][name], value) for name, value in options.items())


@pytest.mark.parametrize("command", ["intervals", "audit"])
def test_every_option_has_a_flag(tcpr_run, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    shown = tcpr_run(f"{command} --help").out
    for field in dataclasses.fields(tcpr.Options):
        assert f"--{'conformity' if field.name == 'score' else field.name.replace('_', '-')} " in shown


def test_partly_judged_queries(tcpr_run, pool):
    pool["qid"] = np.where(pool.index % 2, "007", "7")
    pool.to_csv("pool.csv", index=False)
    run = tcpr_run(f"{BASIC} --qid qid")
    assert_same(run.table, in_python(pool))
    assert run.table.upper.max() == 300
    assert ",007," in run.out


def test_shortlist_and_ranks_among_the_new_items(tcpr_run, pool):
    table, result = tcpr_run(f"{BASIC} --shortlist 100 --recall 0.8 --among-test").table, in_python(pool)
    np.testing.assert_array_equal(np.flatnonzero(table.shortlist), result.shortlist(100, 0.8))
    assert 0 < table.shortlist.sum() < 100
    np.testing.assert_array_equal(table[["lower_among_test", "upper_among_test"]].T, result.among_test())


def test_the_shortlists_promise_is_not_rounded_up(tcpr_run, pool):
    assert "at least 79.99999% of" in tcpr_run(f"{BASIC} --shortlist 100 --recall 0.7999999").err


def test_a_german_excel_export_gives_the_clean_result(tcpr_run, pool):
    clean = tcpr_run(f"{BASIC} --id id").out
    text = pool.rename(columns=lambda name: f"{name.upper()} ").to_csv(
        sep=";", decimal=",", na_rep="NA", index=False
    )
    Path("pool.csv").write_bytes(
        gzip.compress(f"Übersicht\n\n{text}\n;;\n".replace("\n", "\r\n").encode("cp1252"))
    )
    assert tcpr_run(f"{BASIC} --id id").out == clean


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_other_formats_in_and_out(tcpr_run, pool, suffix):
    pool.loc[pool.truth.isna().idxmax(), "id"] = "=1+1"
    if suffix == "parquet":
        pool.to_parquet("pool.parquet")
    else:
        write_table(pa.Table.from_pandas(pool), Path("pool.xlsx"))
    run = tcpr_run(f"intervals pool.{suffix} --score score --truth truth -o out.{suffix}")
    assert (run.status, run.out) == (0, "")
    table = (
        pd.read_parquet("out.parquet")
        if suffix == "parquet"
        else pd.read_excel("out.xlsx", dtype={"id": str})
    )
    assert_same(table, in_python(pool))
    assert table.id.tolist() == pool.id[pool.truth.isna()].tolist()


def test_standard_input(tcpr_run, pool, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("pool.csv").read_bytes())))
    assert tcpr_run(BASIC.replace("pool.csv", "-") + " -o -").out == tcpr_run(BASIC).out


def test_a_kept_column_never_hides_a_result(tcpr_run, pool):
    pool.rename(columns={"c": "lower"}).to_csv("pool.csv", index=False)
    table = tcpr_run(f"{BASIC} --keep lower").table
    assert table.input_lower.tolist() == pool.c[pool.truth.isna()].tolist()
    assert_same(table, in_python(pool))


def test_warnings_are_plain_lines_in_the_command_line_s_words(tcpr_run, pool):
    pool.assign(truth=-pool.truth).to_csv("pool.csv", index=False)
    run = tcpr_run(f"{BASIC} --json")
    (warning,) = run.json["warnings"]
    assert "--y-is-rank" in warning
    assert f"Warning: {warning}\n" in run.err
    assert ".py" not in run.err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("intervals pool.csv --truth truth", "either --score"),
        (f"{BASIC} --model m.txt", "either --score"),
        ("intervals none.csv --score score --truth truth", "Cannot read none.csv"),
        ("intervals . --score score --truth truth", "Cannot read '.'"),
        ("intervals pool.csv --model none.txt --truth truth", "no file 'none.txt'"),
        ("intervals pool.csv --model pool.csv --truth truth", "no plugin reads"),
        ("intervals pool.csv --score scor --truth truth", "Did you mean 'score'"),
        ("intervals pool.csv --score truth --truth truth", "both name"),
        ("intervals pool.csv --score truth --truth a", "no new items"),
        (f"{BASIC} --alpha 10", "pass 0.1"),
        (f"{BASIC} --bands top", "--bands"),
        (f"{BASIC} --conformity best", "'best'"),
        (f"{BASIC} --recall 0.9", "--shortlist"),
        (f"{BASIC} --iterations 3", "for --model"),
        (f"{BASIC} --separator ::", "--separator"),
        (f"{BASIC} --encoding klingon", "--encoding"),
        (f"{BASIC} -o out.json", "which format"),
        (f"{BASIC} -o nowhere/out.csv", "does not exist"),
        (f"{BASIC} -o - --json", "both write"),
    ],
)
def test_bad_input_is_one_message(tcpr_run, pool, line, cause):
    assert cause in tcpr_run(line).refusal
    assert os.listdir() == ["pool.csv"]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(tcpr_run, pool, link):
    before = Path("pool.csv").read_bytes()
    if link:
        link("pool.csv", "other.csv")
    assert (
        "also an input"
        in tcpr_run(f"{BASIC} -o", "other.csv" if link else Path("pool.csv").resolve()).refusal
    )
    assert Path("pool.csv").read_bytes() == before
