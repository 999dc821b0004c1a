"""How near a state is to a set."""

import numpy as np
import pytest

import tdmc
from tdmc._dynamics.base import Process
from tdmc._model.function import ModelFunction
from tdmc._steering.margins import margins_at


def with_if(x):
    if x[0] > 5 and x[1] > 5:
        return True
    return x[1] < -4


@pytest.mark.parametrize(
    ("inside", "expected"),
    [
        (lambda x: x[0] >= 4, -3),
        (lambda x: x.sum() == 7, -4),
        (lambda x: ~(x[1] < 5), -3),
        (lambda x: (x[0] > 4) & (x[1] > 4), -5),
        (lambda x: (x[0] > 0) & (x[1] > 4), -2),
        (lambda x: np.any(x > 4), -2),
        (lambda x: np.all(x > [1, 2]), -2),
        (lambda x: (x == 7).all(), -11),
        (lambda x: np.all(x - [1, 2]), -2),
        (lambda x: np.where(x[0] > 4, 1, 0), -3),
        (lambda x, t: x[0] > t, -9),
        (lambda x: np.log(x[0] - 5) > 0, 0),
        (lambda x: x[0] > 5 or x[1] > 5, -3),
        (with_if, -6),
        (lambda x: np.sum(x > 4) >= 1, -2),
        (lambda x: np.count_nonzero(x > 4) > 1, -5),
        (lambda x: sum(x > -3) < 2, -4),
        (lambda x: (x > 0).sum() >= 1, 1),
    ],
)
def test_margins(inside, expected):
    model = Process(tdmc.SDE(0, 1, dt=1), [0.0, 0.0])
    found = margins_at(model, {"hits": ModelFunction("hits", inside)}, [1.0, 2.0], 10.0)
    assert found == {"hits": expected}
