import os
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.audit.report.charts import cost_chart, interval_chart
from tests.processes import run_python
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, X, calibrator

MODELS = {"near": lambda rows: STUDENTS["near"], "far": lambda rows: rows[:, 2]}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def page_of(audit, folder):
    return Page(audit.to_html(folder / "audit.html").read_text(encoding="utf-8"))


def test_the_page_holds_the_audit_and_needs_nothing_else(tmp_path):
    audit = calibrator().audit(MODELS, tolerance=0.2)
    page = page_of(audit, tmp_path)
    expected = [
        "'near' passes: it ranks 90% of the unsampled rows close",
        *(line.removeprefix("- ") for line in audit.guarantee.splitlines()),
        str(audit["far"].max_rank_error),
        "95% overall, or 97.5% for each student",
    ]
    for words in (*expected, "not good enough", tcpr.__version__, np.__version__):
        assert words in page.text
    assert page.attributes.count(("role", "img")) == 5
    assert not {"src", "href"} & {name for name, _ in page.attributes}
    assert "url(" not in page.text
    assert os.listdir(tmp_path) == ["audit.html"]


def test_names_stay_text(tmp_path):
    name = '"><script>alert(1)</script><img src=x>{{ 7 * 7 }} $x^2$ 小'
    audit = calibrator(teacher_name="<i>big</i>").audit({name: MODELS["near"]}, tolerance=0.2)
    for page in (page_of(audit, tmp_path), Page(audit._repr_html_())):
        assert not {"script", "img", "i"} & set(page.tags)
        assert name in page.text
        assert "<i>big</i>" in page.text


def test_the_charts_put_the_marks_on_the_right_side_of_the_tolerance():
    audit = calibrator().audit(MODELS, tolerance=0.2, costs={"near": 100, "far": 1})
    chart = cost_chart(audit)
    near, far = chart.points
    assert 0 < far.certified < chart.tolerance[0] < near.certified <= near.estimated <= 100
    assert [tick.at for tick in chart.x_ticks if tick.label in ("1", "100")] == [far.x, near.x]
    band = interval_chart(audit["near"], audit.terms)
    top, bottom = np.array(re.findall(r" ([\d.]+)h1V([\d.]+)", band.band), float).T
    share = (bottom - top).max() / (band.tolerance[1] - band.tolerance[0])
    assert share == pytest.approx(audit["near"].max_rank_error / 200, abs=0.01)


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize(
    ("made", "keywords"),
    [
        ({"budget": 1}, {"tolerance": 0}),
        ({"budget": SIZE - 1}, {"confidence": None}),
        ({}, {"score": "value", "bands": (0.5,), "delta": 0.001}),
        ({"budget": 700, "group": [5] * 100 + [10] * 50}, {"tolerance": 0.0}),
        ({"budget": 700, "group": [10] * 100}, {"tolerance": 2}),
    ],
)
@pytest.mark.parametrize(
    "students", [{"given": TRUTH}, {"copy": lambda rows: X[:, 1], "flat": np.ones(SIZE)}]
)
def test_odd_audits_draw_finite_charts(tmp_path, made, keywords, students):
    audit = calibrator(**made).audit(students, **keywords)
    page = page_of(audit, tmp_path)
    assert not [value for _, value in page.attributes if re.search(r"nan|inf", value)]
    assert all(note in page.text for note in audit.notes)


def test_a_plugin_can_build_an_audit_from_its_own_figures(tmp_path):
    terms = tcpr.AuditTerms.parse(["a", "b"], 10**10, 2000, 0.02, confidence=0.9)
    students = [
        tcpr.StudentAudit(name, None, error, error / 2, terms.tolerance, 1e-6)
        for name, error in (("a", 3 * 10**8), ("b", 10**8))
    ]
    audit = tcpr.Audit(terms, tuple(students))
    assert terms.student_options["confidence"] == 0.95
    assert audit.to_frame()["verdict"].tolist() == ["needs more budget", "passed"]
    assert "'b' passes" in page_of(audit, tmp_path).text


def test_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(tcpr.InputError, match="folder does not exist"):
        calibrator().audit(STUDENTS).to_html(tmp_path / "no" / "audit.html")


def test_the_quick_example_runs_without_torch_and_its_certificates_hold(tmp_path):
    (tmp_path / "torch.py").write_text("raise SystemExit('torch was imported')")
    script = Path(__file__).parents[3] / "examples" / "distillation_audit.py"
    strict = ("-W", "error", "-W", "ignore:::pyparsing")  # Or pyparsing lints an old Matplotlib's grammar.
    run_python(*strict, script, "--quick", "--output", tmp_path, path=tmp_path)
    for name in ["diamonds", *(["anime"] if os.environ.get("TCPR_DATA") else [])]:
        checks = pd.read_csv(tmp_path / f"audit_{name}.csv")
        assert len(checks) == 16
        assert (checks["true"] <= checks["certified"]).all()
        assert (tmp_path / f"audit_{name}.png").stat().st_size > 10_000
        assert "300 trees, 20 leaves" in (tmp_path / f"audit_{name}.html").read_text(encoding="utf-8")
