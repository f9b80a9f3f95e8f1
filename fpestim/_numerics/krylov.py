"""Krylov-type tools for a fixed point v = G(v): Anderson's mixing, and a look at G's derivative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .arrays import Array

#: A step of GMRES costs about as much as a product with this many entries in each row.
_ENTRIES_PER_STEP = 70
#: The highest power of J, the most products, and the most steps of GMRES in a solve by sweeps.
_MAX_SWEEPS, _MAX_PRODUCTS, _MAX_STEPS = 7, 400, 150
#: The numbers that its basis may hold, and the fewest vectors that it has in any case.
_MAX_BASIS, _MIN_STEPS = 2e7, 10


def _orthogonalize(basis: Array, vector: Array) -> tuple[Array, Array]:
    """A vector's coordinates in orthonormal rows, and what is left; twice, to undo rounding."""
    coordinates = basis @ vector
    rest = vector - coordinates @ basis
    again = basis @ rest
    return coordinates + again, rest - again @ basis


class AndersonHistory:
    """The last few differences of iterates and of residuals.

    The residual differences are held as coordinates in a growing orthonormal basis. The least
    squares problem is then tiny, and a step costs a few passes over the history.
    """

    def __init__(self, size: int, memory: int) -> None:
        self.memory = memory
        self._basis = np.empty((min(memory + 10, size + 1), size))
        self._moves = np.empty((memory, size))
        self._coordinates = np.zeros((len(self._basis), memory))
        self._distance = np.zeros(memory)
        self._rank = self._count = 0

    def __len__(self) -> int:
        return min(self._count, self.memory)

    def add(self, move: Array, change: Array) -> None:
        """Record that moving the iterate by ``move`` changed the residual by ``change``."""
        length, distance = np.linalg.norm(change), abs(move).max()
        self.age(distance)
        if not length > 1e-11 * np.linalg.norm(move):
            return
        if self._rank == len(self._basis):
            rotation, kept = np.linalg.qr(self._coordinates)
            self._rank = len(kept)
            self._basis[: self._rank] = rotation.T @ self._basis
            self._coordinates[:] = 0
            self._coordinates[: self._rank] = kept
        inside, rest = _orthogonalize(self._basis[: self._rank], change / length)
        slot, novelty = self._count % self.memory, np.linalg.norm(rest)
        self._coordinates[:, slot] = 0
        self._coordinates[: self._rank, slot] = inside
        if novelty > 1e-12:
            self._basis[self._rank] = rest / novelty
            self._coordinates[self._rank, slot] = novelty
            self._rank += 1
        self._moves[slot], self._distance[slot] = move / length, 0.0
        self._count += 1

    def age(self, distance: float) -> None:
        """Note that the iterate, or the map itself, has moved by this relative distance."""
        self._distance += distance

    def step(self, residual: Array, mixing: float) -> Array:
        """The step that the history predicts to cancel most of ``residual``."""
        basis, k = self._basis[: self._rank], len(self)
        coordinates = self._coordinates[: self._rank, :k]
        # Each difference is trusted less the further the iteration has since moved from it.
        doubt = np.diag(1e-9 + np.minimum(self._distance[:k], 1.0))
        system, right = np.vstack([coordinates, doubt]), np.append(basis @ residual, np.zeros(k))
        weights = linalg.lapack.dgels(system, right)[1][:k]
        return mixing * (residual - (coordinates @ weights) @ basis) - weights @ self._moves[:k]


def solve_shifted(
    apply: Callable[[Array], Array], right: Array, rtol: float, max_steps: int
) -> Array:
    """The x with x − J x = ``right``, by GMRES. SciPy's loops over its basis in Python."""
    length, max_steps = np.linalg.norm(right), min(max_steps, len(right))
    if not 0 < length < np.inf:
        return right
    basis, H = np.empty((max_steps + 1, len(right))), np.zeros((max_steps + 1, max_steps))
    basis[0], missed, k = right / length, np.ones(1), 0
    while k < max_steps:
        image = basis[k] - apply(basis[k])
        if not np.isfinite(image).all():
            break
        H[: k + 1, k], rest = _orthogonalize(basis[: k + 1], image)
        H[k + 1, k] = leak = np.linalg.norm(rest)
        k += 1
        if leak < 1e-10:
            break
        # The residual is the first entry of the unit vector that is orthogonal to H's columns.
        basis[k], missed = rest / leak, np.append(missed, -(missed @ H[:k, k - 1]) / leak)
        if np.linalg.norm(missed) * rtol > 1:
            break
    if not k:
        return right
    return np.linalg.lstsq(H[: k + 1, :k], length * np.eye(k + 1)[0], 1e-9)[0] @ basis[:k]


