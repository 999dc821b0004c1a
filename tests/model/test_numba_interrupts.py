"""Ctrl-C stops every kind of loop on the Numba path."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from harness import interrupted
from numba_harness import on_numba, run_on_numba

slow = pytest.mark.slow


def counted(x):
    for _ in range(int(x)):
        x = np.cos(x)
    return x


def conditional(x):
    while x != 0:
        x = np.cos(x)
    return x


def short(x):
    for _ in range(min(int(x), 1000)):
        x += np.cos(x)
    return x


def nested(x):
    """No single loop is long."""
    for _ in range(1000):
        for _ in range(1000):
            x = short(short(x))
    return x


def comprehended(x):
    return len([k for k in range(int(x)) if np.cos(k) > 2 - x / 1e20])


def heavy(x):
    values = np.full(10**6, x)
    for _ in range(min(int(x), 4000)):
        values = np.cos(values)
    return values[0]


def branching(x):
    return 1.0 if x < 1 else branching(min(x, 100) - 1) + branching(min(x, 100) - 1.5)


@pytest.fixture
def ctrl_c():
    """Comes from another process, as a real one does, while the compiled code runs."""
    script = f"import os, time; time.sleep(0.3); os.kill({os.getpid()}, {signal.SIGINT.value})"
    senders = []
    yield lambda: senders.append(subprocess.Popen([sys.executable, "-c", script]))
    for sender in senders:
        sender.kill()
        sender.wait()


@pytest.mark.parametrize(
    ("function", "line"),
    [
        (counted, r"for _ in range\(int"),
        pytest.param(conditional, "while x", marks=slow),
        pytest.param(nested, "for _ in range", marks=slow),
        pytest.param(comprehended, "for k in", marks=slow),
        pytest.param(heavy, "for _ in range", marks=slow),
        pytest.param(branching, "else branching", marks=slow),
    ],
)
def test_ctrl_c_stops_it_and_names_the_line(function, line, ctrl_c):
    jitted = on_numba(function)
    jitted.compiled  # noqa: B018
    ctrl_c()
    with pytest.raises(KeyboardInterrupt, match=f"loop at test_numba_interrupts.py, line .*{line}"):
        run_on_numba(jitted, 1e18)
    assert jitted.repeats == 0


ENDLESS = """
import sys, tdmc

def step(x, rng):
    for _ in range(10**18 if x > 40 else 1):
        x += rng.wald(1.0, 100.0)
    return x

for horizon in 1, 99:
    found = tdmc.expectation(tdmc.Markov(step), 0.0, abs, horizon=horizon, workers=int(sys.argv[1]))
    print(found.compilation["step"][:5], flush=True)
"""


@slow
@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_stops_a_job(workers, tmp_path):
    script = tmp_path / "endless.py"
    script.write_text(ENDLESS)
    errors = interrupted(script, workers, after="Numba", wait=8)
    assert "KeyboardInterrupt" in errors
    assert "in the loop at endless.py, line 5 (`for _ in range(10**18" in errors
