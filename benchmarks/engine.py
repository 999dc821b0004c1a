"""The engine's speed and memory: python benchmarks/engine.py [NAME ...]"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # every contender gets one core

import signal
import subprocess
import sys
import tempfile
import textwrap
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import by_hand
import numpy as np
from measure import compare, main, rate, spread

import tdmc
from tdmc._cli.demos import cluster as model

warnings.simplefilter("ignore", tdmc.AccuracyWarning)


def cluster_steps(walkers=10_000, workers=1):
    return model.rearrangement(0.2, walkers=walkers, workers=workers, progress=False).walker_steps


def yardstick(folder, *flags):
    program = Path(folder, f"cluster{len(flags)}")
    options = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-math-errno", *flags]
    source = Path(__file__).with_name("cluster.c")
    subprocess.run(["cc", *options, source, "-o", program, "-lm"], check=True)
    return lambda: (
        float(subprocess.check_output([program, "0.2", "1.6", "10000"]).split()[-1]) / 1e6
    )


def cluster():
    force = by_hand.lennard_jones_force(7)

    def move(x, rng):
        return x + model.DT * force(x) + np.sqrt(0.4 * model.DT) * rng.standard_normal(x.shape)

    def potential(x):
        gaps = x[:, 1:] - x.mean(axis=1, keepdims=True)
        return 8 * np.sqrt(np.einsum("daw,daw->aw", gaps, gaps).min(axis=0))

    def with_numpy():
        return by_hand.ticketed(model.HEXAGON.T, move, potential, 2000, 300)

    with tempfile.TemporaryDirectory() as folder:
        contenders = {"tdmc": lambda: rate(cluster_steps), "cluster.c": yardstick(folder)}
        compare("Cluster at gamma 0.2", contenders | {"NumPy": lambda: rate(with_numpy)})


def cluster_avx2():
    os.environ["TDMC_VECTOR_WIDTH"] = "4"
    with tempfile.TemporaryDirectory() as folder:
        in_c = yardstick(folder, "-mno-avx512f")
        compare("Cluster, both on AVX2", {"tdmc": lambda: rate(cluster_steps), "cluster.c": in_c})
    del os.environ["TDMC_VECTOR_WIDTH"]


def threads():
    with ProcessPoolExecutor(2) as pool:
        contenders = {
            "two threads": lambda: rate(lambda: cluster_steps(40_000, workers=2)),
            "two processes": lambda: rate(lambda: sum(pool.map(cluster_steps, [20_000] * 2))),
        }
        compare("Cluster on two cores", contenders)


def uphill(x):
    return 0.9 * (np.clip(x, -1, 0) ** 2 - 1) ** 2 / 0.16


def double_well():
    def move(x, rng):
        return x + 0.01 * x * (1 - x * x) + np.sqrt(0.0008) * rng.standard_normal(len(x))

    def with_tdmc():
        well = tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=0.04, dt=0.01)
        options = {"horizon": 10, "walkers": 100_000, "workers": 1, "progress": False}
        return tdmc.probability(
            well, -1.0, hits=lambda x: x >= 1, log_importance=uphill, **options
        ).walker_steps

    def with_numpy():
        return by_hand.ticketed(-1, move, lambda x: -uphill(x), 1000, 4000, lambda x: x >= 1)

    contenders = {"tdmc": lambda: rate(with_tdmc), "NumPy": lambda: rate(with_numpy)}
    compare("Double well with tickets", contenders)


def steering():
    """What a walker-step costs under an importance, beside one of brute force."""
    well = tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=0.04, dt=0.01)
    event = {"hits": lambda x: x >= 1, "horizon": 10, "workers": 1, "progress": False}

    given, seldom = {"log_importance": uphill, "walkers": 50_000}, tdmc.Branching(every=10)

    def steps(**options):
        return tdmc.probability(well, -1.0, **event, **options).walker_steps

    contenders = {
        "plain": lambda: rate(lambda: steps(walkers=100_000)),
        "given by hand": lambda: rate(lambda: steps(**given)),
        "the same, branching every 10": lambda: rate(lambda: steps(**given, branching=seldom)),
    }
    compare("Double well", contenders)
    for name, branching in ("at each step", "ticketed"), ("every 10", seldom):
        found = tdmc.probability(well, -1.0, **event, **given, branching=branching, rng=0)
        cost = (found.stderr / found.value) ** 2 * found.walker_steps
        print(f"  relative variance x walker-steps, branching {name}: {cost:.2g}")


def no_branching(title, dynamics, start, drift, noise, walkers, steps=1000, speedup=10):
    def with_tdmc():
        options = {"horizon": steps * dynamics.dt, "workers": 1, "progress": False}
        return tdmc.expectation(
            dynamics, start, np.sum, walkers=speedup * walkers, **options
        ).walker_steps

    def with_numpy():
        return by_hand.unbranched(start, drift, noise, dynamics.dt, steps, walkers)

    compare(title, {"tdmc": lambda: rate(with_tdmc), "NumPy": lambda: rate(with_numpy)})


def heavy_in_exp():
    """The Müller-Brown surface, a sum of four Gaussians."""
    height, a, b, c, x0, y0 = np.array(
        [
            [-200, -100, -170, 15],
            [-1, -1, -6.5, 0.7],
            [0, 0, 11, 0.6],
            [-10, -10, -6.5, 0.7],
            [1, 0, -0.5, -1],
            [0, 0.5, 1.5, 1],
        ]
    )

    def potential(x):
        u, v = x[0] - x0, x[1] - y0
        return np.sum(height * np.exp(a * u**2 + b * u * v + c * v**2))

    def force(x):
        total = np.zeros_like(x)
        for k in range(4):
            u, v = x[0] - x0[k], x[1] - y0[k]
            along, across = a[k] * u + b[k] / 2 * v, b[k] / 2 * u + c[k] * v
            term = -2 * height[k] * np.exp(along * u + across * v)
            total[0] += term * along
            total[1] += term * across
        return total

    dynamics = tdmc.Langevin(potential, temperature=10, dt=1e-4)
    no_branching("Müller-Brown (exp)", dynamics, [-0.55, 1.44], force, np.sqrt(20), 5000)


def heavy_in_sin():
    """A ring of eight coupled pendulums."""

    def drift(x):
        pull = np.sin(np.roll(x, -1, axis=0) - x)
        return pull - np.roll(pull, 1, axis=0) - np.sin(x) + 0.5

    no_branching("Pendulum ring (sin)", tdmc.SDE(drift, 1, dt=0.01), np.zeros(8), drift, 1, 1000)


def guiding(rows=20_000):
    """A pendulum whose angle is seen precisely."""
    pendulum = tdmc.SDE(lambda x: np.array([x[1], -np.sin(x[0]) - x[1]]), [0.1, 0.5], dt=0.05)
    observe = tdmc.Gaussian(0.01, of=lambda x: x[0])
    times = 0.05 * np.arange(1, rows + 1)
    data = tdmc.simulate(pendulum, [0.0, 0.0], times=times, observe=observe, rng=0).observations[0]

    def filtered(**options):
        tdmc.assimilate(pendulum, [0.0, 0.0], data, observe=observe, workers=1, **options)
        return rows

    contenders = {
        "plain, 1,000 walkers": lambda: rate(lambda: filtered(walkers=1000)),
        "guided, 1,000 walkers": lambda: rate(lambda: filtered(walkers=1000, guided=True)),
        "guided, 10 walkers": lambda: rate(lambda: filtered(walkers=10, guided=True)),
    }
    compare("A filter, with rows for walker-steps", contenders)


def in_new_process(script, **environment):
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def start_up():
    """Each run has a model of another form, so that only the engine's loops come from the cache."""
    script = """
        import numpy as np, tdmc
        well = tdmc.Langevin(lambda x: x**2 + np.cos(x) ** {power}, temperature=1, dt=0.01)
        tdmc.probability(well, 0, hits=lambda x: x > 2, horizon=1, log_importance=lambda x: x)
    """
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for power in range(2, 8):
            began = time.perf_counter()
            in_new_process(script.format(power=power), TDMC_CACHE=cache)
            seconds.append(time.perf_counter() - began)
    print(f"\nFrom a new interpreter to an answer: first ever {seconds[0]:.1f} s")
    print(f"  each new model after that: {spread(seconds[1:], 2)} s")


