"""`tcpr plugins`: what is installed, and whether it can run."""

from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

from tcpr_plugins.base.version import __version__
from tcpr_plugins.cli.flags import Json, command
from tcpr_plugins.cli.messages import print_summary
from tcpr_plugins.plugins.registry import failed_plugins, plugin_manager

EXAMPLES = ("tcpr plugins", "tcpr plugins --json")


@command
def plugins(json: Json = False) -> None:
    """List the installed plugins, their hooks, and any that failed to load."""
    manager, failed = plugin_manager(), failed_plugins()
    packages = {e.name: f"{e.dist.name} {e.dist.version}" for e in entry_points(group="tcpr") if e.dist}
    packages["builtin"] = f"tcpr-plugins {__version__}"
    loaded = {name: plugin for name, plugin in manager.list_name_plugin() if plugin is not None}
    plugins: list[dict[str, Any]] = [
        {
            "name": name,
            "package": packages.get(name),
            "status": f"failed: {failed[name]}" if name in failed else _status(name, packages.get(name, "")),
            "hooks": sorted(hook.name for hook in manager.get_hookcallers(loaded.get(name)) or []),
        }
        for name in sorted({*loaded, *failed})
    ]
    if json:
        print_summary("plugins", {"plugins": plugins})
        return
    rows = [["plugin", "package", "status", "hooks"]]
    rows += [[p["name"], p["package"] or "-", p["status"], ", ".join(p["hooks"])] for p in plugins]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)


def _status(name: str, package: str) -> str:
    """Our own adapters are named after their frameworks, which would take seconds to import."""
    framework = "torch" if name == "lightning" else name.replace("-", "_")
    if package.startswith("tcpr-plugins ") and name != "builtin" and find_spec(framework) is None:
        return f"needs tcpr-plugins[{name}]"
    return "ready"
