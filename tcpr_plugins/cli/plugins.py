"""`tcpr plugins`."""

from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

from tcpr_plugins.base.version import __version__
from tcpr_plugins.cli.running import print_summary
from tcpr_plugins.plugins.registry import failed_plugins, plugin_manager

# Found by name, since importing them would take seconds.
_FRAMEWORKS = {"lightgbm": "lightgbm", "xgboost": "xgboost", "lightning": "torch", "sklearn": "sklearn"}


def list_plugins(as_json: bool) -> None:
    """Print every plugin, whether it loaded or not."""
    manager, failed = plugin_manager(), failed_plugins()
    packages = {e.name: f"{e.dist.name} {e.dist.version}" for e in entry_points(group="tcpr") if e.dist}
    packages["builtin"] = f"tcpr-plugins {__version__}"
    loaded = {name: plugin for name, plugin in manager.list_name_plugin() if plugin is not None}
    plugins: list[dict[str, Any]] = [
        {
            "name": name,
            "package": packages.get(name),
            "status": f"failed: {failed[name]}" if name in failed else _status(name),
            "hooks": sorted(hook.name for hook in manager.get_hookcallers(loaded.get(name)) or []),
        }
        for name in sorted({*loaded, *failed})
    ]
    if as_json:
        print_summary("plugins", {"plugins": plugins})
        return
    rows = [["plugin", "package", "status", "hooks"]]
    rows += [[p["name"], p["package"] or "-", p["status"], ", ".join(p["hooks"])] for p in plugins]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)


def _status(name: str) -> str:
    if name in _FRAMEWORKS and find_spec(_FRAMEWORKS[name]) is None:
        return f"needs tcpr-plugins[{name}]"
    return "ready"
