import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.base.checks import as_scores, as_vector


@pytest.mark.parametrize(
    ("name", "percent", "advised"),
    [
        ("alpha", 90, "0.1"),
        ("alpha", 99.9, "0.001"),
        ("alpha", 10, "0.1"),
        ("delta", 98, "0.02"),
        ("delta", 2, "0.02"),
        ("confidence", 95, "0.95"),
        ("confidence", 5, "0.95"),
    ],
)
def test_a_percentage_is_never_turned_into_a_promise_that_mostly_fails(name, percent, advised):
    with pytest.raises(tcpr.InputError, match=name) as caught:
        tcpr.Options(**{name: percent})
    assert str(caught.value).endswith(f"pass {advised}.")


@pytest.mark.parametrize("values", [[2**63, 2**63 + 1, -1], [2**80, 2**80 + 1], [2**53, 2**53 + 1, 0.5]])
def test_integers_that_floats_would_tie_are_refused(values):
    with pytest.raises(tcpr.InputError, match="become equal as floats"):
        as_scores("y", values)


def test_huge_numbers_pass_while_floats_tell_them_apart():
    assert as_scores("y", [2**80, 1e300, -1, 2**80]).tolist() == [2.0**80, 1e300, -1, 2.0**80]
    with pytest.raises(tcpr.InputError, match="infinite"):
        as_scores("y", [10**400, 1])


def test_a_list_with_an_infinity_stays_floats_for_a_monitor_to_call_it_diverged():
    assert as_vector("scores", [1, float("inf")]).dtype.kind == "f"
