"""The `tcpr` command."""

import os
import sys


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    if sys.platform != "win32":
        import resource

        # Arrow's own allocator reserves a gigabyte, which counts in full under `ulimit -v`.
        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from tcpr_plugins.cli.app import run  # Arrow reads that setting when it is imported.

    run(arguments)
