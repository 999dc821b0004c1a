"""`params=` on every job."""

import math
import types
from functools import partial

import numpy as np
import pytest
from harness import assert_estimates
from scipy import stats

import tdmc
from tdmc._compiler.back import native

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
SETTINGS = types.SimpleNamespace(inner=types.SimpleNamespace(gain=1.0, far=0.0))


def drift(x, params):
    return params["mean"] - SETTINGS.inner.gain * x if x < 50 else SETTINGS.inner.far


def mean(function=drift, **params):
    dynamics = tdmc.SDE(function, 0, dt=0.5)
    return tdmc.expectation(dynamics, 0.0, lambda x: x, horizon=1, walkers=4, params=params)


def test_a_new_value_compiles_nothing_and_a_changed_global_is_seen(monkeypatch):
    assert mean(mean=2.0).value == 1.5
    monkeypatch.setattr(native, "_parsed", None)
    assert [mean(mean=value).value for value in (4.0, 200.0)] == [3.0, 100.0]
    monkeypatch.setattr(SETTINGS.inner, "far", 2.0)  # on a branch that no example state takes
    assert mean(mean=200.0).value == 101.0


def test_a_changed_file_is_seen(tmp_path):
    def reads(x, params):
        return params["mean"] * float((tmp_path / "gain").read_text())

    for gain in 1, 3:
        (tmp_path / "gain").write_text(str(gain))
        assert mean(reads, mean=2.0).value == 2 * gain


def test_a_parameter_that_sets_a_shape():
    for count in 2, 5:
        found = mean(
            lambda x, params: np.sum(np.ones(params["count"]) * params["rate"]),
            count=count,
            rate=0.5,
        )
        assert found.value == count / 2


def test_a_default_stands_without_the_option():
    def own(x, params={"mean": 3.0}):  # noqa: B006
        return params["mean"]

    run = partial(tdmc.expectation, tdmc.SDE(own, 0, dt=1), 0.0, lambda params: params, horizon=1)
    assert run().value == 3
    assert mean(own, mean=1.0).value == 1


@pytest.mark.parametrize("mark", [lambda f: f, tdmc.batched])
def test_arrays_and_a_start(mark):
    def step(x, rng, params):
        return x @ params["matrix"] + params["on"] * rng.normal(size=x.shape)

    for turn in 0.5, 2.0:
        params = {"matrix": [[0, turn], [1, 0]], "on": True, "first": [1.0, 2.0]}
        chain, start = tdmc.Markov(mark(step)), lambda rng, params: params["first"]
        found = tdmc.expectation(chain, start, lambda x: x, horizon=1, params=params, rng=0)
        assert_estimates(found, [2, turn], precision=0.03)


def test_rare_events():
    motion = tdmc.SDE(lambda x, params: params["drift"], 1, dt=0.05)
    event = {"ends_in": lambda x, params: x > params["level"], "horizon": 1, "rng": 0}
    found = tdmc.probability(motion, 0, **event, params={"drift": -1.0, "level": 4.0})
    assert_estimates(found, stats.norm.sf(5), precision=0.06)
    assert found.importance(3.0, 0.9) > found.importance(0.0, 0.9)
    births = tdmc.Jumps(lambda x, params: [params["rate"]], [1])
    wait = tdmc.passage_time(births, 0, hits=lambda x: x >= 6, params={"rate": 2.0}, rng=0)
    assert_estimates(wait, 3, precision=0.05)


def test_a_filter_and_a_ground_state():
    def observe(x, y, params):
        return stats.norm.logpdf(y, x, params["noise"])

    for noise in 0.5, 2.0:
        options = {"observe": observe, "params": {"noise": noise}, "rng": 0}
        found = tdmc.assimilate(tdmc.SDE(0, 0, dt=1), 0.0, [1.0], **options)
        online = tdmc.Filter(tdmc.SDE(0, 0, dt=1), 0.0, **options)
        online.update(1, 1.0)
        assert (
            found.log_likelihood
            == online.log_likelihood
            == pytest.approx(stats.norm.logpdf(1, 0, noise))
        )
        ground = tdmc.ground_state(
            lambda x, params: params["k"] * x**2 / 2,
            0.1,
            trial=lambda x, params: np.exp(-np.sqrt(params["k"]) * x**2 / 2),
            params={"k": noise},
            **{"dt": 0.05, "duration": 5, "walkers": 50, "rng": 0},
        )
        assert ground.energy.value == pytest.approx(math.sqrt(noise) / 2)


def test_a_checkpoint_knows_its_params(tmp_path):
    run = partial(
        tdmc.expectation, tdmc.SDE(0, 1, dt=1), 0.0, abs, horizon=1, checkpoint=tmp_path / "run.nc"
    )
    run(params={"unused": 1.0})
    with pytest.raises(tdmc.FileError, match="unused"):
        run(params={"unused": 2.0})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (None, "none were given"),
        ({"maen": 1.0}, r"params\['mean'\].*Did you mean 'maen'"),
        ({"mean": math.nan}, "not nan"),
        ({"mean": "high"}, "must be a number"),
        ([1.0], "must map names"),
    ],
)
def test_bad_params(params, message):
    with pytest.raises(tdmc.InputError, match=message):
        tdmc.expectation(tdmc.SDE(drift, 0, dt=1), 0.0, abs, horizon=1, params=params)
