import io
import sys

import numpy as np
import pytest
from scipy import stats

from tcpr_plugins.core.envelope import simulated as simulated_envelopes
from tcpr_plugins.core.envelope.exact import exact_envelope, linear_envelope, measured_envelope
from tcpr_plugins.core.envelope.simulated import simulated_linear_envelope, simulated_quantile_envelope
from tests.processes import run_code


def drawn(n, m, count, seed):
    return simulated_envelopes._Paths(n, m, count, seed).map(lambda batch: batch, "")


def test_every_path_is_equally_likely():
    counts = np.unique(drawn(3, 4, 70_000, seed=5), axis=0, return_counts=True)[1]
    assert counts.size == 35
    assert stats.chisquare(counts).pvalue > 0.001


def test_paths_that_span_many_words_have_the_right_law():
    paths = drawn(40, 300, 20_000, seed=0)
    assert (np.diff(paths) >= 0).all()
    for r in (1, 17, 40):
        mean, variance = stats.betabinom.stats(300, r, 41 - r)
        assert paths[:, r - 1].mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 20_000))
        assert paths[:, r - 1].var() == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("count", "delta"), [(3000, 0.1), (1000, 0.85)])
def test_quantile_envelope_is_algorithm_2_widened_only_as_needed(seed, count, delta):
    n, m = 20, 60
    paths = drawn(n, m, count, seed) + np.arange(1, n + 1)
    ordered = np.sort(paths, axis=0)
    for level in range(400, 0, -1):
        lower, upper = ordered[level - 1], ordered[-level]
        outside = ((paths < lower) | (paths > upper)).any(axis=1).sum()
        if outside <= delta * count and measured_envelope(lower, upper, m).coverage >= 1 - delta:
            break
    found = simulated_quantile_envelope(n, m, delta, count, seed)
    assert (found.lower.tolist(), found.upper.tolist()) == (lower.tolist(), upper.tolist())


@pytest.mark.parametrize("seed", range(4))
def test_linear_envelope_holds_the_sample_and_little_more(seed):
    n, m, count = 20, 60, 3000
    deviations = np.abs(drawn(n, m, count, seed) / (m + 1) - np.arange(1, n + 1) / n).max(axis=1)
    proposed = linear_envelope(n, m, np.sort(deviations)[2699] + 1e-9)
    found = simulated_linear_envelope(n, m, 0.1, count, seed)
    assert (found.lower <= proposed.lower).all()
    assert (found.upper >= proposed.upper).all()
    assert 0.9 <= found.coverage <= max(proposed.coverage, 0.915)


@pytest.mark.parametrize("build", [simulated_linear_envelope, simulated_quantile_envelope])
def test_a_handful_of_paths_is_widened_to_the_level(build):
    assert 0.98 <= build(100, 400, 0.02, 3, 0).coverage < 0.99


def test_coarse_histogram_bins_still_give_a_narrow_envelope():
    found, exact = simulated_quantile_envelope(300, 400_000, 0.1, 5000, 0), exact_envelope(300, 400_000, 0.1)
    assert found.coverage >= 0.9
    assert (found.upper - found.lower).mean() < 1.05 * (exact.upper - exact.lower).mean()


@pytest.mark.parametrize("build", [simulated_linear_envelope, simulated_quantile_envelope])
def test_the_number_of_threads_changes_nothing(build, monkeypatch):
    results = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("TCPR_NUM_THREADS", threads)
        found = build(200, 700, 0.05, 20_000, 3)
        results.append((found.lower.tolist(), found.upper.tolist()))
    assert results[0] == results[1] == results[2]


INTERRUPTED = """
import itertools, os, signal
from tcpr_plugins.core.envelope.simulated import _Paths

signal.signal(signal.SIGINT, signal.default_int_handler)
paths, done = _Paths(2000, 8000, 1_000_000, 0), itertools.count()
try:
    paths.map(lambda batch: [next(done) == 100 and os.kill(os.getpid(), signal.SIGINT)], "")
except KeyboardInterrupt:
    print(next(done) * paths._batch_size / paths.count)
"""


def test_ctrl_c_stops_a_long_simulation():
    assert float(run_code(INTERRUPTED)) < 0.25


def test_progress_shows_on_a_terminal_only(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        simulated_linear_envelope(2000, 100, 0.05, 51_000, 0)
        assert ("Simulating paths" in stream.getvalue()) == shown
