"""Workers run the model that the caller has, or say how theirs differs."""

import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import textwrap
import threading
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import Calculator
from jobs import bits, dask_cluster

import tdmc
from tdmc.adapters import ASEDynamics, ASEPotential

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
SOURCE = """
    import threading, types
    SPEED, LEVEL, calls = 0.5, 100.0, 0
    settings = types.SimpleNamespace(flow={"speed": 0.5})

    def by_variable(x):
        return SPEED + 0 * x

    def by_attribute(x):
        return settings.flow["speed"] + 0 * x

    class Flow:
        factor = 1.0

        def drift(self, x):
            return self.factor * SPEED + 0 * x

    def outside(x):
        global calls
        calls += 1
        return SPEED * (x < LEVEL)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(found := tmp_path_factory.mktemp("models"))
        yield found


@pytest.fixture(scope="module", params=["processes", pytest.param("dask", marks=pytest.mark.slow)])
def pool(request, folder):
    spawn = multiprocessing.get_context("spawn")
    with dask_cluster() if request.param == "dask" else ProcessPoolExecutor(2, spawn) as executor:
        yield executor


@pytest.fixture
def model(folder):
    name = f"model_{uuid.uuid4().hex}"
    (folder / f"{name}.py").write_text(textwrap.dedent(SOURCE))
    importlib.invalidate_caches()
    return importlib.import_module(name)


def distance(drift, executor):
    motion = tdmc.SDE(drift, 0, dt=0.25)
    return tdmc.expectation(
        motion, 0.0, lambda x: x, horizon=1, walkers=500, executor=executor
    ).value


def test_variables_attributes_and_classes_follow_the_caller(model, pool):
    drifts = model.by_variable, model.by_attribute, model.Flow().drift, lambda x: model.SPEED
    assert [distance(drift, pool) for drift in drifts] == [0.5] * 4
    model.SPEED, model.settings.flow["speed"], model.Flow.factor = 2.0, 3.0, 2.0
    assert [distance(drift, pool) for drift in drifts] == [2, 3, 4, 2]


def edit(model, old, new):
    path = Path(model.__file__)
    path.write_text(path.read_text().replace(old, new))


def test_an_edited_file_counts_once_the_caller_has_loaded_it(model, pool):
    edit(model, "return SPEED + 0 * x", "return 10 * SPEED + 0 * x")
    assert distance(model.by_variable, pool) == 0.5
    assert distance(importlib.reload(model).by_variable, pool) == 5


def test_an_outside_code_is_refused_by_the_name_of_what_differs(model, pool):
    assert distance(tdmc.batched(model.outside), pool) == 0.5  # though it counts its calls
    model.LEVEL = 50.0
    with pytest.raises(tdmc.Error, match=r"drift\.LEVEL is 50 here, and 100 there"):
        distance(tdmc.batched(model.outside), pool)


def test_an_outside_code_that_was_edited_is_refused(model, pool):
    edit(model, "x < LEVEL", "x <= LEVEL")
    with pytest.raises(tdmc.Error, match="the code of drift is different"):
        distance(tdmc.batched(model.outside), pool)


def test_threads_leave_the_callers_classes_alone():
    speed = 0.5

    class Flow:
        def drift(self, x):
            return speed + 0 * x

    with ThreadPoolExecutor(1) as threads:
        assert distance(Flow().drift, threads) == 0.5
    speed = 2.0
    assert distance(Flow().drift, None) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("import tdmc; tdmc.__version__ = '0.1.0'; del tdmc._run.executors.work", "tdmc 0.1.0"),
        ("import tdmc; tdmc._compiler.back.cache._SOURCES.popitem()", "other source code"),
    ],
)
def test_another_version_on_a_worker_is_named(change, message):
    spawn = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn, exec, (change,)) as old,
        pytest.raises(tdmc.Error, match=message),
    ):
        distance(1.0, old)


def test_mpi_workers_follow_the_caller(model, folder):
    (script := folder / "run.py").write_text(
        f"import tdmc, {model.__name__} as model\n"
        "from mpi4py.futures import MPIPoolExecutor\n"
        "if __name__ == '__main__':\n"
        "    with MPIPoolExecutor() as pool:\n"
        "        for model.SPEED in 0.5, 2.0:\n"
        "            motion = tdmc.SDE(model.by_variable, 0, dt=0.25)\n"
        "            print(tdmc.expectation(motion, 0, abs, horizon=1, executor=pool).value)\n"
    )
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py.futures", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["0.5", "2.0"], done.stderr


@pytest.mark.slow
def test_equal_jobs_on_dask_share_no_task_and_a_cancelled_one_says_so():
    def job():
        try:
            motion = tdmc.SDE(0, 1, dt=1)
            options = {"horizon": 30_000, "walkers": 5000, "rng": 0, "executor": client}
            outcomes.append(tdmc.expectation(motion, 0, np.square, **options).value)
        except tdmc.Error as error:
            outcomes.append(str(error))

    with dask_cluster() as client:
        outcomes, threads = [], [threading.Thread(target=job) for _ in range(2)]
        for thread in threads:
            thread.start()
        while len(keys := list(client.futures)) < 8:
            time.sleep(0.001)
        client.cancel(distributed.Future(keys[-1], client), force=True)
        for thread in threads:
            thread.join()
    assert "cancelled a task" in outcomes[0]
    assert outcomes[1] == pytest.approx(30_000, rel=0.08)


class ByFiles(Calculator):
    """A spring that reads its stiffness and its input from files, as outside programs do."""

    implemented_properties = ("energy", "forces")
    place = None

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        folder = Path(self.place or self.directory)
        np.save(draft := folder / f"{os.getpid()}.npy", atoms.positions)
        given = draft.replace(folder / "input.npy")
        time.sleep(0.0005)
        x, stiffness = np.load(given), float((folder / "stiffness").read_text())
        self.results = {"energy": stiffness * np.sum(x**2) / 2, "forces": -stiffness * x}


@pytest.fixture
def atom(tmp_path):
    (tmp_path / "stiffness").write_text("2")
    return Atoms("H", calculator=ByFiles(directory=tmp_path))


def spread(atom, executor):
    dynamics = ASEDynamics(atom, temperature=300, friction=0.02, dt=4)
    options = {"horizon": 40, "walkers": 60, "rng": 0, "executor": executor}
    return tdmc.expectation(dynamics, atom.positions, lambda x: np.sum(x**2), **options)


def test_each_worker_has_its_own_directory_with_the_same_inputs(atom, pool, tmp_path):
    assert bits(spread(atom, pool)) == bits(spread(atom, None))
    assert list((tmp_path / "tdmc-workers").glob("*/input.npy"))
    assert Path(atom.calc.directory) == tmp_path

    def energy(executor):
        potential = tdmc.SDE(0, 1, dt=1), np.zeros((1, 3)), ASEPotential(atom)
        return tdmc.expectation(*potential, horizon=1, walkers=400, rng=0, executor=executor)

    assert bits(energy(pool)) == bits(energy(None))


def test_a_file_that_all_workers_would_share_is_refused(atom, pool, tmp_path):
    atom.calc.place = str(tmp_path)
    with pytest.raises(tdmc.Error, match=r"through the file .*input\.npy"):
        spread(atom, pool)
