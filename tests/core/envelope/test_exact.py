import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tcpr_plugins as tcpr
from tcpr_plugins.core.envelope.exact import exact_envelope, measured_envelope
from tcpr_plugins.plugins import envelopes
from tests.pools import every_path

KINDS = ["exact", "quantile", "linear", "theoretical"]


def share_inside(paths, lower, upper):
    return ((lower <= paths) & (paths <= upper)).all(axis=1).mean()


def counted_coverage(lower, upper, m):
    """Count the paths inside, in whole numbers."""
    size = len(lower) + m
    ending_at = [1] + [0] * size
    for low, high in zip(lower, upper, strict=True):
        before = np.cumsum(np.array([0, *ending_at[:-1]], object))
        ending_at = [before[x] if low <= x <= high else 0 for x in range(size + 1)]
    return sum(ending_at) / math.comb(size, len(lower))


@given(st.integers(1, 5), st.integers(1, 7), st.data())
def test_coverage_of_any_band_matches_enumeration(n, m, data):
    margins = st.lists(st.integers(-2, m // 2 + 1), min_size=n, max_size=n)
    lower = np.arange(1, n + 1) + data.draw(margins)
    upper = np.arange(1, n + 1) + m - data.draw(margins)
    expected = share_inside(every_path(n, m), lower, upper)
    assert measured_envelope(lower, upper, m).coverage == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 40), (40, 1), (6, 9), (50, 500), (201, 30), (8, 3001)])
@pytest.mark.parametrize("delta", [0.3, 0.02, 1e-5])
def test_reported_coverage_is_true_and_enough(kind, n, m, delta):
    found = tcpr.envelope(n, m, delta, kind, simulations=2000)
    assert found.coverage == pytest.approx(counted_coverage(found.lower, found.upper, m), abs=1e-11)
    assert found.coverage >= 1 - delta
    assert 1 <= found.lower[0] <= found.upper[-1] <= n + m


@pytest.mark.parametrize(("n", "m", "width"), [(50, 500, 180.7), (500, 500, 84.1), (2000, 8000, 559.0)])
def test_known_widths_of_the_exact_envelope(n, m, width):
    found = tcpr.envelope(n, m, delta=0.02)
    assert (found.upper - found.lower).mean() == pytest.approx(width, abs=0.05)


@pytest.mark.parametrize(("n", "m", "delta"), [(4, 9, 0.1), (6, 8, 0.05), (7, 7, 0.31), (3, 20, 0.02)])
def test_exact_envelope_is_the_narrowest_pair_of_quantiles(n, m, delta):
    ranks, paths = np.arange(1, n + 1), every_path(n, m)
    cdf = stats.betabinom.cdf(np.arange(m + 1)[:, None], m, ranks, n + 1 - ranks)
    for gamma in np.sort(np.append(cdf[cdf < 0.5], 0))[::-1] + 1e-12:
        lower = ranks + (cdf > gamma).argmax(axis=0)
        upper = n + m + 1 - lower[::-1]
        if share_inside(paths, lower, upper) >= 1 - delta:
            break
    found = tcpr.envelope(n, m, delta)
    assert (found.lower.tolist(), found.upper.tolist()) == (lower.tolist(), upper.tolist())


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 40), (40, 3), (30, 100), (150, 500)])
def test_a_quick_envelope_covers_is_hardly_wider_and_narrows_as_delta_grows(n, m):
    deltas = np.geomspace(1e-6, 0.9, 60)
    found = [exact_envelope(n, m, delta, quick=True) for delta in deltas]
    for delta, quick in list(zip(deltas, found, strict=True))[:50:12]:
        assert counted_coverage(quick.lower, quick.upper, m) >= 1 - delta
        wider = exact_envelope(n, m, delta / 2)
        assert (quick.upper - quick.lower).sum() <= (wider.upper - wider.lower).sum()
    assert (np.diff([each.lower for each in found], axis=0) >= 0).all()


