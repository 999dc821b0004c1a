"""When independent samples are not to be trusted."""

import numpy as np
import pytest
from scipy import stats

from tdmc._statistics.independent import distrust, summarise


@pytest.mark.parametrize(
    ("law", "least", "most"),
    [(stats.expon(), 0, 0.02), (stats.lognorm(1), 0, 0.1), (stats.lomax(1.1), 0.9, 1)],
)
def test_only_a_tail_of_infinite_variance_is_called_heavy(law, least, most):
    sets = law.rvs((300, 600), random_state=0)
    warned = [bool(distrust(s, summarise(s[:, None]).effective[0])) for s in sets]
    assert least <= np.mean(warned) <= most
