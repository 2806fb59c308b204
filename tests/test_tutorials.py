"""Each tutorial runs as written, prints what it shows, and is short."""

import re
import shlex
from pathlib import Path

import pytest

from tests.processes import run_sample

TUTORIALS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.md"))
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def wording(output):
    """The words of an output. Its figures vary with the libraries' versions."""
    return re.sub(r"\d[\d,.]*", "#", output).split()


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_prints_what_it_shows(page, tmp_path):
    script, commands, shown = "", [], ""
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            (tmp_path / title).write_text(text)
        elif language == "python":
            script += text
        elif language == "console":
            commands.append(shlex.split(text.removeprefix("$ python ")))
        else:
            shown += text

    printed = "".join(run_sample(*arguments, cwd=tmp_path) for arguments in [["-c", script], *commands])
    assert shown
    assert wording(printed) == wording(shown)
    for picture in re.findall(r'(?:savefig|to_html)\("(.+?)"', page.read_text()):
        assert (tmp_path / picture).stat().st_size > 0


def test_tutorials_are_short_and_have_a_picture():
    assert len(TUTORIALS) == 3
    for page in TUTORIALS:
        assert len(page.read_text().split()) < 800, page.name
        assert "![" in page.read_text(), page.name
