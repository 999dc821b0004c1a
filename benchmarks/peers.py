"""tdmc against other libraries, on one core: python benchmarks/peers.py [NAME ...]

Each peer is installed from PyPI on first use, into its own environment under the folder that
TDMC_PEERS names (by default, tdmc-peers in the user's cache). Every contender, tdmc included, runs
its script from peer_scripts/ in a process of its own, and times itself there.
"""

import os
import subprocess
import sys
import tempfile
import time
import venv
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
from measure import compare, main, spread
from peer_scripts.dhaka import BEST
from peer_scripts.models import SEIR, Volatility
from peer_scripts.serve import decode, encode
from systems import SYSTEMS  # `measure` puts the tests on the path

from tdmc import units
from tdmc._cli.demos.lorenz import rmse, simulate
from tdmc._statistics import mixing

USER_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
ENVIRONMENTS = Path(os.environ.get("TDMC_PEERS") or USER_CACHE / "tdmc-peers").absolute()
# name: (its environment, what to install there). Their requirements conflict.
PEERS = {
    "particles": ("particles", ["particles"]),
    "BlackJAX": ("jax", ["blackjax"]),
    "BlackJAX, tuned": ("jax", ["blackjax"]),
    "PyVibDMC": ("pyvibdmc", ["pyvibdmc", "numpy", "h5py", "matplotlib"]),  # it declares none
    "pypomp": ("pypomp", ["pypomp==1.1.0"]),
    "WESTPA": ("westpa", ["westpa"]),
}
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
}
JAX = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
TUNED_JAX = {
    "TUNED": "1",
    "XLA_FLAGS": (
        "--xla_cpu_multi_thread_eigen=false "
        # Faster than the defaults: the widest vectors, and each loop compiled as one kernel.
        "--xla_cpu_prefer_vector_width=512 "
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
    ),
}
ROUNDS, RARE_EVENT_SECONDS = 5, 1200
WELL_HIT = 1.98424876e-3
cleanup = ExitStack()


def interpreter(name):
    if name not in PEERS:
        return sys.executable
    folder, packages = PEERS[name]
    python = ENVIRONMENTS / folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(ENVIRONMENTS / folder, with_pip=True)
    # Asking for the package, not the folder, lets an interrupted installation be finished.
    if subprocess.run(
        [python, "-m", "pip", "show", packages[0].partition("=")[0]], capture_output=True
    ).returncode:
        print(f"Installing {name} in {ENVIRONMENTS / folder}", flush=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


@cache
def contender(name):
    """Start a contender's script, and return a function that has it run a job."""
    script, _, tuned = name.lower().partition(",")
    command = [interpreter(name), Path(__file__).parent / f"peer_scripts/with_{script}.py"]
    settings = ONE_THREAD | JAX | (TUNED_JAX if tuned else {})
    # With an empty cache, tdmc compiles from nothing, as JAX does.
    empty = cleanup.enter_context(tempfile.TemporaryDirectory())
    options = {"env": os.environ | settings | {"TDMC_CACHE": empty}, "text": True}
    began = time.perf_counter()
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)
    cleanup.enter_context(process)

    def reply():
        return decode(process.stdout.readline() or sys.exit(f"{name} stopped with an error."))

    def run(job, **arguments):
        print(encode({"job": job, **arguments}), file=process.stdin, flush=True)
        return reply()

    versions = ", ".join(f"{package} {version}" for package, version in reply().items())
    print(f"Started {name} in {time.perf_counter() - began:.1f} s: {versions}", flush=True)
    return run


def column(runs, key):
    return np.array([run[key] for run in runs])


def race(title, peers, job, **arguments):
    """Compare the rates on one job. Returns each contender's runs, without its first."""
    print()
    contenders = {name: contender(name) for name in ("tdmc", *peers)}
    runs = {name: [] for name in contenders}

    def rate(name):
        found = contenders[name](job, **arguments)
        runs[name].append(found)
        return found["steps"] / found["seconds"] / 1e6

    rates = compare(title, {name: partial(rate, name) for name in runs}, ROUNDS)
    lead = rates[:, 0] / rates[:, [name in PEERS for name in runs]].max(axis=1)
    print(f"  tdmc over the fastest library: {spread(lead)}")
    print("  Seconds for the first run, which compiles and is left out above; and for the others")
    for name, (first, *others) in runs.items():
        print(f"    {name:<26}{first['seconds']:<26.3g}{spread(column(others, 'seconds'))}")
    return {name: found[1:] for name, found in runs.items()}


