"""The manual's code samples run, its links lead somewhere, and its API page is complete."""

import re
from pathlib import Path

import pytest

import tcpr_plugins as tcpr
from tests.processes import run_sample

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROOFS = sorted((ROOT / "docs" / "proofs").glob("*.md"))
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


def samples(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda page: page.name)
def test_samples_run_without_warnings(page, tmp_path):
    # Through -c, so that worker processes started by a sample do not run the page again.
    run_sample("-c", "\n".join(samples(page)), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES + PROOFS + TUTORIALS, ids=lambda page: page.name)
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
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:] + PROOFS + TUTORIALS]
    assert [path for path in paths if f"({path})" not in PAGES[0].read_text()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tcpr.__all__ if not re.search(rf"`{name}\b", text)] == []
