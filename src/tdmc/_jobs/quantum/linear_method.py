"""The linear method of Toulouse and Umrigar (2007), which minimises a trial function's energy.

The function and its derivatives in the parameters span a space. The lowest state in that space says
how to change them. The estimate of the Hamiltonian is left unsymmetric, so that its noise vanishes
as the exact state is approached.
"""

from typing import NamedTuple

import numpy as np

from tdmc._compiler import Array

FURTHEST = 0.3  # the norm of what one step may add to the normalised function
REDUNDANT = 1e-7  # the share of the overlap below which a direction is left alone


class Proposal(NamedTuple):
    change: Array
    is_noise: bool
    energy: float
    error: float
    variance: float


def moments(energies: Array, logs: Array, slopes: Array) -> Array:
    """The sums that the method needs, from the local energies, and the derivatives of log |psi|
    and of the local energy. With b = (1, the first of those), they are of b b, and of b H b."""
    basis = np.column_stack([np.ones(len(energies)), logs])
    acted = basis * energies[:, None] + np.column_stack([np.zeros(len(energies)), slopes])
    squares = np.full((1, basis.shape[1]), energies @ energies)
    return np.concatenate(
        [np.einsum("wi,wj->ij", basis, part) for part in (basis, acted)] + [squares]
    )


def _matrices(sums: Array) -> tuple[Array, Array]:
    """The overlap and the Hamiltonian, with the derivatives made orthogonal to the function."""
    size = sums.shape[1]
    overlap, hamiltonian = sums[:size] / sums[0, 0], sums[size:-1] / sums[0, 0]
    centring = np.eye(size)
    centring[0, 1:] = -overlap[0, 1:]
    return centring.T @ overlap @ centring, centring.T @ hamiltonian @ centring


def _lowest(hamiltonian: Array, shift: float) -> Array:
    """In an orthonormal basis, the state that has most of the present function in it."""
    shifted = hamiltonian + shift * np.diag(np.arange(len(hamiltonian)) > 0)
    values, vectors = np.linalg.eig(shifted)
    downhill = values.real <= values.real.min() + 1e-300
    downhill |= (values.real <= hamiltonian[0, 0]) & (np.abs(vectors[0]) > 0.5)
    best = vectors[:, np.argmax(np.abs(vectors[0]) * downhill)]
    return np.asarray((best[1:] / (best[0] or 1e-300)).real)


def propose(first: Array, second: Array) -> Proposal:
    """From the sums over two halves of the walkers, whose difference shows the noise."""
    total = first + second
    overlap, hamiltonian = _matrices(total)
    energy, raw = hamiltonian[0, 0], np.diag(total[: len(overlap)])[1:] / total[0, 0]
    variance = max(total[-1, 0] / total[0, 0] - energy**2, 0.0)
    spreads = np.diag(overlap)[1:]
    scales = np.where(spreads > 1e-12 * raw, 1 / np.sqrt(np.maximum(spreads, 1e-300)), 0.0)
    values, vectors = np.linalg.eigh(overlap[1:, 1:] * np.outer(scales, scales))
    kept = values > REDUNDANT
    basis = np.zeros((len(overlap), 1 + kept.sum()))
    basis[0, 0], basis[1:, 1:] = 1, scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    hamiltonian = basis.T @ hamiltonian @ basis
    # A shift raises the other states, and so shortens the step.
    unit = np.abs(np.diag(hamiltonian) - energy).min(
        initial=np.inf, where=np.arange(len(hamiltonian)) > 0
    )
    for shift in [0.0, *(unit * 2.0 ** np.arange(-4, 40))]:
        if np.linalg.norm(step := _lowest(hamiltonian, shift)) <= FURTHEST:
            break
    halves = [basis.T @ _matrices(half)[1] @ basis for half in (first, second)]
    noise = np.linalg.norm(halves[0][1:, 0] - halves[1][1:, 0]) / 2
    usual = np.sqrt(len(step) * variance / total[0, 0])  # were the samples independent and normal
    gradient = np.linalg.norm(hamiltonian[1:, 0])
    is_noise = gradient <= 3 * max(noise, usual) or np.linalg.norm(step) < 1e-7
    error = np.sqrt(variance / total[0, 0])
    return Proposal(
        basis[1:, 1:] @ step, bool(is_noise), float(energy), float(error), float(variance)
    )