def test_theoretical_envelope_is_the_papers_formula():
    tau, ranks = 50 * 500 / 550, np.arange(1, 51)
    reach = math.sqrt(math.log(4 * math.sqrt(2 * math.pi) * math.sqrt(tau) / 0.1) / tau)
    found = tcpr.envelope(50, 500, 0.1, "theoretical")
    assert np.array_equal(found.upper, ranks + np.minimum(np.floor(501 * (ranks / 50 + reach)), 500))
    assert np.array_equal(found.lower, ranks + np.maximum(np.ceil(501 * (ranks / 50 - reach)), 0))


@pytest.mark.parametrize(("n", "m"), [(300, 10**10), (20, 5_000_000), (3000, 2_000_000)])
def test_envelope_of_a_large_pool_covers_as_reported(n, m):
    found, rng, draws = tcpr.envelope(n, m, 0.1), np.random.default_rng(0), 4000
    paths = np.array([np.sort(rng.choice(n + m, n, replace=False)) + 1 for _ in range(draws)])
    assert 0.9 <= found.coverage < 0.902
    assert share_inside(paths, found.lower, found.upper) == pytest.approx(
        0.9, abs=3.5 * math.sqrt(0.09 / draws)
    )


def test_the_grid_for_large_pools_costs_little_width():
    fine, coarse = (tcpr.envelope(2000, m) for m in (445_000, 446_000))
    assert (coarse.upper - coarse.lower).mean() == pytest.approx((fine.upper - fine.lower).mean(), rel=0.01)


class Offer:
    def __init__(self, margin):
        self.margin, self.calls = margin, 0

    @tcpr.hookimpl
    def tcpr_envelope(self, kind, n, m, delta, options):
        if kind != "offer":
            return None
        self.calls += 1
        centre = np.arange(1, n + 1) * (n + m + 1) / (n + 1)
        return tcpr.Envelope(centre - self.margin, centre + self.margin, coverage=1.0)


def test_a_plugins_envelope_is_measured_and_remembered(register):
    register(plugin := Offer(margin=40))
    found = tcpr.envelope(20, 80, 0.05, "offer")
    assert found.coverage == pytest.approx(counted_coverage(found.lower, found.upper, 80))
    assert tcpr.envelope(20, 80, 0.05, "offer") is found
    assert plugin.calls == 1
    with pytest.raises(ValueError, match="read-only"):
        found.lower[0] = 5


def test_a_plugins_claim_is_not_trusted(register):
    register(Offer(margin=5))
    scores = np.arange(100.0)
    with pytest.raises(tcpr.InputError, match="'offer' envelope has a coverage of"):
        tcpr.from_scores(scores[::5], scores[::5], np.delete(scores, slice(None, None, 5)), envelope="offer")


def test_the_cache_is_bounded():
    cache = envelopes._checked_envelope.cache
    for m in range(1, 50):
        tcpr.envelope(100_000, m, kind="theoretical")
    assert 0 < cache.currsize <= cache.maxsize < 49 * 1_600_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must be an integer of at least 1"),
        ({"m": 2.5}, "m must be an integer"),
        ({"delta": 2}, "For 2%, pass 0.02"),
        ({"delta": 1e-15}, "delta is too small"),
        ({"kind": "exakt"}, "Did you mean 'exact'"),
        ({"n": 10**7}, "limit for the 'exact' envelope is 1,000,000"),
        ({"n": 10**6, "kind": "linear"}, "use the 'exact' envelope"),
        ({"m": 10**13}, "the limit is 1,000,000,000,000"),
        ({"m": 10**9, "kind": "quantile"}, "above the limit"),
        ({"simulations": 10**9, "kind": "linear"}, "above the limit"),
    ],
)
def test_bad_arguments_and_sizes_are_refused(arguments, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.envelope(**{"n": 10, "m": 10, **arguments})
