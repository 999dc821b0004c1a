"""The benchmarks' jobs as a NumPy expert would write them: all walkers at once, in cache-sized
batches, with each component contiguous and the forces worked out by hand."""

import ctypes
import platform

import numpy as np

if platform.libc_ver()[0] == "glibc":
    # Keep freed memory, or each large temporary is mapped afresh and NumPy mostly waits for pages.
    for option in (-1, -3):  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
        ctypes.CDLL(None).mallopt(option, 1 << 30 if option == -1 else 1 << 25)


def ticketed(start, move, potential, steps, families, arrived=None):
    """Ticketed DMC with chi = V(y) - V(x), where a ticket is a ceiling on V. Returns the steps."""
    rng = np.random.Generator(np.random.SFC64(0))
    x = np.repeat(np.asarray(start, dtype=float)[..., None], families, axis=-1)
    level = potential(x)
    ceiling, work = level + rng.standard_exponential(families), 0
    for _ in range(steps):
        work += len(level)
        x = move(x, rng)
        new = potential(x)
        growth = np.exp(level - new)
        alive = new <= ceiling if arrived is None else (new <= ceiling) & ~arrived(x)
        extra = growth + rng.random(len(new)) - 1
        parents = np.flatnonzero(alive & (extra >= 1))
        parents = np.repeat(parents, extra[parents].astype(int))
        kept = np.flatnonzero(alive)
        tickets = 1 - (1 - 1 / growth[parents]) * rng.random(len(parents))
        ceiling = np.concatenate([ceiling[kept], new[parents] - np.log(tickets)])
        order = np.concatenate([kept, parents])
        x, level = x.take(order, axis=-1), new[order]
    return work


def unbranched(start, drift, noise, dt, steps, walkers):
    rng = np.random.Generator(np.random.SFC64(0))
    x = np.repeat(np.asarray(start, dtype=float)[..., None], walkers, axis=-1)
    for _ in range(steps):
        x += dt * drift(x)
        x += noise * np.sqrt(dt) * rng.standard_normal(x.shape)
    return steps * walkers


def lennard_jones_force(atoms):
    """The force for positions of shape (dimensions, atoms, walkers)."""
    first, second = np.triu_indices(atoms, 1)
    incidence = np.eye(atoms)[:, first] - np.eye(atoms)[:, second]

    def force(x):
        gaps = x[:, first] - x[:, second]
        q = 1 / np.einsum("dpw,dpw->pw", gaps, gaps)
        cube = q * q * q
        gaps *= q * cube * (48 * cube - 24)
        return incidence @ gaps

    return force


def many_atom_force(x):
    """For positions of shape (atoms, dimensions, walkers). Matrix products beat lists of pairs."""
    x = np.ascontiguousarray(x.transpose(2, 0, 1))
    norms = np.einsum("wad,wad->wa", x, x)
    q = (-2 * x) @ x.transpose(0, 2, 1)
    q += norms[:, :, None]
    q += norms[:, None, :]
    np.einsum("waa->wa", q)[:] = np.inf
    np.reciprocal(q, out=q)
    cube = q * q * q
    q *= cube
    cube -= 0.5
    q *= cube
    return 48 * (q.sum(axis=2, keepdims=True) * x - q @ x).transpose(1, 2, 0)
