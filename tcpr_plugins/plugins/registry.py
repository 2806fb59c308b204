"""The plugin manager, and the loading of installed plugins."""

import threading
from importlib.metadata import entry_points

import pluggy

from tcpr_plugins.base.errors import warn
from tcpr_plugins.plugins import builtin, hookspecs

_lock = threading.RLock()
_manager: pluggy.PluginManager | None = None
_failures: dict[str, str] = {}


def plugin_manager() -> pluggy.PluginManager:
    """Return the process's pluggy manager, with the built-ins and every installed plugin registered.

    Returns:
        The same manager at every call.

    >>> tcpr.plugin_manager().has_plugin("builtin")
    True
    """
    global _manager
    with _lock:
        if _manager is None:
            # Set before loading, since a plugin may ask for the manager while it is being imported.
            _manager = pluggy.PluginManager("tcpr")
            _manager.add_hookspecs(hookspecs)
            _load_entry_points(_manager)
            # Last, so that its catch-all for callables runs after every other `trylast` adapter.
            _manager.register(builtin, "builtin")
            for name, cause in _failures.items():
                text = f"The tcpr plugin {name!r} failed to load and was skipped: {cause}"
                warn(text, "broken_plugin", name=name, cause=cause)
        return _manager


def failed_plugins() -> dict[str, str]:
    """Map each installed plugin that could not be loaded to the cause."""
    plugin_manager()
    return dict(_failures)


def _load_entry_points(manager: pluggy.PluginManager) -> None:
    # pluggy's own loader stops at the first broken plugin.
    for entry in sorted(entry_points(group="tcpr"), key=lambda entry: entry.name):
        plugin = None
        try:
            plugin = entry.load()
            if isinstance(plugin, type):
                raise TypeError(f"{entry.value} is a class; point the entry at a module or an instance")
            if entry.name == "builtin":
                raise ValueError("that name is reserved")
            if not manager.is_registered(plugin):
                manager.register(plugin, entry.name)
                _refuse_unknown_hooks(manager, plugin)
        except (Exception, SystemExit) as error:
            if plugin is not None and manager.is_registered(plugin):
                manager.unregister(plugin)
            _failures[entry.name] = f"{type(error).__name__}: {error}"


def _refuse_unknown_hooks(manager: pluggy.PluginManager, plugin: object) -> None:
    for hook in manager.get_hookcallers(plugin) or []:
        mine = (impl for impl in hook.get_hookimpls() if impl.plugin is plugin)
        if not hook.has_spec() and not all(impl.optionalhook for impl in mine):
            raise ValueError(f"there is no hook named {hook.name!r}")
