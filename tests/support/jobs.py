"""One call of each job, and a way to kill it at random moments and resume it.

As a script it runs a job with a checkpoint:  python jobs.py NAME FILE SCALE
"""

import hashlib
import os
import signal
import subprocess
import sys
import time
import types
import warnings
from pathlib import Path

import numpy as np

import tdmc


def well():
    return tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=0.05, dt=0.02)


def families(scale=1, **options):
    options = {"horizon": 2, "walkers": int(20_000 * scale), "rng": 0} | options
    return tdmc.expectation(
        well(), -1, lambda x: [x, x * x], log_weight=lambda x, y: y - x, **options
    )


def controlled(scale=1, **options):
    options = {"horizon": 20 * scale, "walkers": 4000, "normalize": True, "rng": 0} | options
    return tdmc.expectation(
        well(), -1, lambda x: x, log_weight=lambda x, y: -0.005 * y * y, **options
    )


def probability(scale=1, **options):
    options = {"horizon": 6, "rtol": 0.08 / scale**0.5, "paths": 2, "rng": 0} | options
    options.setdefault("observables", {"when": lambda x, t: t})
    return tdmc.probability(well(), -1, hits=lambda x: x >= 1, coordinate=lambda x: x, **options)


def passage_time(scale=1, **options):
    options = {"rtol": 0.1 / scale**0.5, "rng": 0} | options
    return tdmc.passage_time(well(), -1, hits=lambda x: x >= 1, coordinate=lambda x: x, **options)


def data(rows):
    return -1 + 0.3 * np.sin(np.arange(rows) ** 2.0)


def assimilate(scale=1, **options):
    options = {"observe": tdmc.Gaussian(0.4), "lag": 2, "quantiles": [0.5], "rng": 0} | options
    rows = options.pop("observations", data(int(100 * scale)))
    options.setdefault("walkers", 2000)
    return tdmc.assimilate(well(), lambda rng: rng.normal(-1, 0.1), rows, **options)


def ground_state(scale=1, **options):
    options = {"dt": [0.05, 0.1], "duration": 200 * scale, "walkers": 600, "replicas": 2} | options
    options = {"observables": {"square": np.square}, "rng": 0} | options
    return tdmc.ground_state(
        lambda x: x * x / 2, 0, trial=lambda x: np.exp(-0.4 * x * x), **options
    )


def simulate(scale=1, **options):
    options = {"observe": tdmc.Gaussian(0.4), "paths": int(100_000 * scale), "rng": 0} | options
    return tdmc.simulate(well(), -1, times=[0.5, 1], **options)


def likelihood():
    noise = tdmc.Gaussian(lambda x, params: params["error"])
    return tdmc.Likelihood(well(), -1, data(12), observe=noise, params={"error": 1}, walkers=32)


def fit(scale=1, **options):
    options = {"starts": round(2 * scale), "rng": 0} | options
    return tdmc.fit(likelihood(), {"error": (0, None)}, **options)


def posterior(scale=1, **options):
    from scipy import stats

    options = {"draws": int(300 * scale), "chains": 2, "warmup": 100, "rng": 0} | options
    return tdmc.posterior(likelihood(), {"error": stats.lognorm(1)}, **options)


def variational(scale=1, **options):
    def trial(x, params):
        return np.exp(-params["a"] * x * x)

    options = {"params": {"a": 1}, "free": ["a"], "walkers": 100, "rng": 0} | options
    options.setdefault("steps", int(2000 * scale))
    return tdmc.variational(lambda x: x**4, 0, trial=trial, **options)


def growth_rate(scale=1, **options):
    options = {"duration": 200 * scale, "walkers": 200, "replicas": 2, "rng": 0} | options
    return tdmc.growth_rate(tdmc.SDE(np.negative, 1, dt=0.1), 0, weight_rate=np.sin, **options)


def _thin_and_tilt(population):
    kept = np.flatnonzero(population.rng.random(len(population)) < 0.9)
    population.resample(kept, population.log_weights[kept] - np.log(0.9))
    population["tilt"] = 0.05 * np.cos(population.round)


