"""A call answers for the model as it is now, and an object for the model as it was when made."""

import copy
import functools
import multiprocessing
import os
import pickle
import random
import threading
import time
import types
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from harness import assert_estimates, python
from scipy import stats

import tdmc
from tdmc._model import identity, reading

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.SpeedWarning")


@pytest.fixture(params=["file", "cache", "module", "environment"])
def dose(request, tmp_path, monkeypatch):
    """A number that no search of closures finds, with ways to read and to set it."""
    file, settings = tmp_path / "dose.txt", types.ModuleType("settings")
    cached = functools.lru_cache(lambda: np.loadtxt(file))

    def set_dose(value):
        np.savetxt(file, [value])
        cached.cache_clear()
        settings.DOSE = value
        monkeypatch.setenv("DOSE", str(value))

    set_dose(1.0)
    read = {
        "file": lambda: np.loadtxt(file),
        "cache": cached,
        "module": lambda: getattr(settings, "DOSE"),  # noqa: B009
        "environment": lambda: float(os.environ["DOSE"]),
    }[request.param]
    return types.SimpleNamespace(read=read, set=set_dose)


def dosed(read):
    """It settles at the dose, which matters only late."""
    return tdmc.SDE(lambda x, t, params: (read() if t > 10 else 0) - params["k"] * x, 0, dt=0.5)


def level(model, **options):
    options = {"horizon": 40, "walkers": 64, "params": {"k": 1.0}, "rng": 0} | options
    return tdmc.expectation(model, 0.0, lambda x: x, **options).value


def test_each_call_reads_its_model_afresh(dose):
    model = dosed(dose.read)
    assert level(model) == pytest.approx(1)
    dose.set(5.0)
    assert level(model) == pytest.approx(5)


def test_a_checkpoint_knows_what_the_model_read(dose, tmp_path):
    model, path = dosed(dose.read), tmp_path / "run.nc"
    assert level(model, checkpoint=path) == level(model, checkpoint=path)
    dose.set(1.0 + 1e-8)
    with pytest.raises(tdmc.FileError, match="drift is different"):
        level(model, checkpoint=path)


