import shutil

from tests.processes import run_code, run_python


def test_the_catboost_plugin_installs_is_found_and_conforms(pytestconfig, tmp_path):
    source = shutil.copytree(pytestconfig.rootpath / "examples" / "catboost_plugin", tmp_path / "source")
    site = tmp_path / "site"
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    run_python("-m", "pip", "install", *offline, "--target", site, source)

    found = run_code(
        """
        import sys
        import tcpr_plugins as tcpr
        print(tcpr.plugin_manager().get_plugin("catboost").__file__)
        print("catboost" in sys.modules)
        """,
        path=site,
        cwd=tmp_path,
    )
    assert found.splitlines() == [str(site / "tcpr_catboost.py"), "False"]

    report = run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", path=site, cwd=source)
    assert "6 passed" in report
