"""The manual's recipes print what they show, its links lead somewhere, and its API page is complete."""

import re
import shlex
from itertools import pairwise
from pathlib import Path

import pytest

import tcpr_plugins as tcpr
from tests.processes import run_sample

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROOFS = sorted((ROOT / "docs" / "proofs").glob("*.md"))
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def recipe(page):
    """A page's files by name, and its runs as pairs of Python's arguments and the output shown.

    A block with a title is a file. The other python blocks are one script, which runs first. Of a console
    block, the `$ python` lines run, and so do the `$ tcpr` lines if a text block comes next. A text block is
    the output of the code before it.
    """
    blocks = BLOCK.findall(page.read_text())
    files = {title: text for _, title, text in blocks if title}
    blocks = [(language, text) for language, title, text in blocks if not title]
    script = "\n".join(text for language, text in blocks if language == "python")
    # Through -c, so that worker processes started by a sample do not run the page again.
    runs = [(["-c", script], [])] if script else []
    shown = []
    for (language, text), (following, _) in pairwise([*blocks, ("", "")]):
        if language == "python":
            shown = runs[0][1]
        elif language == "text":
            shown.append(text)
        elif language == "console":
            if following == "text":
                text = text.replace("$ tcpr ", "$ python -m tcpr_plugins.cli ")
            for command in re.findall(r"^\$ python (.*)$", text.replace("\\\n", ""), re.MULTILINE):
                shown = []
                runs.append((shlex.split(command), shown))
    return files, runs


def wording(output):
    """The words of an output. Its figures vary with the libraries' versions."""
    return re.sub(r"\d[\d,.]*", "#", output).split()


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if recipe(page)[1]], ids=lambda page: page.name)
def test_a_page_runs_without_warnings_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.setenv("LANGSMITH_TRACING_V2", "false")  # Overrides a developer's own LangChain tracing.
    files, runs = recipe(page)
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    for arguments, shown in runs:
        printed = run_sample(*arguments, cwd=tmp_path)
        if shown:
            assert wording(printed) == wording("".join(shown)), f"It printed:\n{printed}"
    for picture in re.findall(r'(?:savefig|to_html)\("(.+?)"', page.read_text()):
        assert (tmp_path / picture).stat().st_size > 0


@pytest.mark.parametrize("page", PAGES + PROOFS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)$", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                link
            )


def test_the_readme_lists_every_page():
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:] + PROOFS]
    assert [path for path in paths if f"({path})" not in PAGES[0].read_text()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tcpr.__all__ if not re.search(rf"`{name}\b", text)] == []