def algorithm(scale=1, **options):
    stages = [
        tdmc.core.Branch(),
        tdmc.core.Step(well(), 1, until=lambda x: x > 0),
        tdmc.core.Select(_thin_and_tilt),
        tdmc.core.Weigh(lambda x, tilt: tilt * (x + 1)),
    ]
    options = {"rounds": int(20 * scale), "walkers": 800, "replicas": 4, "rng": 0} | options
    return tdmc.core.run(-1, stages, shared={"tilt": 0}, **options)


_JOBS = families, controlled, probability, passage_time, assimilate, ground_state
_JOBS += simulate, fit, posterior, variational, growth_rate, algorithm
JOBS = {job.__name__: job for job in _JOBS}
# The options of the files in tests/stored.
SMALL = {
    "families": {"walkers": 600},
    "controlled": {"walkers": 160, "replicas": 4, "horizon": 4},
    "assimilate": {"observations": data(100), "lag": 1},
    "ground_state": {"walkers": 60, "dt": 0.1, "duration": 40},
    "probability": {"rtol": 0.2},
}
STORED_JOBS = [("format-1", name) for name in SMALL]
SMALL |= {
    "passage_time": {"rtol": 0.2},
    "simulate": {"paths": 2500},
    "fit": {},
    "posterior": {},
    "variational": {"steps": 500},
    "growth_rate": {"walkers": 100, "duration": 50},
}
STORED_JOBS += [("format-2", name) for name in SMALL]


def bits(result):
    """A digest of every number in a result."""
    variables = sorted(result._contents().variables.items())
    return hashlib.sha256(b"".join(v.values.tobytes() for _, v in variables)).hexdigest()


def count_time_in_steps(monkeypatch):
    """Make a million walker-steps take a second, so that nothing depends on the machine."""
    from tdmc._engine.pace import Pace
    from tdmc._run import budget, pieces

    clock = types.SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    report = pieces._Limited.report

    def tick(control, progress, walker_steps):
        clock.now += walker_steps / 1e6
        report(control, progress, walker_steps)

    monkeypatch.setattr(pieces._Limited, "report", tick)
    monkeypatch.setattr(Pace, "lap", lambda *args, **options: None)
    for module in pieces, budget:
        monkeypatch.setattr(module, "time", clock)


def dask_cluster():
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False}
    return distributed.Client(n_workers=2, threads_per_worker=1, **options)


def damaged(content, rng):
    """With a bit flipped, a sector zeroed, or its end cut off."""
    copy, place = bytearray(content), rng.integers(len(content))
    match rng.integers(3):
        case 0:
            copy[place] ^= 1 << rng.integers(8)
        case 1:
            sector = slice(place // 512 * 512, place // 512 * 512 + 512)
            copy[sector] = bytes(len(copy[sector]))
        case 2:
            del copy[place:]
    return bytes(copy)


def launch(name, path, scale):
    """Start a job in a new process, and wait until it has imported everything."""
    command = [sys.executable, __file__, name, str(path), str(scale)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "ready\n", process.communicate()
    return process


def killed_and_resumed(name, path, scale, delays):
    """Kill -9 after each delay, at every other one in mid-write, and then let the job finish.

    Gives the result's bits, the kills that met a running job, and those that cut a write short.
    """

    def drafts():
        return set(Path(path).parent.glob(f".{Path(path).name}.*.part"))

    kills = torn = 0
    for k, delay in enumerate(delays):
        earlier = drafts()
        process = launch(name, path, scale)
        time.sleep(delay)
        while k % 2 and not drafts() - earlier and process.poll() is None:
            time.sleep(0.001)
        process.kill()
        process.communicate()
        kills += process.returncode == -signal.SIGKILL
        torn += bool(drafts() - earlier)
    output, errors = launch(name, path, scale).communicate()
    assert output, errors
    return output.strip(), kills, torn


if __name__ == "__main__":
    from tdmc._run import checkpoint, dispatch

    # Save all the time, and slowly, so that kills land in every state.
    checkpoint.FIRST_SECONDS = checkpoint.LATER_SECONDS = 0.03
    checkpoint.REST = 1
    dispatch.PIECE_SECONDS = 0.02
    os.fsync = lambda file: time.sleep(0.02)
    warnings.simplefilter("ignore", tdmc.AccuracyWarning)
    JOBS[sys.argv[1]](0.5)
    print("ready", flush=True)
    print(bits(JOBS[sys.argv[1]](float(sys.argv[3]), checkpoint=sys.argv[2])))
