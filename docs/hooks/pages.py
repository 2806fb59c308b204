"""The pages that MkDocs makes when it builds: the front page from the README, and the API reference."""

import importlib
import re
from collections.abc import Iterable
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import tcpr_plugins
from tcpr_plugins import plugin_api

README = Path(__file__).parents[2] / "README.md"
FRAMEWORKS = ("tcpr_lightgbm", "tcpr_xgboost", "tcpr_lightning", "tcpr_pyterrier", "tcpr_dask")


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


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Link each name on the API page to its entry in the reference, which only the site has."""
    if page.file.src_uri != "api.md":
        return markdown
    return "\n".join(_linked(line) if line.startswith("|") else line for line in markdown.splitlines())


def _linked(row: str) -> str:
    package = next((name for name in FRAMEWORKS if f"`{name}`" in row), "tcpr_plugins")
    names = set(importlib.import_module(package).__all__) - {"__version__"}
    return re.sub(
        r"`(\w+)`", lambda code: f"[{code[0]}][{package}.{code[1]}]" if code[1] in names else code[0], row
    )


def _entries(package: str, names: Iterable[str], level: int = 2) -> str:
    """List the functions, and then the classes."""
    ordered = sorted(names, key=lambda name: (name[0].isupper(), name))
    return "\n".join(f"::: {package}.{name}\n    options: {{heading_level: {level}}}\n" for name in ordered)
