import sys

import pytest

from tcpr_plugins.plugins import registry


def test_plugins_lists_what_loaded_and_what_did_not(tcpr_run, tmp_path, monkeypatch):
    record = tmp_path / "cracked-1.2.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: cracked\nVersion: 1.2\n")
    (record / "entry_points.txt").write_text("[tcpr]\ncracked = no_such_module\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_manager", None)
    monkeypatch.setattr(registry, "_failures", {})
    found = {plugin["name"]: plugin for plugin in tcpr_run("plugins --json").json["plugins"]}
    assert found["lightgbm"]["hooks"] == ["tcpr_load_model", "tcpr_value_algorithm"]
    assert (found["lightgbm"]["status"], found["cracked"]["package"]) == ("ready", "cracked 1.2")
    (line,) = (line for line in tcpr_run("plugins").out.splitlines() if line.startswith("cracked"))
    assert "failed: ModuleNotFoundError" in line


@pytest.mark.parametrize(
    ("name", "framework"), [("sentence-transformers", "sentence_transformers"), ("lightning", "torch")]
)
def test_an_adapter_is_not_ready_without_its_framework(tcpr_run, monkeypatch, name, framework):
    monkeypatch.setitem(sys.modules, framework, None)
    found = {plugin["name"]: plugin["status"] for plugin in tcpr_run("plugins --json").json["plugins"]}
    assert (found[name], found["builtin"]) == (f"needs tcpr-plugins[{name}]", "ready")
