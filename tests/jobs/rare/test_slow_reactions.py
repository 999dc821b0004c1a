"""What steering cannot do for a reaction network is said, and not hidden."""

import numpy as np
import pytest
from harness import SIGMAS, assert_estimates
from scipy.linalg import expm

import tdmc


def leaky_gene(opening, boost):
    """A promoter that seldom opens. Gives the chance of 12 transcripts by time 10, and the wait."""
    promoter, count = np.divmod(np.arange(24), 12)
    flips, births = np.where(promoter, 1, opening), 2 + boost * promoter
    rates = np.diag((births * (count < 11))[:-1], 1) + np.diag(count[1:], -1)
    rates = rates + np.roll(np.diag(flips), 12, axis=1) - np.diag(flips + births + count)
    gene = tdmc.Jumps(
        lambda x: [opening * (1 - x[0]), x[0], 2 + boost * x[0], x[1]],
        [[1, 0], [-1, 0], [0, 1], [0, -1]],
    )
    model = {"dynamics": gene, "start": [0, 2], "hits": lambda x: x[1] >= 12}
    return model, 1 - expm(10 * rates)[2].sum(), np.linalg.solve(-rates, np.ones(24))[2]


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_route_through_a_slow_reaction_is_found_or_warned_of(seed):
    model, chance, wait = leaky_gene(1e-5, 30)
    options = {"coordinate": "auto", "max_walker_steps": 3e7, "rng": seed}
    for found, exact in [
        (tdmc.probability(**model, horizon=10, **options), chance),
        (tdmc.passage_time(**model, **options), wait),
    ]:
        assert found.warnings or abs(found.value - exact) < SIGMAS * found.stderr < 0.25 * exact


def test_the_warning_names_the_reaction():
    model, *_ = leaky_gene(1e-7, 30)
    model["hits"] = lambda x: x[1] >= 16
    with pytest.warns(tdmc.MissedRouteWarning, match=r"Reaction 0 \(which adds \[1, 0\]\)"):
        tdmc.probability(**model, horizon=10, rng=0)


def test_a_slow_reaction_that_leads_nowhere_draws_no_warning():
    model, chance, _ = leaky_gene(1e-5, 0)
    assert_estimates(tdmc.probability(**model, horizon=10, rng=0), chance, precision=0.06)


def test_a_set_that_a_walker_enters_by_waiting_is_refused():
    decay = tdmc.Jumps(lambda n: [n], [-1])
    with pytest.raises(tdmc.ModelError, match="between two jumps"):
        tdmc.probability(decay, 1, hits=lambda n, t: (t >= 1) & (n == 1), horizon=3, rng=0)
    with pytest.raises(tdmc.ModelError, match="between two jumps"):
        tdmc.passage_time(decay, 1, hits=lambda n, t: (t >= 1) | (n == 0), rng=0)
    in_time = tdmc.probability(
        decay, 1, hits=lambda n, t: (t < 1) & (n == 0), horizon=3, rtol=0.01, rng=0
    )
    assert_estimates(in_time, 1 - np.exp(-1), precision=0.02)


def test_changes_whose_sums_are_rounded_warn():
    tdmc.Jumps(lambda c: [1, c], [0.25, -1.5])
    with pytest.warns(tdmc.AccuracyWarning, match="changes has 0.1"):
        tdmc.Jumps(lambda c: [1, c], [0.1, -0.1])
