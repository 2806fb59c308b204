"""The pages that MkDocs makes when it builds: the front page from the README, and the API reference."""

import importlib
import re
from collections.abc import Iterable
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import tcpr_plugins
from tcpr_plugins import plugin_api

README = Path(__file__).parents[2] / "README.md"
FRAMEWORKS = ("tcpr_lightgbm", "tcpr_xgboost", "tcpr_lightning", "tcpr_dask")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    calls = [name for name in tcpr_plugins.__all__ if name not in (*plugin_api.__all__, "__version__")]
    frameworks = [
        f"## {package}\n\n" + _entries(package, importlib.import_module(package).__all__, level=3)
        for package in FRAMEWORKS
    ]
    pages = {
        "index.md": re.sub(r"\]\(docs/", "](", README.read_text(encoding="utf-8")),
        "reference/calls.md": "# Calls and results\n\n" + _entries("tcpr_plugins", calls),
        "reference/frameworks.md": "# Frameworks\n\n" + "\n".join(frameworks),
        "reference/plugin-api.md": "# For plugin authors\n\n" + _entries("tcpr_plugins", plugin_api.__all__),
    }
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def _entries(package: str, names: Iterable[str], level: int = 2) -> str:
    """List the functions, and then the classes."""
    ordered = sorted(names, key=lambda name: (name[0].isupper(), name))
    return "\n".join(f"::: {package}.{name}\n    options: {{heading_level: {level}}}\n" for name in ordered)
