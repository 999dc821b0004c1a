"""What does not suit vector code runs in Numba, with no warning. (Any warning fails a test.)"""

import math
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import pytest
from harness import ROOT, assert_estimates, python
from numba_harness import on_numba, run_on_numba

import tdmc
from tdmc._model.jitted import entry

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

    with pytest.warns(tdmc.SpeedWarning, match="numpy.linalg.svd.*central differences"):
        found = run(lambda x: np.linalg.svd(np.outer(x, x))[1][0] + np.cos(x[0]))
    assert "central differences" in found.compilation["potential"]
    np.testing.assert_allclose(found.samples, run(lambda x: x @ x + np.cos(x[0])).samples, 0, 1e-8)


def test_an_index_out_of_range_is_the_users_own_error():
    def step(x, rng):
        return x + np.unique(np.array([1.0, 2.0, 1.0]) * (1 + x))[int(x / 20)]

    with pytest.raises(IndexError, match="out of bounds") as caught:
        tdmc.expectation(tdmc.Markov(step), 0.0, abs, horizon=9)
    assert "step" in caught.value.__notes__[0]


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(numba.njit, marks=pytest.mark.slow)])
def test_a_flat_index_counts_from_the_end_and_never_strays(wrap):
    table = np.arange(1.0, 13).reshape(3, 4)
    look_up = wrap(lambda x: table.flat[int(x)])

    def run(index):
        later = tdmc.Markov(lambda x, rng, t: index if t > 4 else x)
        return tdmc.expectation(later, 1.0, lambda x: look_up(x), horizon=6, walkers=64, rng=0)

    found = run(-1.0)
    assert found.value == 12
    assert found.compilation["observable"].startswith("Numba")
    with pytest.raises(IndexError, match="out of bounds"):
        run(3e9)


def test_an_invalid_draw_is_a_model_error_as_in_vector_code():
    def step(x, rng):
        infected = rng.binomial(int(x[0]), rng.wald(3.0, 100.0) * x[1] / 1000)
        return np.array([x[0] - infected, x[1] + infected - rng.binomial(int(x[1]), 0.1)])

    message = r"step \(test_numba_path.py.* asked for a draw with .*p > 1.* at time \d+ in state"
    with pytest.raises(tdmc.ModelError, match=message) as caught:
        tdmc.expectation(tdmc.Markov(step), [999.0, 1.0], np.sum, horizon=30, walkers=200, rng=0)
    assert caught.value.time > 0
    assert caught.value.state[1] > 100


@pytest.mark.slow
def test_params_keep_their_types():
    def observable(x, params):
        total = sum([distinct(x) for _ in range(params["count"])])
        return total + (1.6 if params["on"] else 0.0) + x[params["places"]].sum() * params["scale"]

    params = {"count": 3, "mask": [True, False], "on": True, "places": [1, 1], "scale": 0.5}
    found = tdmc.expectation(STILL, [0.1, 0.7, 1.5], observable, horizon=1, params=params)
    assert found.compilation["observable"].startswith("Numba")
    assert found.value == pytest.approx(6 + 1.6 + 0.7)


def test_a_fraction_in_a_state_of_integers_is_not_truncated():
    jitted = on_numba(lambda x: 2 * x, dtype=int)
    assert [run_on_numba(jitted, x)[0] for x in (3, 3.5)] == [6, 7]


def test_many_calls_that_python_repeats_draw_a_warning(monkeypatch):
    monkeypatch.setattr(entry, "MANY_REPEATS", 2)
    jitted = on_numba(lambda x: 1 / x)
    run_on_numba(jitted, 0.0)
    with pytest.warns(tdmc.SpeedWarning, match="step .*divisor of 0"):
        assert run_on_numba(jitted, 0.0).tolist() == [math.inf, 0]


@pytest.mark.slow
def test_a_call_that_python_repeats_frees_its_arrays():
    script = f"""
        import sys
        sys.path.append({str(ROOT / "tests" / "support")!r})
        import numpy as np
        from numba.core.runtime import rtsys
        from numba_harness import on_numba, run_on_numba

        def inverse(values):
            return 1 / values[0] + values[1]

        def model(x):
            kept = np.ones(3)
            return inverse(np.full(2, x)) + kept[0]

        jitted = on_numba(model)
        run_on_numba(jitted, 0.0)
        counts = rtsys.get_allocation_stats()
        print(jitted.repeats, counts.alloc > 0, counts.alloc - counts.free)
    """
    assert python(script, NUMBA_NRT_STATS="1") == "1 True 0\n"
