"""The audit as one self-contained HTML page."""

import functools
import os
import platform
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tcpr_plugins.audit.findings import Findings
from tcpr_plugins.audit.report import text
from tcpr_plugins.audit.report.charts import cost_chart, interval_chart
from tcpr_plugins.audit.report.top_panel import top_panel
from tcpr_plugins.base.version import __version__
from tcpr_plugins.io.atomic import atomic_path
from tcpr_plugins.results.slices import cuts_in_words
from tcpr_plugins.results.wording import as_html, percent

_LIBRARIES = ("numpy", "scipy", "numba", "lightgbm", "xgboost", "sklearn", "torch", "dask")


def write_report(audit: Findings, path: str | os.PathLike[str]) -> Path:
    """Write the page, and return its path."""
    page = _render(
        "audit.html",
        audit,
        cost_chart=cost_chart(audit),
        interval_charts=[interval_chart(student, audit.terms) for student in audit.students],
        panel=top_panel(audit),
        top=audit.terms.top_k and text.top(audit.terms),
        teacher_time=text.duration(audit.teacher_seconds_per_row),
        settings=_settings(audit),
        versions=_versions(),
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return Path(path).expanduser()


def notebook_summary(audit: Findings) -> str:
    """Return the verdict, table and guarantee as a fragment with no styles of its own."""
    return _render("audit_summary.html", audit)


def _render(template: str, audit: Findings, **values: Any) -> str:
    headline, detail = text.outcome(audit)
    header, *rows = text.table(audit)
    words = {"headline": headline, "detail": detail, "sample_line": text.sample_line(audit)}
    words["guarantee"] = as_html(text.guarantee(audit))
    return str(
        _templates().get_template(template).render(audit=audit, header=header, rows=rows, **words, **values)
    )


@functools.cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("tcpr_plugins.audit.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _settings(audit: Findings) -> dict[str, str]:
    terms, options = audit.terms, audit.terms.options
    level = "alpha" if options.confidence is None else "confidence"
    sharer = "rank error and each depth" if terms.top_k else "student"
    each = f" overall, or {100 * terms.student_options[level]:.6g}% for each {sharer}"
    settings = {
        "teacher": audit.teacher,
        "pool": f"{terms.size:,} rows",
        "sample": f"{terms.sampled:,} rows",
        "tolerance": text.amount(terms.tolerance, terms),
        "alpha": percent(options.alpha),
        "confidence": "none: the guarantee is an average"
        if options.confidence is None
        else percent(options.confidence),
        "seed": str(options.seed),
        "score (error measure)": options.score,
        "ties": options.ties,
    }
    if len(audit) > 1 or terms.top_k:
        settings[level] += each
    if terms.top_k:
        top = f"{terms.top_k:,}", percent(terms.recall), f"{terms.max_depth:,}"
        settings |= zip(("top_k", "recall", "max_depth"), top, strict=True)
    if terms.queries is None:
        delta = "chosen automatically" if options.delta is None else f"{options.delta:g}"
        settings |= {"method": options.method, "envelope": options.envelope, "delta": delta}
    else:
        for name, count in zip(("pool", "sample"), terms.queries, strict=True):
            settings[name] += f" in {count:,} queries"
    if options.bands:
        settings["bands"] = "auto" if options.bands == "auto" else f"split at {cuts_in_words(options.bands)}"
    if options.y_is_rank:
        settings["y_is_rank"] = "yes"
    return settings


def _versions() -> dict[str, str]:
    """Only libraries that are already imported are asked: the others played no part."""
    found = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    loaded = {name: str(version) for name, version in found.items() if version}
    return {"tcpr-plugins": __version__, "Python": platform.python_version(), **loaded}
