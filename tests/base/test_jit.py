import os
import shutil
import subprocess
import sys
from pathlib import Path

import tcpr_plugins as tcpr
from tests.processes import run_code


def test_an_install_with_nowhere_to_cache_works(tmp_path):
    # A file where each cache folder should be blocks it even for root.
    package = tmp_path / "tcpr_plugins"
    shutil.copytree(Path(tcpr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "core" / "__pycache__").touch()
    (blocked := tmp_path / "home").touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    code = "from tcpr_plugins.core import sign_test as s; print(s.__file__, s.most_heads(0, 0.1)[0])"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env={**env, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == [str(package / "core" / "sign_test.py"), "3"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_importing_the_package_imports_nothing_heavy():
    heavy = {"numba", "scipy", "pandas", "matplotlib", "torch", "lightgbm", "xgboost", "sklearn", "dask"}
    code = "import sys, tcpr_plugins as t; t.plugin_manager(); print(*sys.modules)"
    assert not heavy & set(run_code(code).split())
