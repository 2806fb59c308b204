"""The flags and help of `tcpr plugins`."""

from tcpr_plugins.cli.flags import (
    Json,
    command,
)

EXAMPLES = ("tcpr plugins", "tcpr plugins --json")


@command
def plugins(json: Json = False) -> None:
    """List the installed plugins, their hooks, and any that failed to load."""
    from tcpr_plugins.cli.plugins import list_plugins

    list_plugins(json)
