"""Helpers that look inside a search."""

import numpy as np

from tcpr_plugins.selection.search import Scored, Search

NOTHING = Scored(np.empty(0, np.int64), np.empty(0))


def recorded_steps(monkeypatch):
    """Return a list that gets the depth, the sample's size and the verdict after each step."""
    extend, steps = Search.extend, []

    def recorded(search, *arguments):
        extend(search, *arguments)
        steps.append((*search.extent, search.is_certified()))

    monkeypatch.setattr(Search, "extend", recorded)
    return steps


def graded_pool(seed):
    """Return a teacher's grades and a student's scores, of any quality and with any amount of ties."""
    rng = np.random.default_rng(seed)
    student = rng.normal(size=rng.integers(2, 400))
    latent = student + rng.choice([0.1, 0.5, 3]) * rng.normal(size=student.size)
    cuts = np.quantile(latent, np.linspace(0.1, rng.choice([0.5, 0.8, 0.95]), rng.choice([1, 4])))
    return np.digitize(latent, cuts).astype(float), student.round(rng.choice([-1, 0, 9]))
