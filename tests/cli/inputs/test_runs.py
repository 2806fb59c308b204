"""Runs in every form, and their flags, in the commands that take them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr

DEPTH = "depth cheap --against big --k 3"
FORMS = {
    "trec": lambda rows: rows.assign(q0="Q0", tag="t")[["qid", "q0", "docno", "rank", "score", "tag"]],
    "colbert": lambda rows: rows[["qid", "docno", "rank", "score"]],
    "marco": lambda rows: rows[["qid", "docno", "rank"]],
}


def write(name, rows, form="trec"):
    if form == "json":
        nested = {
            qid: dict(zip(part.docno, part.score, strict=True))
            for qid, part in rows.groupby("qid", sort=False)
        }
        Path(name).write_text(json.dumps(nested))
    elif form == "csv":
        rows.to_csv(name, index=False)
    else:
        FORMS[form](rows).to_csv(name, sep="\t", header=False, index=False)


@pytest.fixture
def runs(tcpr_run):
    """40 queries of 20 documents, in the files cheap and big."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"qid": np.repeat(np.arange(40), 20), "docno": np.arange(800) + 100}).astype(str)
    scores, runs = rng.normal(size=800), []
    for name, noise in (("cheap", 0), ("big", 0.5)):
        run = rows.assign(score=scores + noise * rng.normal(size=800))
        runs.append(
            run.iloc[np.lexsort((-run.score, run.qid.astype(int)))].assign(rank=np.arange(800) % 20 + 1)
        )
        write(name, runs[-1])
    return runs


def kept(tcpr_run, flags=""):
    run = tcpr_run(f"queries --load depth.tcpr --test cheap -o kept.run {flags}")
    assert run.status == 0, run.err
    return tcpr.read_trec("kept.run")[["qid", "docno"]].to_numpy().tolist(), run.warned


@pytest.mark.parametrize("form", ["colbert", "marco", "json", "csv"])
def test_every_form_gives_the_same_answers(tcpr_run, runs, form):
    intervals = "queries --calibration cheap --against big --test cheap"
    expected = (
        tcpr_run(f"{DEPTH} --save depth.tcpr").out,
        kept(tcpr_run),
        tcpr_run(intervals).table.upper.tolist(),
    )
    write("cheap", runs[0], form)
    write("big", runs[1], form)
    assert (tcpr_run(DEPTH).out, kept(tcpr_run), tcpr_run(intervals).table.upper.tolist()) == expected
    assert list(dict(expected[1][0])) == list(map(str, range(40)))


def test_distances_are_never_cut_in_silence(tcpr_run, runs):
    depth, (rows, _) = tcpr_run(f"{DEPTH} --save depth.tcpr").out, kept(tcpr_run)
    for name, run in zip(("cheap", "big"), runs, strict=True):
        write(name, run.assign(score=9 - run.score))
    assert kept(tcpr_run)[1] == ["reversed_scores"]
    assert "--lower-is-better against" in tcpr_run(DEPTH).err
    assert kept(tcpr_run, "--lower-is-better run") == (rows, [])
    assert tcpr_run(f"{DEPTH} --lower-is-better run,against")[1:3] == (depth, "")


def test_self_repeats_and_empty_queries(tcpr_run, runs):
    depth, cheap = tcpr_run(DEPTH).out, runs[0]
    own = cheap.drop_duplicates("qid").assign(docno=lambda rows: rows.qid, score=9, rank=0)
    write("cheap", pd.concat([own, cheap, cheap[:1].assign(score=-9, rank=21)]))
    assert "--repeats best" in tcpr_run(DEPTH).refusal
    assert "retrieves_itself" in tcpr_run(f"{DEPTH} --repeats best").warned
    assert "retrieves_itself" not in tcpr_run(f"{DEPTH} --repeats best --keep-self").warned
    assert tcpr_run(f"{DEPTH} --repeats best --drop-self")[1:3] == (depth, "")
    write("cheap", cheap[20:])
    assert tcpr_run(f"{DEPTH} --json").json["missing_targets"] == 0
    assert tcpr_run(f"{DEPTH} --json --empty-queries miss").json["missing_targets"] == 3
    line = "queries --calibration cheap --against big --save cal.tcpr --empty-queries miss"
    assert "idle_option" in tcpr_run(line).warned


def test_the_error_names_the_flag_that_settles_a_layout(tcpr_run, runs):
    depth = tcpr_run(DEPTH).out
    write("big", runs[1].assign(rank=21 - runs[1]["rank"]), "marco")
    assert "--layout against=scores" in tcpr_run(DEPTH).refusal
    assert tcpr_run(f"{DEPTH} --layout against=scores").out == depth
    assert "against=qrels" in tcpr_run(f"{DEPTH} --layout scores").refusal


