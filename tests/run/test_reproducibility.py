"""A seed fixes the result, whatever the threads, the vector width or the cache."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is there to be limited)
from harness import ROOT, python
from threadpoolctl import threadpool_limits

import tdmc
from tdmc._cli.demos import cluster
from tdmc._compiler.back import order

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")


def jumpy(x, rng):
    count = rng.poisson(9 + 3 * np.sin(x)) + rng.binomial(40, 0.25)
    return x + (count - 19) / 10 + (rng.gamma(0.7) - 0.7) * np.tanh(x) ** 2


def weighted(**options):
    options = {"horizon": 10, "walkers": 3000, "rng": 1} | options
    weights = {"log_weight": lambda x, y: (x - y) / 2, "log_importance": lambda x: np.cos(x)}
    return tdmc.expectation(
        tdmc.Markov(jumpy), lambda rng: rng.normal(), np.exp, **weights, **options
    )


JOBS = {
    "cluster": lambda **options: cluster.rearrangement(0.4, walkers=150, rng=1, **options),
    "families": weighted,
    "lockstep": lambda **options: weighted(normalize=True, **options),
}


def fingerprint(estimate):
    samples = None if estimate.samples is None else estimate.samples.tobytes()
    return estimate.value, estimate.stderr, estimate.walker_steps, samples


def test_the_threads_of_blas_change_no_bit_of_a_learned_importance():
    plane = tdmc.SDE(0, 1, dt=0.1)
    event = {"ends_in": lambda x: x.sum() > 6, "horizon": 1, "coordinate": lambda x: x}
    tables = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            tables.append(tdmc.probability(plane, [0, 0], **event, rng=0).importance.values)
    np.testing.assert_array_equal(*tables)


@pytest.mark.parametrize("job", JOBS)
def test_cutting_a_kernel_into_passes_changes_no_bit(job, monkeypatch):
    found = []
    for short in 0, 10**6:
        monkeypatch.setattr(order, "SHORT", short)
        found.append(fingerprint(JOBS[job]()))
    assert found[0] == found[1]


@pytest.mark.parametrize("job", JOBS)
def test_threads_and_vector_width_change_no_bit(job, monkeypatch):
    expected = fingerprint(JOBS[job](workers=1))
    assert expected[0] > 0
    for width, workers in zip("12488", (2, 1, 3, 1, 2), strict=True):
        monkeypatch.setenv("TDMC_VECTOR_WIDTH", width)
        assert fingerprint(JOBS[job](workers=workers)) == expected


def test_more_walkers_extend_the_same_samples():
    np.testing.assert_array_equal(weighted(walkers=5000).samples[:3000], weighted().samples)


def test_seeds_and_generators():
    assert weighted(rng=2).value != weighted().value
    assert weighted(rng=None).value != weighted(rng=None).value
    shared = np.random.default_rng(1)
    assert weighted(rng=shared).value == weighted().value != weighted(rng=shared).value


# One kernel and one of the engine's loops: the two kinds of code that are kept.
SCRIPT = f"""
    import sys
    sys.path.append({str(ROOT / "tests" / "support")!r})
    import numpy as np
    from harness import run_compiled
    from tdmc._engine.copying import draw
    print(run_compiled(np.exp, [1.0]), draw(np.arange(1, 5, dtype=np.uint64) << np.uint64(40)))
"""


def test_a_cache_is_used_and_a_damaged_or_unwritable_one_is_harmless(tmp_path):
    expected = python(SCRIPT, TDMC_CACHE=str(tmp_path))
    written = {file: os.stat(file).st_mtime_ns for file in tmp_path.iterdir()}
    assert python(SCRIPT, TDMC_CACHE=str(tmp_path)) == expected
    assert written == {file: os.stat(file).st_mtime_ns for file in tmp_path.iterdir()}
    assert len(written) == 2

    for k, file in enumerate(written):
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 0xFF
        file.write_bytes([content, content[:100], b""][k % 3])
    assert python(SCRIPT, TDMC_CACHE=str(tmp_path)) == expected
    # Permissions do not stop the superuser, but a file in place of a folder does.
    assert python(SCRIPT, TDMC_CACHE=str(next(iter(written)) / "cache")) == expected


def test_no_job_in_vector_code_needs_numba():
    script = """
        import sys
        sys.modules["numba"] = None
        import numpy as np, tdmc
        well = tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=0.03, dt=0.05)
        rare = tdmc.probability(well, -1.0, hits=lambda x: x > 1, horizon=5, rtol=0.2, rng=0)
        found = tdmc.assimilate(well, -1.0, -np.ones(5), observe=tdmc.Gaussian(1), rng=0)
        print(rare.importance is not None, len(found.mean))
    """
    assert python(script) == "True 5\n"


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT is set"),
        ("import numba.core.untyped_passes as p; del p.IRProcessing", "IRProcessing"),
        ("import numba; sys.modules['numba.core.imputils'] = None", "lacks something"),
    ],
)
def test_without_numbas_help_a_function_runs_in_python_and_says_why(damage, reason):
    script = f"""
        import os, sys, warnings
        {damage}
        import numpy as np, tdmc
        warnings.simplefilter("ignore", tdmc.SpeedWarning)
        distinct = lambda x: len(np.unique(x))
        found = tdmc.expectation(tdmc.SDE(0, 1, dt=1), [0, 0], distinct, horizon=1, walkers=200)
        print(found.value, found.warnings[0])
    """
    value, warning = python(script).split(maxsplit=1)
    assert float(value) == 2
    assert "It runs in Python" in warning
    assert reason in warning


def test_the_package_runs_from_a_zip_file(tmp_path):
    archive = shutil.make_archive(tmp_path / "all", "zip", Path(tdmc.__file__).parents[1], "tdmc")
    script = """
        import tdmc
        found = tdmc.expectation(tdmc.SDE(2, 0, dt=1), 0, abs, horizon=1, walkers=200)
        print(found.value, ".zip" in tdmc.__file__)
    """
    assert python(script, PYTHONPATH=archive) == "2.0 True\n"
