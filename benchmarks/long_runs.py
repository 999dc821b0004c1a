"""Crashes, the cost of checkpoints, and executors: python benchmarks/long_runs.py [NAME ...]"""

import math
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from unittest.mock import patch

import numpy as np
from engine import cluster_steps
from measure import compare, main, rate, spread

import jobs  # isort: skip
import tdmc
from tdmc._cli.demos import cluster
from tdmc._run.checkpoint import Checkpoint

warnings.simplefilter("ignore", tdmc.AccuracyWarning)
# Long enough to outlast twenty kills.
SCALES = {
    "families": 500,
    "controlled": 250,
    "probability": 600,
    "passage_time": 150,
    "assimilate": 250,
    "ground_state": 60,
    "fit": 100,
    "posterior": 150,
}


def _crash(name):
    delays = np.random.default_rng(0).uniform(0, 0.3, 20)
    with tempfile.TemporaryDirectory() as folder:
        found, kills, torn = jobs.killed_and_resumed(
            name, Path(folder, "run.nc"), SCALES[name], delays
        )
    same = found == jobs.bits(jobs.JOBS[name](SCALES[name]))
    verdict = "the same bits" if same else "DIFFERENT"
    return f"  {name:<14}{kills} kills, {torn} in mid-write: {verdict}"


def crashes():
    print("\nKilled with signal 9 at random moments, resumed each time, and compared with one run")
    with ProcessPoolExecutor() as pool:
        print(*pool.map(_crash, SCALES), sep="\n", flush=True)


def damage():
    print("\nRandom flipped bits, zeroed sectors and cuts, in results and checkpoints")
    rng, outcomes, slowest = np.random.default_rng(0), Counter(), 0.0
    with tempfile.TemporaryDirectory() as folder:
        path, files = Path(folder, "run.nc"), []
        for name, job in jobs.JOBS.items():
            job(checkpoint=Path(folder, name)).save(path)
            files += [
                (file.read_bytes(), jobs.bits(tdmc.load(file)))
                for file in (path, Path(folder, name))
            ]
        for whole, bits in islice(cycle(files), 2000):
            path.write_bytes(jobs.damaged(whole, rng))
            began = time.perf_counter()
            try:
                outcomes["the same" if jobs.bits(tdmc.load(path)) == bits else "CHANGED"] += 1
            except tdmc.FileError:
                outcomes["refused"] += 1
            slowest = max(slowest, time.perf_counter() - began)
    print(f"  {dict(outcomes)}; the slowest took {slowest:.2f} s")


def checkpoint_cost():
    print("\nTime spent saving during a run, and in the last save, which holds the result")
    saves, save = [], Checkpoint.save

    def timed(*args):
        began = time.perf_counter()
        save(*args)
        saves.append(time.perf_counter() - began)

    for name, job in {
        "probability": partial(cluster.rearrangement, 0.2, walkers=100_000),
        "ground_state": partial(jobs.ground_state, 50, walkers=12_000),
        "assimilate": partial(jobs.assimilate, 1000, walkers=30_000, quantiles=()),
    }.items():
        with tempfile.TemporaryDirectory() as folder, patch.object(Checkpoint, "save", timed):
            saves.clear()
            began = time.perf_counter()
            job(checkpoint=Path(folder, "run.nc"), workers=1, progress=False)
            seconds = time.perf_counter() - began
        during, last = sum(saves[:-1]) / seconds, saves[-1] / seconds
        print(f"  {name:<14}{during:.2%} and {last:.2%} of {seconds:.0f} s", flush=True)


def dask():
    import distributed

    walkers, sizes = 330_000, []
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.Client(n_workers=2, **options) as client, ProcessPoolExecutor(2) as pool:
        executor, coordinator = client.get_executor(), []
        submit = executor.submit

        def weighed(function, *args):
            future = submit(function, *args)
            sent = sum(map(len, args[1]["arguments"]))
            future.add_done_callback(lambda done: sizes.append((sent, len(done.result()))))
            return future

        def on_dask():
            began, tasks = time.thread_time(), len(sizes)
            found = cluster.rearrangement(0.2, walkers=walkers, executor=executor, progress=False)
            coordinator.append(1e3 * (time.thread_time() - began) / (len(sizes) - tasks))
            return found.walker_steps

        executor.submit = weighed
        contenders = {
            "two Dask workers": lambda: rate(on_dask),
            "two processes": lambda: rate(lambda: sum(pool.map(cluster_steps, [walkers // 2] * 2))),
        }
        list(pool.map(cluster_steps, [100] * 2))
        compare("Cluster, a job of about 30 s", contenders, rounds=2, warm_up=False)
    sent, received = np.median(sizes, axis=0)
    print(
        f"  each task: {sent:.0f} bytes out, {received:.0f} back; {spread(coordinator)} ms of the "
        "job's thread"
    )


def _costly_force(x):
    """A double well's, after a millisecond of work."""
    began = time.thread_time()
    while time.thread_time() < began + 1e-3:
        pass
    return math.fsum([x, -(x**3)])  # which cannot be traced, so the wait is not compiled away


def learning_on_two_processes():
    warnings.simplefilter("ignore", tdmc.SpeedWarning)
    well = tdmc.SDE(_costly_force, 0.3, dt=0.25)

    def job(**where):
        event = {"hits": lambda x: x >= 1, "horizon": 4, "coordinate": lambda x: x}
        event["max_walker_steps"] = 60_000  # so that learning is much of the work
        found = tdmc.probability(well, -1.0, **event, rng=0, progress=False, **where)
        assert found.importance is not None
        print(f"  {found}", flush=True)
        return found.walker_steps

    with ProcessPoolExecutor(2) as pool:
        contenders = {
            "two processes": lambda: rate(partial(job, executor=pool)),
            "one": lambda: rate(job),
        }
        compare("A learned probability, with a force of 1 ms", contenders, rounds=1, warm_up=False)


if __name__ == "__main__":
    main([crashes, damage, checkpoint_cost, dask, learning_on_two_processes])