def filters(title, job, truth, data, walkers):
    title = f"{title}, {len(data):,} steps of {walkers:,} walkers"
    peers = ["BlackJAX, tuned", "BlackJAX", "particles", "Numba"]
    runs = race(title, peers, job, data=data, walkers=walkers)
    print("  RMSE of the filter mean; and the log-likelihood")
    for name, found in runs.items():
        errors = [rmse(means, truth) for means in column(found, "means")]
        print(f"    {name:<26}{spread(errors):<26}{spread(column(found, 'answer'), 7)}")


def lorenz():
    (truth,), (increments,) = simulate(1, np.random.default_rng(0))
    for walkers in (10, 1000):
        filters("Lorenz filter", "lorenz", truth, increments, walkers)


def _returns(steps):
    rng, path = np.random.default_rng(0), [Volatility.MEAN]
    for normal in rng.standard_normal(steps):
        path.append(Volatility.move(path[-1], normal))
    truth = np.array(path[1:])
    return truth, np.exp(truth / 2) * rng.standard_normal(steps)


def volatility():
    filters("Stochastic volatility", "volatility", *_returns(500), 100_000)


def small_call(calls=30):
    """Each contender reports the median of some whole calls."""
    print()
    job = {"job": "whole_calls", "data": _returns(50)[1], "walkers": 300, "calls": calls}
    ours, theirs = contender("tdmc"), contender("NumPy")
    for title, options in ("the same model", {}), ("new params each time", {"varied": True}):
        rounds = [
            [ours(**job, **options)["each"], theirs(**job)["each"]] for _ in range(1 + ROUNDS)
        ]
        seconds = np.array(rounds[1:])
        print(f"A whole call on 50 rows of 300 walkers, with {title}")
        print(f"  {spread(1e3 * seconds[:, 0])} ms, and NumPy's loop {spread(1e3 * seconds[:, 1])}")
        print(f"  its time over NumPy's: {spread(seconds[:, 0] / seconds[:, 1])}")


def first_answer():
    """The Lorenz filter of 10 walkers, in a new process with an empty cache."""
    print()
    _, (increments,) = simulate(1, np.random.default_rng(0))
    names, rounds = ["tdmc", "BlackJAX", "BlackJAX, tuned"], []
    for _ in range(ROUNDS):
        fresh = map(contender.__wrapped__, names)
        rounds.append([run("lorenz", data=increments, walkers=10)["seconds"] for run in fresh])
    seconds = np.array(rounds)
    print(f"The first answer ever, imports left out: {spread(seconds[:, 0])} s")
    for k in 1, 2:
        print(f"  its time over {names[k]}'s: {spread(seconds[:, 0] / seconds[:, k])}")


def particle_mcmc(rounds=3):
    print("\nThe posterior of stochastic volatility: 200 rows, 100 walkers, 3 parameters")
    job = {"job": "volatility_posterior", "data": _returns(200)[1], "walkers": 100}
    contenders, rates = {name: contender(name) for name in ("tdmc", "particles")}, []
    for run in contenders.values():
        run(**job, draws=20)  # compiles
    for name, run in [*contenders.items()] * rounds:
        found = run(**job, draws=2000)
        least = min(mixing(draws[None])[1] for draws in found["draws"])
        rates.append(least / found["seconds"])
        means = found["draws"].mean(axis=1).round(3)
        print(f"  {name:<12}{least:.0f} effective samples in {found['seconds']:.1f} s; {means}")
    ours, theirs = np.reshape(rates, (-1, 2)).T
    print(f"  Effective samples a second, warm-up included: {spread(ours / theirs)} x particles'")


def epidemic(title, job, **arguments):
    for walkers in 1000, 10_000:
        runs = race(f"{title}, {walkers:,} walkers", ["pypomp"], job, walkers=walkers, **arguments)
        print("  Log-likelihood")
        for name, found in runs.items():
            print(f"    {name:<26}{spread(column(found, 'answer'), 6)}")


def cholera():
    epidemic("Dhaka cholera", "cholera", folder=contender("pypomp")("data_folder")["folder"])


def cholera_fit(starts=3):
    print("\nFive parameters of Dhaka cholera, from starts up to threefold off, with 1,000 walkers")
    folder, best = contender("pypomp")("data_folder")["folder"], np.array([*BEST.values()])

    def score(values):
        return contender("tdmc")("cholera_score", folder=folder, values=values, walkers=10_000)

    top = score(best)["answer"]
    for start in best * 3 ** np.random.default_rng(0).uniform(-1, 1, (starts, len(best))):
        print(f"  From {top - score(start)['answer']:.0f} below the published maximum")
        for name in "tdmc", "pypomp":
            found = contender(name)("cholera_fit", folder=folder, start=start, walkers=1000)
            trace, moments = found["trace"], found["moments"]
            looks = range(4, len(trace) + 4, 5)
            close = (
                k for k in np.minimum(looks, len(trace) - 1) if score(trace[k])["answer"] > top - 2
            )
            first = next((f"{moments[k]:.0f} s" for k in close), "never")
            end = f"{top - score(trace[-1])['answer']:.1f} below after {moments[-1]:.0f} s"
            print(f"    {name:<10}within 2: {first:<10}ends {end}", flush=True)