def solve_by_sweeps(
    apply: Callable[[Array], Array], right: Array, rtol: float, row_length: float
) -> Array | None:
    """The same for a sparse J with rows of about that length; ``None`` if it takes too long.

    A product with short rows costs less than GMRES's own work on it, so GMRES is given a power of
    J: I − Jᵏ = (I − J)(I + J + … + Jᵏ⁻¹).
    """
    k, n_steps = _sweeps_and_steps(len(right), row_length)
    x = z = solve_shifted(_power(apply, k), right, rtol, min(_MAX_PRODUCTS // k, n_steps))
    for _ in range(k - 1):
        x = z + apply(x)
    missed = np.linalg.norm(right - x + apply(x))
    return x if missed <= 2 * rtol * np.linalg.norm(right) else None


def toward_fixed_vector(
    apply: Callable[[Array], Array], x: Array, rtol: float, row_length: float
) -> Array:
    """Move x towards its part that J keeps, by one cycle of GMRES on a power of J.

    That power may also keep a vector that cycles, which the mean over as many steps removes.
    """
    k, n_steps = _sweeps_and_steps(len(x), row_length)
    power = _power(apply, k)
    x = z = x + solve_shifted(power, power(x) - x, rtol, n_steps)
    for _ in range(k - 1):
        x = z + apply(x)
    return x / k


def _sweeps_and_steps(size: int, row_length: float) -> tuple[int, int]:
    """Choose the power of J and GMRES's steps. A higher power makes up for a shorter basis."""
    n_steps = int(np.clip(_MAX_BASIS / size, _MIN_STEPS, _MAX_STEPS))
    k = int(np.clip(_ENTRIES_PER_STEP / max(row_length, 1), 1, _MAX_SWEEPS))
    return k if n_steps == _MAX_STEPS else max(k, _MAX_PRODUCTS // n_steps), n_steps


def _power(apply: Callable[[Array], Array], k: int) -> Callable[[Array], Array]:
    def power(z: Array) -> Array:
        for _ in range(k):
            z = apply(z)
        return z

    return power


class Dominant(NamedTuple):
    part: Array  # The start's part along the mode of the largest rate.
    rate: float
    next_rate: float
    error: float  # Relative to the part's size.
    n_steps: int


def dominant_part(
    apply: Callable[[Array], Array], start: Array, tol: float, max_steps: int
) -> Dominant | None:
    """By Arnoldi's method; ``None`` unless one real mode is found to outlast all the others."""
    length, max_steps = np.linalg.norm(start), min(max_steps, len(start))
    basis, H = np.empty((max_steps + 1, len(start))), np.zeros((max_steps + 1, max_steps))
    basis[0] = start / length
    for k in range(1, max_steps + 1):
        if not np.isfinite(image := apply(basis[k - 1])).all():
            break
        H[:k, k - 1], rest = _orthogonalize(basis[:k], image)
        H[k, k - 1] = leak = np.linalg.norm(rest)
        closed = leak < 1e-13 or k == max_steps
        if closed or k % 4 == 0:
            rates, left, right = linalg.eig(H[:k, :k], left=True)
            top, *others = np.argsort(-abs(rates))
            next_rate = abs(rates[others[0]]) if others else 0.0
            share = left[0, top].conj() / np.vdot(left[:, top], right[:, top])
            gap = (abs(rates[top]) - next_rate) * min(abs(share), 1.0)
            simple = rates[top].imag == 0 and gap > 0
            if simple and (error := leak * abs(right[-1, top]) / gap) <= 0.01 * tol:
                part = length * (share * right[:, top]).real @ basis[:k]
                return Dominant(part, float(rates[top].real), float(next_rate), float(error), k)
        if closed:
            break
        basis[k] = rest / leak
    return None


class Spectrum(NamedTuple):
    rate: float  # The spectral radius of J.
    gain: float  # The norm of (I − J)⁻¹: by how much a residual understates the error.
    repelling: bool  # Whether an eigenvalue's real part exceeds 1, which no damping cures.


def examine(apply: Callable[[Array], Array], start: Array, max_steps: int = 60) -> Spectrum:
    """Arnoldi's method on J, run until the gain settles or the map clearly repels."""
    max_steps = min(max_steps, len(start))
    basis, H = np.empty((max_steps + 1, len(start))), np.zeros((max_steps + 1, max_steps))
    basis[0] = start / np.linalg.norm(start)
    found, last_gain, last_top = Spectrum(np.nan, 1.0, False), 0.0, 0.0
    for k in range(1, max_steps + 1):
        image = apply(basis[k - 1])
        if not np.isfinite(image).all():
            break
        H[:k, k - 1], rest = _orthogonalize(basis[:k], image)
        H[k, k - 1] = leak = np.linalg.norm(rest)
        closed = leak < 1e-6 or k == max_steps
        if closed or k % 4 == 0:
            values, vectors = np.linalg.eig(H[:k, :k])
            top = int(values.real.argmax())
            excess, doubt = values[top].real - 1, leak * abs(vectors[-1, top])
            smallest = np.linalg.svd(np.eye(k + 1, k) - H[: k + 1, :k], compute_uv=False)[-1]
            gain = 1 / max(min(smallest, abs(1 - values).min()), 1e-300)
            found = Spectrum(float(abs(values).max()), gain, excess > doubt + 1e-6)
            steady = abs(excess - last_top) < 0.15 * abs(excess)
            if closed or (
                steady and (gain < 1.2 * last_gain if excess < 0 else doubt < 1e-3 * excess)
            ):
                break
            last_gain, last_top = gain, excess
        basis[k] = rest / leak
    return found
