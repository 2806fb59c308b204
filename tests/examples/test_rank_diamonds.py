import re
from pathlib import Path

from tests.processes import run_python

EXAMPLES = Path(__file__).parents[2] / "examples"


def figures(pattern, text):
    return [float(figure.replace(",", "")) for figure in re.findall(pattern, text)]


def test_the_demo_says_in_plain_words_that_its_intervals_cover(tmp_path):
    text = run_python(EXAMPLES / "rank_diamonds.py", "--quick", "--output", tmp_path)
    held, widths = figures(r"  ([\d.]+)% of the intervals hold", text), figures(r"span ([\d,]+) ranks", text)
    assert len(held) == len(widths) == 2
    assert min(held) >= 90
    assert max(widths) < 3000
    assert not re.search("FCP|oracle|calibrat|envelope|pool", text)
    assert (tmp_path / "diamonds.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_finds_the_top_diamonds_for_a_fraction_of_the_calls():
    text = run_python(EXAMPLES / "top_diamonds.py")
    [calls], [saved] = figures(r"took ([\d,]+) calls", text), figures(r"([\d,]+) saved", text)
    assert calls + saved == 43_940
    assert calls < 6000
    assert 90 <= figures(r"recall\) of ([\d.]+)%", text)[0] <= 100