def seir(weeks=520):
    rng, x, reports = np.random.default_rng(0), SEIR.START, []
    for day in range(7 * weeks):
        x = SEIR.step(x, day, np, rng.standard_gamma, rng.poisson, rng.binomial)
        if day % 7 == 6:
            chance = SEIR.SIZE / (SEIR.SIZE + SEIR.REPORTED * x[4] + 1)
            x, reports = (*x[:4], 0), [*reports, rng.negative_binomial(SEIR.SIZE, chance)]
    epidemic("SEIR", "seir", data=np.array(reports))


def quantum(walkers=10_000, dt=5):
    for system, steps in (("Morse", 4000), ("H2O", 2000)):
        title = f"{system}, {steps:,} steps of {walkers:,} walkers"
        settings = {"system": system, "walkers": walkers, "dt": dt, "steps": steps}
        runs = race(title, ["PyVibDMC", "Numba"], "quantum", **settings)
        exact = SYSTEMS[system][1] / units.wavenumber
        print(f"  Energy in cm^-1 at dt = {dt} (exact at dt = 0: {exact:.1f})")
        for name, found in runs.items():
            print(f"    {name:<26}{spread(column(found, 'answer') / units.wavenumber, 5)}")
        share = 100 * column(runs["PyVibDMC"], "in_model") / column(runs["PyVibDMC"], "seconds")
        print(f"  Per cent of PyVibDMC's time that is the potential: {spread(share, 2)}")


def rare_event():
    print()
    contenders = {name: contender(name) for name in ("tdmc", "WESTPA", "NumPy")}
    contenders["tdmc, given"] = partial(contenders["tdmc"], given=True)
    contenders["tdmc, 1 %"] = partial(contenders["tdmc"], rtol=0.01)
    first = {name: run("rare_event")["seconds"] for name, run in contenders.items()}
    runs, deadline = {name: [] for name in contenders}, time.perf_counter() + RARE_EVENT_SECONDS
    while time.perf_counter() < deadline:
        for name, run in contenders.items():
            runs[name].append(run("rare_event"))
    count = len(runs["tdmc"])
    squares = {name: (column(found, "answer") / WELL_HIT - 1) ** 2 for name, found in runs.items()}
    print(f"\nDouble well, P = {WELL_HIT:.4g}: {count} runs each. NumPy is brute force.")
    print("  tdmc learns its importance, or is given 0.9 of the barrier over the temperature.")
    print("  Mean probability; seconds for the first run, which is left out; and for the others")
    for name, found in runs.items():
        answers, seconds = column(found, "answer"), spread(column(found, "seconds"))
        mean = f"{answers.mean():.3e} +- {answers.std(ddof=1) / np.sqrt(count):.1e}"
        print(f"    {name:<12}{mean:<26}{first[name]:<10.3g}{seconds}")
    # A variance from so few runs is rough, and resampling them shows how rough.
    picks = np.random.default_rng(0).integers(count, size=(2000, count))
    for key, unit in (("cpu", "CPU seconds"), ("steps", "walker-steps")):
        print(f"  Relative variance about the exact value x {unit} (90 % bootstrap interval)")
        each = {name: squares[name] * column(found, key).mean() for name, found in runs.items()}
        costs = {name: np.append(v.mean(), v[picks].mean(axis=1)) for name, v in each.items()}
        for name, cost in costs.items():
            ratio = f"ratio {interval(cost / costs['tdmc'])}" if name != "tdmc" else ""
            print(f"    {name:<12}{interval(cost):<36}{ratio}")
        for name in "tdmc, 1 %", "tdmc, given":
            print(f"    WESTPA over {name}: {interval(costs['WESTPA'] / costs[name])}")


def interval(values):
    """The first value, and the range of the middle 90 % of the rest."""
    low, high = np.quantile(values[1:], [0.05, 0.95])
    return f"{values[0]:.3g} ({low:.3g} to {high:.3g})"


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # the contenders inherit it
    else:
        print("This system cannot pin a process to a core, so JAX may use several.")
    with cleanup:
        rates = [lorenz, volatility, small_call, first_answer, cholera, seir, quantum]
        main([*rates, particle_mcmc, cholera_fit, rare_event])
