"""Fresh interpreters, for what a test cannot see from inside its own."""

import os
import subprocess
import sys
import textwrap


def run_python(*arguments, path=None, cwd=None):
    """Run a fresh interpreter, with `path` ahead of the installed packages, and return what it printed."""
    folders = [str(folder) for folder in (path, os.environ.get("PYTHONPATH")) if folder]
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(folders)},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, (
        f"exit status {done.returncode}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    )
    return done.stdout


def run_code(code, *arguments, **where):
    return run_python("-c", textwrap.dedent(code), *arguments, **where)


def run_sample(*arguments, cwd):
    """Run code from the manual, which must succeed with no advice from us, and return what it printed."""
    environment = {**os.environ, "PYTHONWARNINGS": "always::UserWarning"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "CalibrationWarning" not in done.stderr
    return done.stdout
