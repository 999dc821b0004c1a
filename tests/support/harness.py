"""What the tests share: the statistical check, and a way to run one compiled function."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from functools import reduce
from itertools import accumulate
from pathlib import Path

import numpy as np

from tdmc._compiler import (
    Graph,
    Kernel,
    Stream,
    both,
    derivatives,
    flat,
    from_flat,
    from_pieces,
    leaves,
    new_block,
    pieces,
    read,
    row_input,
    write,
)
from tdmc._compiler.front.trace import arguments, trace
from tdmc._compiler.loops import keep_ties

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


def with_numpy(function, states):
    with np.errstate(all="ignore"):
        return np.array([function(state.copy()) for state in states], dtype=float)


def differences(function, states, order):
    """Five-point differences along each axis."""
    step = 1e-4 if order == 1 else 1e-3
    stencil = [1, -8, 0, 8, -1] if order == 1 else [-1, 16, -30, 16, -1]
    columns = [
        sum(c * with_numpy(function, states + k * step * axis) for k, c in enumerate(stencil, -2))
        for axis in np.eye(states.shape[1])
    ]
    return np.transpose(columns) / (12 * step**order)


def gradient(result, x):
    slopes = derivatives.gradient(derivatives.without_counted_loops(result, x), x)
    return flat.join([flat.spread(slope, node.size) for slope, node in zip(slopes, x, strict=True)])


def laplacian(result, x):
    """The gradient, and then the sum of the second derivatives, with weights 1, 2, 3 and so on."""
    weights = 1.0 + np.arange(sum(node.size for node in x))
    slopes, total = derivatives.laplacian(
        derivatives.without_counted_loops(result, x), x, (), weights
    )
    return flat.join([slopes, flat.line([total])])


def record(function, shape, *, exact=False):
    """The graph of `function` of one state: its inputs, its result, and where it raises nothing."""
    graph = Graph()
    x = arguments(graph, leaves(graph, row_input, 0, shape), "x")
    result = trace(
        Stream(graph, ()),
        lambda tracer: tracer.call(function, [from_pieces(graph, x, shape)], {}),
        {},
    )
    valid = reduce(both, (requirement.holds for requirement in graph.requirements), True)
    keep_ties([*pieces(result), valid], x, everywhere=exact)
    return graph, x, result, valid


def run_recorded(graph, result, valid, states):
    """Whether each state is valid, and its results in a line."""
    found = _run(graph, [valid, *pieces(result, graph)], states.reshape(len(states), -1))
    return found[:, 0] == 1, found[:, 1:]


def run_compiled(function, states, derive=None, *, exact=False):
    """`function` of each state, or `derive(result, inputs)` of it, through the whole compiler.

    Where NumPy should have raised an exception, all of a state's results are nan.
    """
    states = np.asarray(states, dtype=float)
    shape, size = states.shape[1:], states[0].size
    graph, x, result, valid = record(function, shape, exact=exact)
    if derive is not None:
        found = derive(result, x)
        result = from_flat(graph, found, shape if found.size == size else (found.size,))
    holds, found = run_recorded(graph, result, valid, states)
    return np.where(holds[:, None], found, np.nan).reshape(len(states), *np.shape(result))


def _run(graph, outputs, inputs):
    count, size = inputs.shape
    rows = list(accumulate((getattr(value, "size", 1) for value in outputs), initial=size))
    block = new_block(count, rows[-1])
    write(block, slice(size), inputs)
    assert Kernel(rows[-1], dict(zip(rows, outputs, strict=False)))(block, 0, count) == -1
    return read(block, slice(size, None), count)


def run_draws(function, words):
    """`function(rng)` for each line of `words`, which is the state of a generator."""
    graph = Graph()
    stream = Stream(graph, [row_input(graph, k, "word") for k in range(4)])
    result = trace(stream, lambda tracer: tracer.call(function, [stream.generator()], {}), {})
    return _run(graph, pieces(result, graph), np.array(words, dtype=np.uint64).view(float))


def run_words(count, state):
    graph = Graph()
    words = Stream(graph, [row_input(graph, k, "word") for k in range(4)]).words(count)
    return _run(graph, words, np.array([state], dtype=np.uint64).view(float)).view(np.uint64)[0]


def python(script, **environment):
    """What a script prints in a new interpreter."""
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(script)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def interrupted(script, *arguments, after, wait):
    """A script's errors, if it gets Ctrl-C `wait` seconds after it prints the line `after`."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script, *arguments], **pipes) as process:
        try:
            assert process.stdout.readline() == f"{after}\n"
            time.sleep(wait)
            process.send_signal(signal.SIGINT)
            return process.communicate(timeout=60)[1]
        finally:
            process.kill()
