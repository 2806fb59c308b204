"""`tcpr depth`, and `tcpr queries` on runs, tables and saved calibrations."""

import gzip
from pathlib import Path

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

import tcpr_plugins as tcpr
from tests.messages import warns
from tests.queries.data import generate

TABLE = "--qid query --score cheap --truth"


def write(name, frame, column):
    fields = (
        "{0.query} 0 {0.doc} {0.grade}\n"
        if column == "grade"
        else f"{{0.query}} Q0 {{0.doc}} 1 {{0.{column}}} t\n"
    )
    Path(name).write_text("".join(map(fields.format, frame.itertuples())))


@pytest.fixture
def files(tcpr_run):
    """60 old queries and 10 new ones, as runs and as tables. The truth covers both."""
    scores, y, qid = generate(0, 70, (20, 40), graded=False)
    frame = pd.DataFrame(
        {"query": [f"q{code}" for code in qid], "doc": [f"{row:04}" for row in range(y.size)]}
    )
    frame = frame.assign(cheap=scores.round(6), big=y.round(6), grade=np.digitize(y, [0.5, 1.5]))
    old, new = frame[qid < 60], frame[qid >= 60]
    for name, part in {"old": old, "new": new}.items():
        write(f"{name}.run", part, "cheap")
        part.to_csv(f"{name}.csv", index=False)
    write("big.run", frame, "big")
    write("qrels.txt", frame, "grade")
    return old, new


def found_in(frame, truth="big", **options):
    return tcpr.RerankDepth.from_scores(frame.cheap, frame[truth], qid=frame["query"], **options)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("old.run --against big.run", {}),
        ("old.run --against big.run --k 3 --recall 0.8", {"k": 3, "recall": 0.8}),
        ("old.run --against qrels.txt --relevant 2", {"truth": "grade", "relevant": 2}),
        (f"old.csv {TABLE} big --confidence 0.9 --seed 4", {"confidence": 0.9, "seed": 4}),
    ],
)
def test_the_depth_is_what_python_finds(tcpr_run, files, line, options):
    expected = found_in(files[0], **options)
    run, summary = tcpr_run(f"depth {line}"), tcpr_run(f"depth {line} --json").json
    assert (run.status, run.out[: len(expected.guarantee)]) == (0, expected.guarantee)
    for name in ("depth", "k", "recall", "confidence", "relevant", "calibration_queries", "guarantee"):
        assert summary[name] == getattr(expected, name)


def test_what_the_files_lack_is_counted(tcpr_run, files):
    old = files[0]
    write("old.run", old.drop(old.big.nlargest(3).index), "cheap")
    run = tcpr_run("depth old.run --against big.run")
    assert "The lists miss 3 of the true top 10" in run.out
    assert "Queries found only in big.run (left out): 10. " in run.err
    assert "Documents found only in big.run (missed at every depth): 3. " in run.err
    summary = tcpr_run("depth old.run --against big.run --json").json
    assert (summary["missing_targets"], summary["differences"]["queries_only_in_truth"]) == (3, 10)


def test_too_few_queries_exit_with_1(tcpr_run, files):
    run = tcpr_run(f"depth new.csv {TABLE} big --recall 0.95 --save none.tcpr")
    assert (run.status, (run.out + run.err).count("You need 19 queries")) == (1, 1)
    kept = tcpr_run("queries --load none.tcpr --test old.run")
    assert (kept.status, len(kept.table)) == (1, len(files[0]))


def test_the_curve_as_a_table_and_a_picture(tcpr_run, files):
    assert tcpr_run(f"depth old.csv {TABLE} big -o curve.csv --plot curve.png").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("curve.csv"), found_in(files[0]).to_frame())
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("test", ["new.run --against big.run", f"new.csv --id doc {TABLE} big"])
def test_a_saved_depth_cuts_new_lists_into_a_run(tcpr_run, files, test):
    old, new = files
    expected = found_in(old)
    tcpr_run("depth old.run --against big.run --save depth.tcpr")
    summary = tcpr_run(f"queries --load depth.tcpr --test {test} --evaluate --json -o kept.run.gz").json
    kept = new[expected.keep(new.cheap, qid=new["query"])].sort_values(
        ["query", "cheap"], ascending=[True, False]
    )
    assert (
        tcpr.read_trec("kept.run.gz").to_numpy().tolist()
        == kept[["query", "doc", "cheap"]].to_numpy().tolist()
    )
    ranks = [int(line.split()[3]) for line in gzip.decompress(Path("kept.run.gz").read_bytes()).splitlines()]
    assert ranks == list(range(1, expected.depth + 1)) * 10
    assert summary["evaluation"]["recall"] == expected.evaluate(new.cheap, new.big, qid=new["query"]).recall


