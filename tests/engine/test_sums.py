"""Sums that do not depend on the order of their terms."""

import itertools

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is there to be limited)

from tdmc._engine.sums import Sums


def test_sums_do_not_depend_on_order():
    terms = np.array([1e-20, 0.1, -3e5, 3e5, 7e-10, 2.5])
    orders = np.array(list(itertools.permutations(terms)))
    sums = Sums(len(orders), 1)
    sums.add(np.repeat(np.arange(len(orders)), len(terms)), orders.reshape(-1, 1))
    assert np.unique(sums.totals()) == pytest.approx([2.6000000007], rel=1e-13)
