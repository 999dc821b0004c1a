"""An importance function given as a table."""

import numpy as np
import pytest

import tdmc


def test_an_importance_may_have_uneven_axes():
    times, axis = np.array([0, 4, 6, 7, 8.0]), np.array([-1, 0, 0.1, 2.0])
    table = tdmc.Importance(
        lambda x: x, times[:, None] ** 2 + np.sin(axis), axes=[axis], times=times
    )
    for t, x in np.random.default_rng(0).uniform([-1, -2], [9, 3], (50, 2)):
        expected = np.interp(t, times, times**2) + np.interp(x, axis, np.sin(axis))
        assert table(x, t) == pytest.approx(expected)
        assert table.at([x], t=t) == pytest.approx([expected])