@pytest.mark.parametrize(
    ("name", "flags", "docno"),
    [("run", "--against qrels.txt", "docno"), ("csv", f"--id doc {TABLE} grade", "doc")],
)
def test_intervals_from_runs_and_tables_saved_and_loaded(tcpr_run, files, name, flags, docno):
    old, new = files
    calibrator = tcpr.QueryCalibrator.from_scores(
        old.cheap, old.grade, qid=old["query"], relevant=1, bands=(5,)
    )
    expected = calibrator.predict_from_scores(new.cheap, qid=new["query"])
    calibration = f"queries --calibration old.{name} {flags} --relevant 1 --bands 5"
    direct = tcpr_run(f"{calibration} --test new.{name}")
    table = direct.table.sort_values(docno)
    np.testing.assert_array_equal(table[["lower", "upper"]].T, [expected.lower, expected.upper])
    assert expected.guarantee in direct.err
    assert tcpr_run(f"{calibration} --save cal.tcpr")[:2] == (0, "")
    loaded = f"queries --load cal.tcpr --test new.{name} {flags}"
    assert tcpr_run(loaded).out == direct.out
    measured = tcpr_run(f"{loaded} --evaluate --json").json["evaluation"]
    assert measured["fcp"] == pytest.approx(expected.evaluate(new.grade).fcp)
    assert list(measured["by_label"]) == ["0", "1", "2"]
    assert len(tcpr_run(f"{loaded} --top-k 2").table) == (expected.lower <= 2).sum()
    assert "does not guarantee any recall" in tcpr_run(f"{loaded} -o kept.trec").err
    assert set(tcpr.read_trec("kept.trec").docno) == set(new.doc[expected.lower <= 10])


def test_calibration_queries_are_not_new(tcpr_run, files):
    assert (
        "60 of the queries in --test"
        in tcpr_run("queries --calibration old.run --against big.run --test old.run").err
    )
    assert "not_new_queries" in tcpr_run(f"queries --calibration old.csv --test old.csv {TABLE} big").warned


def test_a_model_scores_tables_and_svmlight_files(tcpr_run, files):
    old = files[0]
    booster = lgb.train({"verbose": -1, "num_threads": 1}, lgb.Dataset(old[["cheap"]], old.big), 10)
    booster.save_model("model.txt")
    codes = pd.factorize(old["query"])[0]
    dump_svmlight_file(old[["cheap"]], old.big, "old.txt", query_id=codes)
    expected = tcpr.rerank_depth(booster, old[["cheap"]], old.big, qid=codes).depth
    assert (
        tcpr_run("depth old.csv --model model.txt --qid query --truth big --json").json["depth"] == expected
    )
    assert tcpr_run("depth old.txt --model model.txt --json").json["depth"] == expected

    unjudged = np.arange(len(old)) % 3 == 0
    dump_svmlight_file(old[["cheap"]], old.grade.mask(unjudged, -1), "semi.txt", query_id=codes)
    line = "queries --model model.txt --calibration semi.txt --save cal.tcpr"
    assert "pass --blank-label -1" in tcpr_run(line).err
    assert "unjudged_rows" in tcpr_run(f"{line} --blank-label -1").warned
    judged = old[~unjudged]
    expected = tcpr.calibrate_queries(booster, judged[["cheap"]], judged.grade, qid=codes[~unjudged])
    assert tcpr.load("cal.tcpr").thresholds == expected.thresholds


