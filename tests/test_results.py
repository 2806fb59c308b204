"""What every kind of result offers."""

import html
import pickle
import sys

import numpy as np
import pytest

import tcpr_plugins as tcpr

SCORES = np.random.default_rng(0).normal(size=2000)
GROUP = [20] * 100


def audit(**queries):
    head = {} if queries else {"top_k": 300}
    return tcpr.DistillationCalibrator(SCORES, None, 800, **queries).audit({"<copy>": SCORES}, **head)


def calibrator(bands=None):
    return tcpr.QueryCalibrator.from_scores(SCORES, SCORES, group=GROUP, bands=bands)


def depth():
    return tcpr.RerankDepth.from_scores(SCORES, SCORES, group=GROUP)


RESULTS = {
    "intervals": lambda: tcpr.from_scores(SCORES[:500], SCORES[:500], SCORES[500:]),
    "calibrator": calibrator,
    "query intervals": lambda: calibrator().predict_from_scores(SCORES, group=GROUP),
    "depth": depth,
    "depth evaluation": lambda: depth().evaluate(SCORES, SCORES, group=GROUP),
    "top k": lambda: tcpr.top_k(SCORES, SCORES, k=300, progress=False),
    "audit": audit,
    "student": lambda: audit()["<copy>"],
    "student over queries": lambda: audit(group=GROUP)["<copy>"],
    "plan": lambda: tcpr.plan(2000, top_k=300),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_result_has_a_guarantee_a_frame_and_a_notebook_form(make):
    result = make()
    assert html.escape(result.guarantee[:15]) in result._repr_html_()
    assert "<copy>" not in result._repr_html_()
    assert len(result.to_frame()) > 0
    assert pickle.loads(pickle.dumps(result)).guarantee == result.guarantee


def history():
    monitor = tcpr.Monitor(SCORES[:500], SCORES[:500], SCORES[500:])
    monitor.update(SCORES[:500], SCORES[500:], epoch=0)
    return monitor.plot_history


@pytest.mark.parametrize("kind", ["intervals", "query intervals", "depth", "history"])
def test_a_plot_without_matplotlib_names_the_extra(kind, monkeypatch):
    plot = history() if kind == "history" else RESULTS[kind]().plot
    for name in {"matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))}:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"tcpr-plugins\[plot\]"):
        plot()


def test_a_student_states_its_own_figures():
    whole = audit()
    student = whole["<copy>"]
    assert f"within {student.max_rank_error} ranks" in student.guarantee
    assert f"first {student.depth} rows include at least 90% of the teacher's top 300" in student.guarantee
    assert student.to_frame().loc["<copy>", "depth"] == whole.to_frame().loc["<copy>", "depth"]


@pytest.mark.parametrize(
    ("bands", "names"),
    [
        (None, ["the whole list"]),
        ((3, 10), ["top 3", "ranks 4-10", "the rest"]),
        ((0.25,), ["top 25%", "the rest"]),
    ],
)
def test_a_calibrator_s_frame_names_its_bands(bands, names):
    assert calibrator(bands).to_frame()["band"].tolist() == names


def test_a_depth_s_evaluation_lists_each_query():
    found = tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [1, 2, 0] * 20, group=[3] * 20, k=1)
    measured = found.evaluate([3, 2, 1] * 2, [2, 1, 0, 0, 1, 2], qid=list("aaabbb"))
    assert measured.to_frame().to_dict("list") == {"qid": ["a", "b"], "recall": [1.0, 0.0]}
