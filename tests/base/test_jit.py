import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tcpr_plugins as tcpr
from tests.processes import run_code


def test_an_install_with_nowhere_to_cache_works(tmp_path):
    # A file where each cache folder should be blocks it even for root.
    package = tmp_path / "tcpr_plugins"
    shutil.copytree(Path(tcpr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "core" / "envelope" / "__pycache__").touch()
    (blocked := tmp_path / "home").touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    code = "from tcpr_plugins.core.envelope import sign_test as s; print(s.__file__, s.most_heads(0, 0.1)[0])"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env={**env, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == [str(package / "core" / "envelope" / "sign_test.py"), "3"]
    assert not done.stderr  # Compiling is announced only on a terminal.
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_is_told_of_compiling_once_and_not_when_the_cache_serves(tmp_path):
    code = "import numpy, tcpr_plugins.core.ranks as r; r.mid_ranks(numpy.ones(2)); "
    code += "r.sorted_mid_ranks(*numpy.ones((2, 2), 'f4'))"  # A second compilation.
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}

    def on_a_terminal():
        screen, terminal = os.openpty()
        subprocess.run([sys.executable, "-c", code], env=env, stderr=terminal, check=True)
        os.write(terminal, b"end")
        shown = b""
        while not shown.endswith(b"end"):
            shown += os.read(screen, 1000)
        os.close(screen), os.close(terminal)
        return shown

    assert on_a_terminal().count(b"compiling") == 1
    assert on_a_terminal() == b"end"


def test_importing_the_package_imports_nothing_heavy():
    heavy = {"numba", "scipy", "pandas", "matplotlib", "torch", "lightgbm", "xgboost", "sklearn", "dask"}
    heavy |= {"tenacity", "aiolimiter"}  # Only a Judge needs these.
    code = "import sys, tcpr_plugins as t; t.plugin_manager(); print(*sys.modules)"
    assert not heavy & set(run_code(code).split())
