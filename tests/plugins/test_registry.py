import re
import sys
import textwrap

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.plugins import registry
from tests.adapters.models import ARRAY, Y, lightgbm_model, saved
from tests.messages import warns
from tests.processes import run_code

GOOD = """
    import tcpr_plugins as tcpr

    @tcpr.hookimpl
    def tcpr_value_algorithm(model):
        return (lambda X: X) if model == 42 else None
"""
BROKEN = {
    "import": ("import no_such_library", "No module named 'no_such_library'"),
    "syntax": ("def (", "SyntaxError"),
    "misspelt": (GOOD.replace("tcpr_value_algorithm", "tcpr_value_algoritm"), "tcpr_value_algoritm"),
    "argument": (GOOD.replace("(model)", "(model, colour)"), "colour"),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a one-module distribution, and have the registry start afresh."""
    monkeypatch.setattr(registry, "_manager", None)
    monkeypatch.setattr(registry, "_failures", {})
    modules = []

    def add(name, source, attribute=""):
        folder, module = tmp_path / name, f"throwaway_{name}"
        (info := folder / f"{module}-1.0.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[tcpr]\n{name} = {module}{attribute}\n")
        (folder / f"{module}.py").write_text(textwrap.dedent(source))
        monkeypatch.syspath_prepend(folder)
        modules.append(module)

    yield add
    for module in modules:
        sys.modules.pop(module, None)


def test_the_built_in_adapters_come_through_their_entry_points():
    manager = tcpr.plugin_manager()
    for name in ("lightgbm", "xgboost", "sklearn", "lightning"):
        assert manager.get_plugin(name).__name__ == f"tcpr_{name}.plugin"
    manager.check_pending()


@pytest.mark.parametrize(("source", "cause"), BROKEN.values(), ids=BROKEN)
def test_a_broken_plugin_is_reported_by_name_and_the_rest_load(install, source, cause):
    install("a_broken", source)
    install("z_good", GOOD)
    with warns("broken_plugin", name="a_broken") as heard:
        manager = tcpr.plugin_manager()
    assert re.search(cause, heard[0].fields["cause"])
    assert not manager.has_plugin("a_broken")
    assert tcpr.value_algorithm(42)([1, 2]).tolist() == [1, 2]
    with pytest.raises(tcpr.InputError, match="Plugin 'a_broken' failed to load"):
        tcpr.value_algorithm(43)


def test_an_entry_point_must_name_an_instance_not_its_class(install):
    source = "class Plugin: ...\nplugin = Plugin()"
    install("kind", source, ":Plugin")
    install("instance", source, ":plugin")
    with warns("broken_plugin", name="kind") as heard:
        assert tcpr.plugin_manager().has_plugin("instance")
    assert "is a class" in heard[0].fields["cause"]


def test_a_plugin_may_ask_for_the_manager_while_it_loads(install):
    install("eager", GOOD + "\n    tcpr.plugin_manager()")
    assert tcpr.plugin_manager().has_plugin("eager")


def test_an_optional_hook_of_a_later_version_is_no_fault(install):
    install("ahead", GOOD + "\n    @tcpr.hookimpl(optionalhook=True)\n    def tcpr_future(): ...")
    assert tcpr.plugin_manager().has_plugin("ahead")


def test_an_outside_plugin_is_asked_before_the_built_in_ones(register):
    class Override:
        @tcpr.hookimpl
        def tcpr_value_algorithm(self, model):
            return lambda X: np.zeros(len(X))

    register(Override())
    assert not tcpr.value_algorithm(lightgbm_model().fit(ARRAY, Y))(ARRAY).any()


def test_a_framework_is_imported_only_for_its_own_models(tmp_path):
    np.save(tmp_path / "rows.npy", np.column_stack([ARRAY, Y]))
    output = run_code(
        """
        import sys
        import numpy as np
        import tcpr_plugins as tcpr

        def imported():
            heavy = {"torch", "lightning", "pytorch_lightning", "xgboost", "lightgbm", "dask", "pytest"}
            return sorted(heavy & sys.modules.keys())

        rows = np.load(sys.argv[2])
        X, y = rows[:, :-1], rows[:, -1]
        tcpr.check_adapter
        tcpr.value_algorithm(len)
        print(imported(), "sklearn" in sys.modules)
        tcpr.rank_intervals(sys.argv[1], X[:200], y[:200], X[200:])
        print([name for name in imported() if name != "dask"])  # LightGBM imports Dask if it can.
        """,
        saved(lightgbm_model().fit(ARRAY, Y), tmp_path),
        tmp_path / "rows.npy",
    )
    assert output.splitlines() == ["[] False", "['lightgbm']"]
