"""What holds for every command that reads a table."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

COMMANDS = {
    "intervals": "intervals {} --score score --truth some",
    "sample": "sample {} --budget 50",
    "audit": "audit {} --teacher truth --student score --budget 100",
    "top-k": "top-k {} --teacher truth --student score --k 50",
    "depth": "depth {} --qid query --score score --truth truth --k 1",
    "queries": "queries --calibration {0} --test {0} --qid query --score score --truth truth",
}


@pytest.fixture(params=COMMANDS)
def line(request):
    return COMMANDS[request.param].format


@pytest.fixture
def pool(tcpr_run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": [f"d{n}" for n in range(200)], "query": np.arange(200) // 5})
    frame["score"] = rng.normal(size=200).round(4)
    frame["truth"] = np.digitize(frame.score + rng.normal(0, 0.3, 200), [-0.5, 0.5])
    frame["some"] = frame.truth.astype("Int64").where(frame.index % 2 == 0)
    frame.to_csv("pool.csv", index=False)
    return frame


def test_a_folder_of_parts_gives_the_file_s_result_and_is_never_written_to(tcpr_run, pool, line):
    Path("parts").mkdir()
    pool[:120].to_json("parts/0.json.gz", orient="records", lines=True)
    pool[120:].to_json("parts/1.json", orient="records", lines=True)
    whole, parts = tcpr_run(line("pool.csv")), tcpr_run(line("parts"))
    assert whole.status in (0, 1)
    assert (parts.status, parts.out.replace('"', "")) == (whole.status, whole.out)
    assert "outside that folder" in tcpr_run(f"{line('parts')} -o parts/out.csv").refusal
    assert "also an input" in tcpr_run(f"{line('pool.csv')} -o pool.csv").refusal


def test_the_limit_on_size_is_a_flag(tcpr_run, pool, line):
    Path("pool.gz").write_bytes(gzip.compress(Path("pool.csv").read_bytes()))
    assert "limit of 1 KB" in tcpr_run(f"{line('pool.gz')} --max-size 1kB").refusal


def test_a_repeated_id_and_a_footer_are_remarked(tcpr_run, pool, line):
    pool.assign(id=pool.id.replace("d1", "d0")).to_csv("twice.csv", index=False)
    assert "'d0' in line 2 and line 3" in tcpr_run(line("twice.csv")).err
    Path("summed.csv").write_text(f"{pool.to_csv(index=False)}Average,,{pool.score.mean():.3f},1,\n")
    assert "row of totals" in tcpr_run(line("summed.csv")).refusal


def test_control_characters_never_reach_the_terminal(tcpr_run, pool, line):
    hostile = "\x1b]0;title\x07\x9b2J\u202e"
    pool.rename(columns={"score": f"score{hostile}"}).to_csv("odd.csv", index=False)
    run = tcpr_run(line("odd.csv"))
    assert r"\x1b]0;title\x07" in run.out + run.err
    assert (run.out + run.err).replace("\n", "").isprintable()


def test_nor_in_a_report_that_names_a_column(tcpr_run, pool):
    pool.rename(columns={"score": "s\x1b]0;title\x07"}).to_csv("odd.csv", index=False)
    run = tcpr_run("audit odd.csv --teacher truth --budget 100 --json --student s\x1b]0;title\x07")
    assert run.status in (0, 1)
    assert (run.out + run.err).replace("\n", "").isprintable()


def test_cells_are_spelled_out_on_a_terminal_only(tcpr_run, monkeypatch):
    Path("pool.csv").write_text("id\na\x1b[2J\na\x1b[2J1\n")
    assert "\x1b" in tcpr_run("sample pool.csv --budget 1").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert r"a\x1b[2J" in tcpr_run("sample pool.csv --budget 1").out


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "sample"])
def test_labels_may_be_words(tcpr_run, pool, command):
    words = dict(enumerate(["Bad", "Fair", "Good"]))
    pool.assign(truth=pool.truth.map(words), some=pool.some.map(words)).to_csv("words.csv", index=False)
    line = COMMANDS[command].format
    assert "--label-order" in tcpr_run(line("words.csv")).refusal
    assert tcpr_run(f"{line('words.csv')} --label-order Bad,Fair,Good")[:2] == tcpr_run(line("pool.csv"))[:2]


@pytest.mark.parametrize("command", ["intervals", "depth", "queries"])
def test_minus_one_is_remarked_and_can_mean_blank(tcpr_run, pool, command):
    pool.assign(truth=pool.some).to_csv("blank.csv", index=False)
    pool.assign(truth=pool.some.fillna(-1), some=pool.some.fillna(-1)).to_csv("coded.csv", index=False)
    line = COMMANDS[command].format
    assert "pass --blank-label -1" in tcpr_run(line("coded.csv")).err
    named = tcpr_run(f"{line('coded.csv')} --blank-label -1")
    assert named[:2] == tcpr_run(line("blank.csv"))[:2]
    assert "pass --blank-label" not in named.err