def memory():
    """Needs Linux. The first run only fills the cache."""
    script = """
        import tdmc
        tdmc.expectation(tdmc.SDE(0, 1, dt=0.05), 0, lambda x: 1, log_weight=lambda x, y: x - y,
                         horizon=1, walkers={walkers})
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    peaks = [int(in_new_process(script.format(walkers=n))) * 1024 for n in (10**3, 10**6, 10**7)]
    print(f"\nPeak memory: {peaks[1] / 1e6:.1f} MB at 1e6 walkers, {peaks[2] / 1e6:.1f} MB at 1e7")
    print(f"  growth over that of the samples: {(peaks[2] - peaks[1]) / (9e6 * 8):.3f}")


def responsiveness():
    script = """
        import time, tdmc
        motion = tdmc.SDE(0, 1, dt=0.01)
        tdmc.expectation(motion, 0, abs, horizon=1)
        for rate in (0.01, 1.0):
            began = time.perf_counter()
            try:
                tdmc.expectation(motion, 0, abs, log_weight=lambda x, y: rate, horizon=100)
            except tdmc.PopulationError:
                print(f"  growth of {rate} a step: refused in {time.perf_counter() - began:.1f} s")
    """
    print("\nA runaway population\n" + in_new_process(script), end="")
    command = [sys.executable, "-m", "tdmc", "demo", "cluster", "--walkers", "10000000"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    time.sleep(4)
    began = time.perf_counter()
    process.send_signal(signal.SIGINT)
    process.wait()
    print(f"From Ctrl-C to the end of the process: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    main(
        [
            cluster,
            cluster_avx2,
            threads,
            double_well,
            steering,
            guiding,
            heavy_in_exp,
            heavy_in_sin,
            start_up,
            memory,
            responsiveness,
        ]
    )
