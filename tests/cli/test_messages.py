"""Exit statuses, signals and pipes."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import tcpr_plugins as tcpr

TCPR = [sys.executable, "-m", "tcpr_plugins.cli"]
BASIC = "intervals pool.csv --score score --truth truth"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")


def test_help_and_version_import_nothing_heavy():
    script = Path(sys.executable).with_name("tcpr")
    for command in ([*TCPR, "audit", "--help"], [script, "--version"]):
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            check=True,
            env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
        )
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert "typer" in imported
        assert not imported & {"pandas", "numba", "scipy.stats", "torch", "lightgbm", "xgboost"}
    assert done.stdout == f"tcpr {tcpr.__version__}\n"


@pytest.mark.parametrize("command", ["", "intervals", "sample", "audit", "queries", "plugins"])
def test_help_has_examples(tcpr_run, command):
    run = tcpr_run(f"{command} --help")
    assert run.status == 0
    assert f"tcpr {command}" in run.out.partition("Examples:")[2]


@pytest.mark.parametrize("line", ["intervals pool.csv", "frobnicate", f"{BASIC} --alpha much"])
def test_a_usage_error_is_bad_input(tcpr_run, line):
    assert tcpr_run(line)[:2] == (2, "")


@posix_only
@pytest.mark.parametrize("line", [BASIC, "--help"])
def test_a_closed_pipe_is_quiet(pool, line):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*TCPR, *line.split()], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 141
    assert "Error" not in done.stderr
    assert "Exception" not in done.stderr


@posix_only
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_is_quiet(tcpr_run, number, status):
    os.mkfifo("pool.csv")
    with subprocess.Popen(
        [*TCPR, *BASIC.split(), "-o", "out.csv"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
    ) as process:
        with open("pool.csv", "wb"):  # Returns once the command is reading.
            process.send_signal(number)
        assert (process.communicate(timeout=60)[1], process.returncode) == (b"", status)
    assert os.listdir() == ["pool.csv"]


@pytest.mark.parametrize(
    "failure", [RuntimeError("boom"), EOFError("boom"), SystemExit("boom"), SystemExit(1)]
)
def test_an_unexpected_failure_is_never_status_1(tcpr_run, pool, register, failure):
    class Broken:
        @tcpr.hookimpl
        def tcpr_load_model(self, path):
            raise failure

    register(Broken())
    run = tcpr_run("intervals pool.csv --model pool.csv --truth truth")
    assert run.status == 3
    assert "Traceback" not in run.err
    assert "boom" in run.err or failure.args == (1,)


def test_a_full_disk_keeps_the_old_output(tcpr_run, pool, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    run = tcpr_run(f"{BASIC} -o out.csv")
    assert (run.status, run.err.splitlines()[-1]) == (3, "Error: No space left on device.")
    assert (Path("out.csv").read_text(), sorted(os.listdir())) == ("old", ["out.csv", "pool.csv"])


def test_the_library_s_advice_names_flags_only_on_the_command_line(tcpr_run, pool):
    pool.assign(truth=pool.truth.round()).to_csv("pool.csv", index=False)
    assert "--ties model" in tcpr_run(f"{BASIC} --ties raise").refusal
    with pytest.raises(tcpr.InputError, match="ties='model'"):
        tcpr.from_scores(range(30), [0, 1] * 15, [3], ties="raise")