def test_workers_run_what_the_caller_read(monkeypatch):
    model = dosed(lambda: float(os.environ["DOSE"]))
    monkeypatch.setenv("DOSE", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert level(model, executor=pool) == pytest.approx(1)
        monkeypatch.setenv("DOSE", "5")
        assert level(model, executor=pool) == pytest.approx(5)


def test_a_function_is_not_traced_for_each_kernel(monkeypatch):
    traced, trace = [], reading.Reading._trace

    def counting(self, *args, **options):
        traced.append(self.function.name)
        return trace(self, *args, **options)

    monkeypatch.setattr(reading.Reading, "_trace", counting)
    event = {"hits": lambda x: x > 1, "log_importance": lambda x: x, "horizon": 1}
    tdmc.probability(tdmc.SDE(0, 1, dt=0.1), 0, **event, walkers=4000, paths=1, rng=0)
    assert traced.count("hits") == 2  # the second shows that it is pure


def spring_likelihood(settings, path=lambda f: f, **options):
    spring = tdmc.SDE(path(lambda x, params: params["k"] * (settings.level - x)), 1.0, dt=0.5)
    options = {"observe": tdmc.Gaussian(1.0), "params": {"k": 1, "other": 2}} | options
    return tdmc.Likelihood(spring, 0.0, np.full(20, 3.0), walkers=200, **options)


USES = {
    "call": lambda likelihood: likelihood(rng=0),
    "floats": lambda likelihood: likelihood({"k": 1.5}, rng=0),
    "filter": lambda likelihood: likelihood.filter(rng=0, paths=1).log_likelihood,
    "simulate": lambda likelihood: likelihood.simulate(rng=0).observations.sum(),
    "pickle": lambda likelihood: pickle.loads(pickle.dumps(likelihood))({"k": 0.5}, rng=0),
    "copy": lambda likelihood: copy.deepcopy(likelihood).filter(rng=0).log_likelihood,
    "forecast": lambda likelihood: likelihood.filter(rng=0).filter.forecast(0.3).mean,
}


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_likelihood_keeps_the_model_that_it_read(use):
    settings = types.SimpleNamespace(level=0.0)
    expected, likelihood = use(spring_likelihood(settings)), spring_likelihood(settings)
    settings.level = 3.0
    assert use(likelihood) == expected != use(spring_likelihood(settings))


def test_a_likelihood_keeps_its_data_and_its_dynamics():
    data, inputs = np.ones(4), np.ones(4)
    motion = tdmc.SDE(lambda x, inputs: inputs - x, 1, dt=0.5)
    likelihood = tdmc.Likelihood(motion, 0.0, data, observe=tdmc.Gaussian(1), inputs=inputs)
    uses = [USES[name] for name in ("filter", "simulate")]
    expected = [use(likelihood) for use in uses]
    data[:], inputs[:], motion.dt = 2, 3, 0.25
    assert [use(likelihood) for use in uses] == expected


def in_python(function):
    return lambda x, params: function(float(Fraction(x)), params)


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize("path", [in_python, tdmc.batched])
@pytest.mark.parametrize("use", ["call", "filter", "simulate", "pickle"])
def test_live_code_that_has_changed_is_refused_by_name(path, use):
    settings = types.SimpleNamespace(level=0.0)
    likelihood = spring_likelihood(settings, path)
    expected = USES[use](likelihood)
    settings.level = 3.0
    with pytest.raises(tdmc.Error, match=r"has changed.*settings\.level was 0, and is now 3"):
        USES[use](likelihood)
    settings.level = 0.0
    assert USES[use](likelihood) == expected


def test_the_numba_path_keeps_what_it_read_and_refuses_to_pickle_anything_else():
    levels = np.zeros(2)
    spring = tdmc.SDE(lambda x: np.unique(levels + x)[0] - 2 * x, 1.0, dt=0.5)
    likelihood = tdmc.Likelihood(spring, 0.0, np.ones(5), observe=tdmc.Gaussian(1.0))
    assert likelihood.compilation["drift"].startswith("Numba")
    uses = [USES[name] for name in ("call", "filter", "simulate")]
    expected = [use(likelihood) for use in uses]
    levels += 3
    assert [use(likelihood) for use in uses] == expected
    with pytest.raises(tdmc.Error, match=r"has changed.*levels"):
        pickle.dumps(likelihood)


def test_a_fit_does_not_take_a_changed_model_for_bad_parameters():
    settings = types.SimpleNamespace(level=0.0)
    likelihood = spring_likelihood(settings, tdmc.batched, params={"k": 1.0})
    settings.level = 3.0
    with pytest.raises(tdmc.Error, match="has changed"):
        tdmc.fit(likelihood, {"k": (0, 2)})


def test_live_code_that_reads_a_changed_file_is_refused(tmp_path):
    class Settings:
        level = property(lambda _: float((tmp_path / "level").read_text()))

    (tmp_path / "level").write_text("0")
    likelihood = spring_likelihood(Settings(), in_python)
    (tmp_path / "level").write_text("3")
    with pytest.raises(tdmc.Error, match="what drift gives near the start"):
        likelihood()


def test_live_code_may_keep_counts_and_scratch_space():
    notes = {"calls": 0, "large": 0, "last": np.zeros(1)}

    @tdmc.batched
    def drift(x):
        notes.update(calls=notes["calls"] + 1, last=x.copy())
        notes["large"] += len(x) > 10
        return -x

    online = tdmc.Filter(tdmc.SDE(drift, 1, dt=0.5), 0.0, observe=tdmc.Gaussian(1), rng=0)
    plain = tdmc.Filter(tdmc.SDE(np.negative, 1, dt=0.5), 0.0, observe=tdmc.Gaussian(1), rng=0)
    for now in 1, 2, 3:
        assert online.update(now, 0.5).mean == pytest.approx(plain.update(now, 0.5).mean)


def test_what_must_be_read_later_is_refused_only_if_it_has_changed():
    settings = types.SimpleNamespace(level=0.0, noise=1.0)
    likelihood = spring_likelihood(settings, observe=lambda x: stats.norm(x, settings.noise))
    expected = USES["simulate"](likelihood)
    settings.level = 3.0
    assert USES["simulate"](likelihood) == expected
    settings.noise = 2.0
    with pytest.raises(tdmc.Error, match=r"observe .* computes something else"):
        likelihood.simulate()


def test_a_parameter_that_sets_a_shape_never_mixes_two_models():
    settings = types.SimpleNamespace(speed=1.0)
    chain = tdmc.Markov(lambda x, rng, params: x + settings.speed * np.ones(params["n"]).sum())
    likelihood = tdmc.Likelihood(chain, 0.0, [3], observe=tdmc.Gaussian(1), params={"n": 2})
    settings.speed = 2.0
    assert likelihood({"n": 2}) == pytest.approx(stats.norm.logpdf(1))
    with pytest.raises(tdmc.Error, match="has changed"):
        likelihood({"n": 3})


def climbing(settings, **options):
    motion = tdmc.SDE(lambda x: settings.rate + 0 * x, 0, dt=1.0)
    options = {"observe": tdmc.Gaussian(100.0), "walkers": 64, "rng": 0} | options
    return tdmc.Filter(motion, 0.0, **options)


@pytest.mark.parametrize("updates_first", [False, True])
def test_a_filter_keeps_the_model_that_it_read(updates_first, tmp_path):
    settings, path = types.SimpleNamespace(rate=1.0), tmp_path / "filter.nc"
    online = climbing(settings)
    if updates_first:
        online.update(1, np.nan)
    settings.rate = 100.0
    online.update(2, 0.0)
    assert [online.forecast(ahead).mean for ahead in (0.5, 1, 1.5)] == [2.5, 3, 3.5]
    online.save(path)
    with pytest.raises(tdmc.FileError, match="drift is different"):
        climbing(settings, checkpoint=path)
    settings.rate = 1.0
    assert climbing(settings, checkpoint=path).forecast(0.5).mean == 2.5


def test_a_filter_refuses_an_observe_that_changed_before_it_could_be_read():
    settings = types.SimpleNamespace(rate=1.0, noise=1.0)
    online = climbing(settings, observe=lambda x, y: -(((x - y) / settings.noise) ** 2))
    settings.noise = 2.0
    with pytest.raises(tdmc.Error, match=r"noise was 1, and is now 2"):
        online.update(1, 0.0)


def spread(observable, path):
    options = {"horizon": 3, "walkers": 2000, "rng": 0, "checkpoint": path}
    return tdmc.expectation(tdmc.SDE(0, 8.0, dt=0.5), np.zeros(6), observable, **options).value


EDITS = [
    (lambda x: np.any(x[0:2] > 25), lambda x: np.any(x[0:6] > 25)),
    (lambda x: np.any(x[:2] > 25), lambda x: np.any(x[2:] > 25)),
    (lambda x: np.any(x[:2] > 25), lambda x: np.any(x[:2] >= 25)),
    (
        tdmc.batched(lambda x: np.any(x[:, 0:2] > 25, axis=1)),
        tdmc.batched(lambda x: np.any(x[:, 0:6] > 25, axis=1)),
    ),
]


@pytest.mark.parametrize("same_software", [True, False])
@pytest.mark.parametrize(("before", "after"), EDITS)
def test_an_edit_far_from_the_start_is_noticed(before, after, same_software, tmp_path, monkeypatch):
    first = spread(before, tmp_path / "run.nc")
    if not same_software:
        monkeypatch.setattr(identity, "_tracer", lambda: "another")
    assert spread(before, tmp_path / "run.nc") == first
    with pytest.raises(tdmc.FileError, match="observable is different"):
        spread(after, tmp_path / "run.nc")


def test_another_spelling_or_rounding_of_the_same_model_resumes(tmp_path):
    def renamed(state):
        first_two, threshold = state[0:2], np.nextafter(25, 26)
        return np.any(first_two > threshold)

    assert spread(EDITS[0][0], tmp_path / "run.nc") == spread(renamed, tmp_path / "run.nc")


def test_a_model_resumes_where_the_compiler_traces_it_differently(tmp_path, monkeypatch):
    first = spread(EDITS[0][0], tmp_path / "run.nc")
    recorded = identity._recorded

    def later(group):
        found = recorded(group)
        return found | {"tracer": "a later release", "outline": found["outline"][::-1]}

    monkeypatch.setattr(identity, "_recorded", later)
    monkeypatch.setattr(identity, "PYTHON", "3.99")
    assert spread(EDITS[0][0], tmp_path / "run.nc") == first
    with pytest.raises(tdmc.FileError, match="observable is different"):
        spread(EDITS[0][1], tmp_path / "run.nc")


def test_a_trace_is_the_same_in_every_process(tmp_path):
    script = f"""
        import numpy as np, tdmc

        def step(x, rng):
            one, two, three = x[0], x[1], 0.0
            while three < 1:
                one, two, three = two + rng.normal(), one / 2, three + rng.exponential()
            return np.array([one, two])

        options = dict(horizon=2, walkers=500, rng=0, checkpoint={str(tmp_path / "run.nc")!r})
        print(tdmc.expectation(tdmc.Markov(step), [1.0, 2.0], np.sum, **options).value)
    """
    assert python(script, PYTHONHASHSEED="1") == python(script, PYTHONHASHSEED="2")


@pytest.mark.parametrize("pause", [0, 0.0005, 0.005])
def test_another_threads_draws_are_not_blamed_on_the_model(pause):
    stop, shared = threading.Event(), np.random.default_rng(0)
    holder = types.SimpleNamespace(rng=shared, scale=1.0)

    def elsewhere():
        while not stop.is_set():
            np.random.rand(), random.random(), np.random.default_rng(), shared.normal()  # noqa: NPY002
            time.sleep(pause)

    (thread := threading.Thread(target=elsewhere)).start()
    try:
        for k in range(2, 10 if pause else 4):
            chain = tdmc.Markov(lambda x, rng, k=k: x / k + holder.scale * rng.normal())
            found = tdmc.expectation(chain, 0.0, np.square, horizon=2, rng=0)
            assert_estimates(found, 1 + k**-2, precision=0.02)
    finally:
        stop.set()
        thread.join()


def test_a_generator_that_is_seeded_within_the_function_is_a_constant():
    found = level(tdmc.SDE(lambda x: np.random.default_rng(3).random() - x, 0, dt=0.5))
    assert found == pytest.approx(np.random.default_rng(3).random())


def test_a_rare_draw_inside_a_library_is_refused():
    with pytest.raises(tdmc.ModelError, match="own random generator"):
        level(tdmc.SDE(lambda x: stats.bernoulli.rvs(1e-9) - x, 0, dt=0.5))


def test_a_rare_draw_in_code_with_no_source_is_not_frozen():
    chain = tdmc.Markov(eval("lambda x, rng: x + (np.random.default_rng().random() < 1e-9)"))
    found = tdmc.expectation(chain, 0.0, np.cos, horizon=1, walkers=40)
    assert found.compilation["step"].startswith("Python")


def test_a_function_that_passed_its_checks_is_still_watched_on_the_next_call():
    """Each change leaves its trace, and its answer at the start, just as they were."""
    settings = {"draws": False, "counts": False}
    count = [0]

    def drift(x):
        if settings["draws"] and np.random.random() < 1e-9:  # noqa: NPY002
            return x
        if settings["counts"]:
            count[0] += 1
        return np.where(x > 50, 1.0 * count[0], -x)

    def call():
        return tdmc.expectation(tdmc.SDE(drift, 1, dt=0.1), 0.0, abs, horizon=1, walkers=200)

    for change in settings:
        call()
        settings[change] = True
        with pytest.raises(tdmc.ModelError, match="own random generator"):
            call()
        settings[change] = False


def test_kernels_that_differ_only_in_a_number_or_a_loop_are_not_mixed_up():
    def moved(number, swapped):
        def step(x, rng):
            a, b = x
            for _ in range(300):
                first, second = a + number, b + 2
                a, b = (second, first) if swapped else (first, second)
            return np.array([a, np.copysign(b, number)])

        found = tdmc.expectation(tdmc.Markov(step), [0.0, 0.5], lambda x: x, horizon=1, walkers=200)
        np.testing.assert_allclose(found.value, step([0.0, 0.5], None))

    for arguments in (0.0, False), (-0.0, False), (1.0, False), (1.0, True), (0.0, False):
        moved(*arguments)


def test_a_function_with_a_state_is_refused_though_its_first_trace_has_been_seen():
    class Drift:
        def __init__(self, growth):
            self.stiffness, self.growth = 1.0, growth

        def __call__(self, x):
            stiffness = self.stiffness
            self.stiffness += self.growth
            return -stiffness * x

    def call(growth):
        return tdmc.expectation(tdmc.SDE(Drift(growth), 1, dt=0.1), 0.0, abs, horizon=1, rng=0)

    call(0.0)
    with pytest.raises(tdmc.ModelError, match="state of its own"):
        call(0.5)
