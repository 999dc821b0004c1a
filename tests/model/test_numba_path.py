"""What does not suit vector code runs in Numba, with no warning. (Any warning fails a test.)"""

import math
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import pytest
from harness import assert_estimates

import tdmc

STILL = tdmc.Markov(lambda x, rng: x)


def grow(x, rng):
    """The size of a branching process's family, with a list of those yet to breed."""
    waiting, size = [1], 0
    while len(waiting):
        size += waiting.pop()
        for _ in range(rng.poisson(0.5)):
            waiting.append(1)
    return x + size


def distinct(x):
    return len(np.unique(np.floor(x)))


def test_a_step_with_a_growing_list():
    def run(**options):
        return tdmc.expectation(tdmc.Markov(grow), 0.0, lambda x: x, horizon=3, rng=0, **options)

    found = run(workers=1)
    assert_estimates(found, 6, precision=0.01)
    assert found.compilation["step"].startswith("Numba, because it changes a list")
    assert "waiting" in found.compilation["step"]
    assert found.compilation["observable"] == "vector code"
    with ProcessPoolExecutor(1) as pool:
        for options in {"workers": 2}, {"executor": pool}:
            np.testing.assert_array_equal(run(**options).samples, found.samples)


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit])
def test_a_helper_jitted_or_not_and_params(wrap):
    helper = wrap(distinct)

    def observable(x, params):
        return [helper(x * params["scale"]) * 1.0, params["shift"][1] + x[0]]

    for scale, count in (1, 2), (10, 3):
        params = {"shift": [1, 2], "scale": scale}
        found = tdmc.expectation(STILL, [0.1, 0.7, 1.5], observable, horizon=1, params=params)
        assert found.compilation["observable"].startswith("Numba")
        np.testing.assert_allclose(found.value, [count, 2.1])


def test_a_function_with_no_source():
    names = {"math": math}
    exec("def drift(x):\n    while x > 0.25:\n        x = math.sin(x) / 2\n    return x", names)
    found = tdmc.expectation(tdmc.SDE(names["drift"], 0, dt=1), 2.0, lambda x: x, horizon=1)
    assert found.value == pytest.approx(2 + names["drift"](2.0))
    assert found.compilation["drift"].startswith("Numba")


def test_forces_are_central_differences():
    def run(potential):
        dynamics = tdmc.Langevin(potential, temperature=0.3, dt=0.01)
        return tdmc.expectation(dynamics, [0.5, 2], lambda x: x, horizon=0.1, walkers=50, rng=0)

    found = run(lambda x: np.linalg.svd(np.outer(x, x))[1][0] + np.cos(x[0]))
    assert "central differences" in found.compilation["potential"]
    np.testing.assert_allclose(found.samples, run(lambda x: x @ x + np.cos(x[0])).samples, 0, 1e-8)


def test_an_index_out_of_range_is_the_users_own_error():
    def step(x, rng):
        return x + np.unique(np.array([1.0, 2.0, 1.0]) * (1 + x))[int(x / 20)]

    with pytest.raises(IndexError, match="out of bounds") as caught:
        tdmc.expectation(tdmc.Markov(step), 0.0, abs, horizon=9)
    assert "step" in caught.value.__notes__[0]