@pytest.mark.parametrize(
    "flags", ["--separator ,", "--decimal comma", "--sheet a", "--lower-is-better reranked"]
)
def test_a_flag_that_cannot_apply_gets_a_warning(tcpr_run, runs, flags):
    run = tcpr_run(f"{DEPTH} {flags}")
    assert (run.out, set(run.warned)) == (tcpr_run(DEPTH).out, {"idle_option"})
    assert flags.split()[0] in run.err


def test_a_flag_for_runs_is_refused_for_tables(tcpr_run):
    assert "--drop-self" in tcpr_run("depth a.csv --qid q --score s --truth t --drop-self").refusal


@pytest.mark.parametrize("form", ["trec", "marco"])
def test_y_is_rank_never_makes_what_the_truth_lacks_the_best(tcpr_run, runs, form):
    head = runs[1][runs[1]["rank"] <= 12]
    write("big", head)
    depth = tcpr_run(f"{DEPTH} --json").json["depth"]
    write("big", head.assign(score=head["rank"]), form)
    run = tcpr_run(f"{DEPTH} --json --y-is-rank --save depth.tcpr")
    assert (run.json["depth"], "y_is_rank_for_run" in run.warned) == (depth, form == "trec")
    evaluated = tcpr_run("queries --load depth.tcpr --test cheap --against big --evaluate --json")
    assert evaluated.json["evaluation"]["recall"] >= 0.9


CHECKS = [
    "depth cheap --against big --json --load",
    "queries --test cheap --against big --evaluate --json --load",
]


@pytest.fixture
def ranked(tcpr_run, runs):
    """The command that saves a depth from a table whose labels are ranks."""
    cheap, big = runs
    cheap.drop(columns="rank").merge(big[["qid", "docno", "rank"]]).to_csv("ranks.csv", index=False)
    return "depth ranks.csv --qid qid --score score --truth rank --y-is-rank --save ranks.tcpr"


@pytest.mark.parametrize("check", CHECKS)
def test_a_depth_saved_on_ranks_reads_a_run_the_right_way_round(tcpr_run, runs, ranked, check):
    assert tcpr_run(f"{ranked} --k 3").status == tcpr_run(f"{DEPTH} --save scores.tcpr").status == 0
    expected, big = tcpr_run(f"{check} scores.tcpr").json["evaluation"]["recall"], runs[1]
    distances = big.assign(score=-big.score)
    for rows, form, flags, warned in [
        (big, "trec", "", []),
        (big, "marco", "", []),
        (big, "json", "", ["saved_on_ranks"]),
        (big, "json", "--layout against=scores", []),
        (distances, "json", "--lower-is-better against", []),
        (distances, "trec", "", []),
    ]:
        write("big", rows, form)
        run = tcpr_run(f"{check} ranks.tcpr {flags}")
        assert (run.status, run.json["evaluation"]["recall"], run.warned) == (0, expected, warned), form


@pytest.mark.parametrize("check", CHECKS)
def test_a_depth_saved_on_ranks_refuses_labels_that_it_would_misread(tcpr_run, runs, ranked, check):
    tcpr_run(f"{ranked} --relevant 3")
    assert "--layout against=ranks" in tcpr_run(f"{check} ranks.tcpr").refusal
    assert tcpr_run(f"{check} ranks.tcpr --layout against=ranks").json["evaluation"]["recall"] >= 0.9
    tcpr_run(f"{ranked} --k 3")
    write("big", runs[1][["qid", "docno"]].assign(label=(runs[1].score > 1).astype(int)), "csv")
    assert "holds qrels" in tcpr_run(f"{check} ranks.tcpr").refusal
    table = check.replace("cheap --against big", "ranks.csv --qid qid --score score --truth rank")
    assert "calibrated on ranks" in tcpr_run(f"{table} ranks.tcpr --label-order Bad,Good").refusal


def test_a_rerankers_scores_are_a_run_or_a_column(tcpr_run, runs):
    cheap, big = runs
    graded = big.assign(label=(big.score > 1).astype(int))
    graded.drop(columns=["score", "rank"]).to_csv("qrels", index=False)
    write("big", big.assign(score=-big.score), "json")
    tcpr.read_trec(cheap, "qrels", reranked=big).to_csv("all.csv", index=False)
    goal = "--metric nDCG@3 --max-loss 0.2"
    files = tcpr_run(f"depth cheap --against qrels --reranked big --lower-is-better reranked {goal}")
    table = tcpr_run(f"depth all.csv --qid qid --score score --truth label --reranked reranker {goal}")
    assert (files.status, files.out) == (0, table.out)
    assert (
        "also an input" in tcpr_run(f"depth cheap --against qrels --reranked big {goal} --save big").refusal
    )
