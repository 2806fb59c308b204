import numpy as np

from tcpr_plugins.results.wording import as_html, as_text, html_summary, percent, promise, text_summary

PROMISE = promise("Most <b> rows are kept", "the sample is drawn at random", "", "a & b are fixed")
TABLE = {"row": np.arange(1)}


def test_a_level_is_not_rounded_up_to_certainty():
    assert [percent(level) for level in (1 - 0.9, 0.99999999999, 1)] == ["10%", "99.999999999%", "100%"]


def test_even_one_condition_is_listed():
    assert promise("It holds") == "It holds."
    assert promise("It holds", "", "a is fixed") == "It holds. This holds if:\n- a is fixed"


def test_a_promise_in_a_terminal():
    assert as_text(PROMISE, 28, " ").splitlines() == [
        " Most <b> rows are kept.",
        " This holds if:",
        " - the sample is drawn at",
        "   random",
        " - a & b are fixed",
    ]
    assert text_summary("Title", [PROMISE], TABLE).splitlines()[3] == "  - a & b are fixed"


def test_a_promise_in_html():
    assert as_html(PROMISE + "\nA note.") == (
        "<p>Most &lt;b&gt; rows are kept. This holds if:</p>"
        "<ul><li>the sample is drawn at random</li><li>a &amp; b are fixed</li></ul><p>A note.</p>"
    )
    assert as_html(PROMISE) in html_summary("Title", [PROMISE], TABLE)
