"""Threads, processes, Dask and MPI all give the answer of one machine."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import cloudpickle
import jobs
import numpy as np
import pytest
from jobs import JOBS, bits, dask_cluster

import tdmc
from tdmc._run import sharing
from tdmc._run.progress import Progress
from tdmc._run.workers import Workers

cloudpickle.register_pickle_by_value(jobs)  # as if it were a notebook
# Dask leaves sockets and processes to the garbage collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@cache
def alone(name, scale=1):
    return bits(JOBS[name](scale, workers=1))


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        with dask_cluster() as client:
            yield client.get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


@pytest.mark.slow
def test_every_job_gives_the_same_bits(executor, tmp_path):
    for name, job in JOBS.items():
        assert bits(job(executor=executor, checkpoint=tmp_path / name)) == alone(name), name


def outside_ground_state(**options):
    potential = tdmc.batched(lambda x: x * x / 2)
    return tdmc.ground_state(potential, 0, dt=0.1, duration=100, walkers=400, rng=0, **options)


def outside_probability(**options):
    motion = tdmc.SDE(tdmc.batched(np.negative), 1, dt=0.1)
    event = {"hits": lambda x: x > 3, "horizon": 1, "coordinate": lambda x: x}
    return tdmc.probability(motion, 0, **event, rtol=0.2, rng=0, **options)


@cache
def unshared(job):
    return bits(job(workers=1))


def moves_shared_out(monkeypatch):
    """Send every move of a pilot to the workers, however quick it is. Gives each one's parts."""
    parts, send = [], Workers.map

    def counted(workers, problem, work, items, control):
        if work is sharing._move:
            parts.append(len(items))
        return send(workers, problem, work, items, control)

    monkeypatch.setattr(sharing, "WORTH_SENDING", 0)
    monkeypatch.setattr(Workers, "map", counted)
    return parts


@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize("job", [jobs.probability, jobs.passage_time])
def test_a_pilot_that_threads_share_gives_the_same_bits(job, monkeypatch):
    parts = moves_shared_out(monkeypatch)
    assert bits(job(workers=3)) == unshared(job)
    assert max(parts) == 3 * sharing.PARTS_PER_WORKER


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")
@pytest.mark.parametrize("job", [jobs.probability, outside_probability, outside_ground_state])
def test_a_pilot_that_an_executor_shares_gives_the_same_bits(job, executor, monkeypatch):
    parts = moves_shared_out(monkeypatch)
    assert bits(job(executor=executor)) == unshared(job)
    assert max(parts) == 2 * sharing.PARTS_PER_WORKER


def test_an_online_filter_gives_the_same_bits(executor):
    def beliefs(**options):
        online = tdmc.Filter(jobs.well(), -1, observe=tdmc.Gaussian(0.4), lag=1, rng=0, **options)
        means = [online.update(0.25 * (k + 1), y).mean for k, y in enumerate(jobs.data(4))]
        return means, online.forecast(1).std, online.smoothed()[0].mean, online.log_likelihood

    assert beliefs(executor=executor) == beliefs()


def test_the_filter_of_a_result_outlives_its_executor():
    with ThreadPoolExecutor(1) as pool:
        found = jobs.assimilate(executor=pool)
    assert found.filter.forecast(1).mean == jobs.assimilate().filter.forecast(1).mean


def test_errors_arrive_with_their_own_traceback(executor):
    class FarAwayError(Exception):
        pass

    def fragile(x):
        if (x > 1).any():
            raise FarAwayError("too far")
        return x

    motion = tdmc.SDE(0, 1, dt=1)
    with pytest.raises(
        FarAwayError, match=r'(?s)too far.*in fragile.*raise FarAwayError\("too far"\)'
    ):
        tdmc.expectation(motion, 0, tdmc.batched(fragile), horizon=1, executor=executor)
    with pytest.raises(tdmc.ModelError, match="observable") as caught:
        tdmc.expectation(motion, 0, lambda x: x**0.5, horizon=1, executor=executor)
    assert caught.value.state < 0


def test_a_budget_ends_walkers_that_never_would(executor):
    sets = {"hits": lambda x: x > 1, "avoids": lambda x: x < -1}
    with pytest.warns(tdmc.AccuracyWarning, match="Unconverged"):
        tdmc.probability(tdmc.SDE(0, 0, dt=1), 0, **sets, max_walker_steps=1e6, executor=executor)


@pytest.mark.slow
def test_a_dask_worker_may_be_killed(monkeypatch):
    expected, advance = alone("families", 50), Progress.advance
    with dask_cluster() as client:
        before = client.run(os.getpid)
        victims = list(before.values())[:1]

        def advance_and_kill(bar, *args):
            advance(bar, *args)
            if victims and bar.done > bar.total / 10:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(Progress, "advance", advance_and_kill)
        assert bits(jobs.families(50, executor=client)) == expected
        assert not victims


@pytest.mark.slow
def test_mpi(tmp_path):
    script = tmp_path / "run.py"
    script.write_text(
        "from jobs import JOBS, bits\n"
        "from mpi4py.futures import MPIPoolExecutor\n"
        "if __name__ == '__main__':\n"
        "    with MPIPoolExecutor() as pool:\n"
        "        print(*(bits(job(executor=pool)) for job in JOBS.values()))\n"
    )
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", script]
    folders = Path(jobs.__file__).parent, Path(tdmc.__file__).parents[1]  # this very copy of tdmc
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == [alone(name) for name in JOBS], done.stderr


def test_what_cannot_be_used_or_sent_is_named():
    with pytest.raises(tdmc.InputError, match="Executor"):
        jobs.families(executor=4)
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool, pytest.raises(tdmc.InputError, match="cannot be sent"):
        tdmc.expectation(jobs.well(), 0, lambda x: x * bool(lock), horizon=1, executor=pool)
