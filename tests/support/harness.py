"""What the tests share: the statistical check, and a way to run one compiled function."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np

from tdmc._compiler.arrays import entries, plain, symbolic
from tdmc._compiler.draws import Stream
from tdmc._compiler.graph import Graph
from tdmc._compiler.kernel import Kernel, new_block, read, row_input, write
from tdmc._compiler.trace import arguments, keep_ties, trace

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
SIGMAS = 4  # a right answer fails one check in 16,000


def assert_agrees(value, stderr, exact, *, precision):
    """`value` is within its errors of `exact`, and those errors are below `precision` of it."""
    assert np.all(stderr <= precision * np.abs(exact)), f"too vague: {value} +- {stderr}"
    assert np.all(np.abs(value - exact) <= SIGMAS * stderr), f"{value} +- {stderr} is not {exact}"


def assert_estimates(estimate, exact, *, precision):
    assert_agrees(estimate.value, estimate.stderr, exact, precision=precision)


def mean_and_error(samples):
    return np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def run_compiled(function, states, derive=None):
    """`function` of each state, or `derive(result, inputs)` of it, through the whole compiler."""
    states = np.asarray(states, dtype=float)
    graph, size = Graph(), states[0].size
    x = arguments(graph, plain([row_input(graph, k) for k in range(size)]), "x")
    result = trace(graph, lambda: function(symbolic(x.reshape(states.shape[1:]).copy())))
    keep_ties(result.flat, x.flat, everywhere=False)
    if derive is not None:
        result = plain(derive(result.item(), entries(x))).reshape(states.shape[1:])
    block = new_block(len(states), size + result.size)
    write(block, slice(size), states.reshape(len(states), size))
    Kernel(block.shape[1], dict(enumerate(result.flat, size)))(block, 0, len(states))
    return read(block, slice(size, None), len(states)).reshape(len(states), *result.shape)


def run_draws(function, words):
    """`function(rng)` for each line of `words`, which is the state of a generator."""
    graph = Graph()
    stream = Stream([row_input(graph, k, "word") for k in range(4)])
    outputs = entries(function(stream.generator()))
    block = new_block(len(words), 4 + len(outputs))
    write(block, slice(4), np.array(words, dtype=np.uint64).view(float))
    Kernel(block.shape[1], dict(enumerate(outputs, 4)))(block, 0, len(words))
    return read(block, slice(4, None), len(words))


def python(script, **environment):
    """What a script prints in a new interpreter."""
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(script)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
