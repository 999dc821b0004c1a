"""Each draw accepts and refuses what NumPy's does, at the edges of its arguments."""

import itertools
from functools import reduce

import numpy as np
import pytest
from harness import assert_estimates

import tdmc
from tdmc._compiler import (
    Graph,
    Kernel,
    Stream,
    both,
    leaves,
    new_block,
    pieces,
    read,
    row_input,
    write,
)
from tdmc._compiler.front.draws import Generator
from tdmc._compiler.front.trace import trace

EDGES = [-np.inf, -1.0, -0.5, -0.0, 0.0, 1e-300, 0.5, 1.0, 1.5, 3.0, 1e9, 1e19, np.inf, np.nan]
WORDS = np.random.default_rng(0).integers(2**64, size=4, dtype=np.uint64).view(float)
SCALARS = {
    1: "exponential rayleigh weibull pareto standard_gamma chisquare standard_t geometric poisson",
    2: "uniform normal lognormal laplace logistic gumbel gamma beta binomial negative_binomial",
    3: "triangular",
}
DRAWS = {
    name: (count, lambda rng, a, name=name: getattr(rng, name)(*a))
    for count, names in SCALARS.items()
    for name in names.split()
} | {
    "integers": (2, lambda rng, a: rng.integers(a[0], a[1])),
    "integers to an endpoint": (2, lambda rng, a: rng.integers(a[0], a[1], endpoint=True)),
    "choice": (3, lambda rng, a: rng.choice(3, p=a)),
    "choice without replacement": (3, lambda rng, a: rng.choice(3, 2, replace=False, p=a)),
    "dirichlet": (2, lambda rng, a: rng.dirichlet(a)),
    "multinomial": (3, lambda rng, a: rng.multinomial(a[0], a[1:])),
    "multivariate_normal": (
        3,
        lambda rng, a: rng.multivariate_normal([0, 0], [[a[0], a[1]], [a[1], a[2]]]),
    ),
}


def numpy_draws(draw, arguments):
    """Some draws, or None if NumPy raises or warns."""
    rng = np.random.default_rng(0)
    try:
        return np.array([np.ravel(draw(rng, arguments)) for _ in range(20)], float)
    except (ValueError, OverflowError, RuntimeWarning):
        return None


def our_draws(draw, arguments):
    """For each line of `arguments`: whether it is accepted, and the draw."""
    graph, size = Graph(), arguments.shape[1]
    stream = Stream(graph, [row_input(graph, k, "word") for k in range(4)])
    given = leaves(graph, row_input, 4, (size,))
    found = trace(stream, lambda tracer: tracer.call(draw, [stream.generator(), given], {}), {})
    valid = reduce(both, (requirement.holds for requirement in graph.requirements), True)
    outputs = dict(enumerate([valid, *pieces(found, graph)], 4 + size))
    block = new_block(len(arguments), 4 + size + len(outputs))
    write(block, slice(4 + size), np.c_[np.tile(WORDS, (len(arguments), 1)), arguments])
    Kernel(block.shape[1], outputs)(block, 0, len(arguments))
    table = read(block, slice(4 + size, None), len(arguments))
    return table[:, 0] == 1, table[:, 1:]


@pytest.mark.parametrize("name", DRAWS)
def test_the_edges(name):
    count, draw = DRAWS[name]
    arguments, wrong = np.array(list(itertools.product(EDGES, repeat=count))), []
    if name == "multivariate_normal":  # NumPy's tolerance is absolute, and LAPACK's for inf its own
        arguments = arguments[~(np.abs(arguments) > 3).any(axis=1)]
    for line, accepted, found in zip(arguments, *our_draws(draw, arguments), strict=True):
        expected = numpy_draws(draw, line + 0.0)  # -0.0 counts as 0, on purpose
        if accepted != (expected is not None):
            wrong.append(f"{line} is {'accepted' if accepted else 'refused'}")
        elif accepted and np.isfinite(expected).all() and not np.isfinite(found).all():
            wrong.append(f"{line} gives {found}")
        elif accepted and not np.isfinite(expected).any() and np.isfinite(found).all():
            wrong.append(f"{line} gives {found}, not {expected[0]}")
    assert not wrong, f"{len(wrong)}: {wrong[:: 1 + len(wrong) // 12]}"


def test_every_draw_is_compared():
    names = {name for name in vars(Generator) if not name.startswith("_")}
    plain = "random standard_normal standard_exponential standard_cauchy permutation shuffle"
    assert names <= {*DRAWS, *plain.split()}


@pytest.mark.parametrize(
    ("step", "mean"),
    [
        (lambda x, rng: rng.choice(3, p=np.full(3, 1 / 3, np.float32)), 1),
        (lambda x, rng: rng.choice([2, 4], size=(2, 1)).sum(), 6),
        (lambda x, rng: rng.integers(2**40) / 2**40, 0.5),
        (lambda x, rng: rng.random(dtype=np.float32), 0.5),
        (lambda x, rng: rng.binomial(3.9, 0.5), 1.5),
        (lambda x, rng: 1 + rng.normal(size=0).sum() + rng.gamma(-x), 1),
    ],
)
@pytest.mark.filterwarnings("ignore::tdmc.SpeedWarning")
def test_unusual_arguments_in_a_job(step, mean):
    found = tdmc.expectation(tdmc.Markov(step), 0.0, lambda x: x, horizon=1, rng=0)
    assert_estimates(found, mean, precision=0.01)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, rng: rng.chisquare(x),
        lambda x, rng: rng.normal(size=-1).sum(),
        lambda x, rng: rng.normal(size=2.0).sum(),
        lambda x, rng: rng.normal([0, 1], size=3).sum(),
        lambda x, rng: rng.choice(0),
        lambda x, rng: rng.choice([]),
        lambda x, rng: rng.choice(2, 3, replace=False).sum(),
        lambda x, rng: rng.choice(3, p=[0.5, 0.5]),
        lambda x, rng: rng.multivariate_normal([0, 0], np.ones((2, 2)), method="cholesky")[0],
    ],
)
@pytest.mark.filterwarnings("ignore::tdmc.SpeedWarning")
def test_a_job_refuses_what_numpy_does(step):
    with pytest.raises((ValueError, TypeError)):
        step(0.0, np.random.default_rng(0))
    with pytest.raises((tdmc.ModelError, ValueError, TypeError)):
        tdmc.expectation(tdmc.Markov(step), 0.0, lambda x: x, horizon=1, rng=0)