def test_unjudged_rows_keep_their_places_in_a_depth(tcpr_run, files):
    old = files[0]
    unjudged = (np.arange(len(old)) % 2 == 0) | (old["query"] == "q0")
    old.assign(grade=old.grade.mask(unjudged, -1)).to_csv("semi.csv", index=False)
    summary = tcpr_run(f"depth semi.csv {TABLE} grade --relevant 1 --blank-label -1 --json").json
    expected = found_in(old.assign(grade=old.grade.mask(unjudged, 0)), "grade", relevant=1).depth
    assert summary["depth"] == expected > found_in(old[~unjudged], "grade", relevant=1).depth
    assert summary["warnings"][0].endswith("left out: 1.")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("depth old.run", "give --against"),
        ("depth qrels.txt --against old.run", "holds qrels"),
        ("depth old.csv --qid query --score cheap", "needs --truth"),
        ("depth old.csv --score cheap --truth big", "needs --qid"),
        ("depth old.csv --qid query --truth big", "either --score"),
        (f"depth old.csv {TABLE} big --against big.run", "--against is for TREC runs"),
        ("depth old.run --against big.run --blank-label -1", "--blank-label is for tables"),
        ("depth old.run --against big.run --recall 90", "recall must lie"),
        ("depth old.run --against big.run --save big.run", "also an input"),
        ("depth old.run --against big.run -o kept.run", "tcpr queries --load"),
        ("depth old.run --against big.run --plot curve.txt", "--plot"),
        ("depth old.run --against qrels.txt --metric nDCG@10", "Pass --reranked"),
        ("depth old.run --against qrels.txt --reranked big.run", "--metric nDCG@10"),
        ("depth old.run --against qrels.txt --reranked big.run --metric P@5 --k 3", "--k does not apply"),
        ("depth old.run --against qrels.txt --reranked big.run --metric P@5 --save big.run", "also an input"),
        ("depth old.run --against big.run --false-alarm 0.1", "--load"),
        ("depth old.run --against big.run --load depth.tcpr --false-alarm 5", "--false-alarm"),
        ("depth old.run --against big.run --load depth.tcpr --recall 0.8", "--recall was fixed"),
        ("depth old.run --against big.run --load depth.tcpr --save new.tcpr", "--save"),
        ("depth old.run --against big.run --load result.tcpr", "holds a RankIntervals"),
        ("depth - --against -", "Only one file"),
        ("queries --test new.run", "either --calibration"),
        ("queries --calibration old.run --against big.run", "Give --test"),
        ("queries --calibration old.run --against big.run --test new.run -o new.run", "also an input"),
        (f"queries --calibration old.csv --test new.csv {TABLE} big -o kept.run", "--id"),
        ("queries --load depth.tcpr --test new.run --alpha 0.2", "were fixed"),
        ("queries --load depth.tcpr --test new.run --top-k 3", "Leave out --top-k"),
        ("queries --load depth.tcpr --test new.run --evaluate", "give --against"),
        ("queries --load result.tcpr --test new.run", "holds a RankIntervals"),
        ("queries --load old.run --test new.run", "not a saved tcpr result"),
    ],
)
def test_refusals(tcpr_run, files, line, message):
    found_in(files[0]).save("depth.tcpr")
    tcpr.from_scores(range(50), range(50), [10.5, 30.5]).save("result.tcpr")
    before = set(Path().iterdir())
    assert message in tcpr_run(line).refusal
    assert set(Path().iterdir()) == before


def test_the_real_runs(tcpr_run, data_folder):
    for model in ("base", "3b"):
        years = sorted((data_folder / "trec_dl").glob(f"*-{model}.run.gz"))
        Path(f"{model}.gz").write_bytes(b"".join(path.read_bytes() for path in years))
    run = tcpr_run("depth base.gz --against 3b.gz --k 10 --recall 0.9")
    assert (run.status, run.err) == (0, "")
    assert run.out.startswith("Rerank the first 24 items of each new query")


def test_the_frame_of_read_trec_serves_as_a_table(tcpr_run, files):
    write("short.run", files[0].drop(files[0]["big"].idxmax()), "cheap")
    with warns("files_differ", documents_only_in_truth=1):
        tcpr.read_trec("short.run", "big.run").to_csv("old.csv", index=False)
    tcpr.read_trec("new.run").to_csv("new.csv", index=False)
    from_table = tcpr_run("depth old.csv --qid qid --score score --truth label --save depth.tcpr")
    assert from_table.out == tcpr_run("depth short.run --against big.run").out
    assert "The lists miss 1 of" in from_table.out
    tcpr_run("queries --load depth.tcpr --test new.csv --qid qid --score score -o table.run")
    tcpr_run("queries --load depth.tcpr --test new.run -o kept.run")
    assert Path("table.run").read_text() == Path("kept.run").read_text()


def test_a_depth_for_a_metric_from_runs_and_from_a_table(tcpr_run, files):
    old = files[0]
    old["tied"] = (old.big + np.random.default_rng(0).normal(size=len(old))).round()
    old["cheap"] = old.cheap.round()
    old.to_csv("old.csv", index=False)
    for name, column in {"old.run": "cheap", "tied.run": "tied"}.items():
        write(name, old, column)
    options = {"metric": "RR@3", "relevant": 2, "max_loss": 0.1, "reranker": old.tied, "docno": old.doc}
    expected = found_in(old, "grade", **options)
    goal = "--metric RR@3 --relevant 2 --max-loss 0.1 -o curve.csv --plot curve.svg --save depth.tcpr"
    runs = "old.run --against qrels.txt --reranked tied.run"
    for source in (f"old.csv --id doc {TABLE} grade --reranked tied", runs):
        run = tcpr_run(f"depth {source} {goal}")
        assert (run.status, run.out[: len(expected.guarantee)]) == (0, expected.guarantee)
        pd.testing.assert_frame_equal(pd.read_csv("curve.csv"), expected.to_frame())
    measured = tcpr_run(f"depth {runs} --load depth.tcpr --json").json["evaluation"]
    assert measured["value"] == pytest.approx(expected.to_frame().set_index("depth")["RR@3"][expected.depth])

    few = tcpr_run(f"depth {runs} --metric nDCG@10 --json")
    assert (few.status, few.json["depth"], few.json["max_loss"]) == (1, None, 0.02)
    assert few.json["estimated_depth"] >= 10
    assert few.json["queries_needed"] > 117


@pytest.mark.parametrize("log", ["log.run --against big.run", f"log.csv {TABLE} big"])
def test_a_log_raises_the_alarm_in_its_own_order(tcpr_run, files, log):
    old = files[0]
    found = found_in(old, confidence=0.9)
    found.save("depth.tcpr")
    calm = tcpr_run("depth old.run --against big.run --load depth.tcpr --confidence 0.9")
    assert (calm.status, calm.out.count("No alarm")) == (0, 1)

    rows = old.assign(cheap=-old.cheap)[::-1]
    write("log.run", rows, "cheap")
    rows.to_csv("log.csv", index=False)
    expected = found.evaluate(rows.cheap, rows.big, qid=rows["query"], false_alarm=0.001)
    run = tcpr_run(f"depth {log} --load depth.tcpr --false-alarm 0.001 --json -o each.csv")
    assert (run.status, run.json["alarm"], run.json["alarm_at"]) == (1, True, expected.alarm_at)
    assert int(expected.alarm_at[1:]) > 45
    pd.testing.assert_frame_equal(pd.read_csv("each.csv"), expected.to_frame())


def test_a_serving_log_is_refused(tcpr_run, files):
    old = files[0]
    found = found_in(old)
    found.save("depth.tcpr")
    write("served.run", old[found.keep(old.cheap, qid=old["query"])], "big")
    assert "serving log" in tcpr_run("depth old.run --against served.run --load depth.tcpr").refusal


@pytest.mark.parametrize("sign", [1, -1])
def test_unjudged_rows_never_fill_the_top_k(tcpr_run, files, sign):
    old = files[0]
    judged = old.groupby("query").big.rank(ascending=False) <= 3
    old.assign(big=sign * old.big.where(judged)).to_csv("semi.csv", index=False)
    summary = tcpr_run(f"depth semi.csv {TABLE} big --json --recall 0.98 {'--y-is-rank' * (sign < 0)}").json
    assert summary["depth"] == found_in(old, k=3, recall=0.98).depth > 10
    assert "true top 10 of the judged items" in summary["guarantee"]
