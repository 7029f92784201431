"""Slow, plain transcriptions of the mathematics, which share no code with the library."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def _line(n, taps, periodic):
    """A filter along one axis. Rows that would reach outside are zero, unless it wraps."""
    matrix = np.zeros((n, n))
    for i in range(n):
        if periodic or all(0 <= i + step < n for step in taps):
            for step, value in taps.items():
                matrix[i, (i + step) % n] += value
    return sparse.csr_array(matrix)


def _separable(shape, filters, periodic):
    matrix = sparse.eye_array(1)
    for axis, n in enumerate(shape):
        matrix = sparse.kron(matrix, _line(n, filters.get(axis, {0: 1}), periodic), "csr")
    return matrix


def operator(name, shape, periodic=False, spacing=None, valid=None):
    """The components of B as sparse matrices. Differences that touch no data are dropped."""
    h, axes = spacing or [1] * len(shape), range(len(shape))
    first = {a: {0: -1 / h[a], 1: 1 / h[a]} for a in axes}
    if "+" in name:
        return [m for part in name.split("+") for m in operator(part, shape, periodic, spacing)]
    if name == "gradient":
        parts = [_separable(shape, {a: first[a]}, periodic) for a in axes]
    elif name == "hessian":
        parts = [_separable(shape, {a: {-1: 1, 0: -2, 1: 1}}, periodic) / h[a] ** 2 for a in axes]
        for a, b in itertools.combinations(axes, 2):
            parts.append(2**0.5 * _separable(shape, {a: first[a], b: first[b]}, periodic))
    else:
        bands = list(itertools.product((1, -1), repeat=len(shape)))[1:]
        filters = ({a: {0: sign / 2, 1: 0.5} for a, sign in enumerate(band)} for band in bands)
        parts = [_separable(shape, one, periodic) for one in filters]
    if valid is not None:
        parts = [sparse.diags_array(1.0 * (abs(m) @ ~valid.ravel() == 0)) @ m for m in parts]
    return parts


def total(parts, u, isotropic=True, weight=1.0):
    """Σ weight·‖Bu‖ as a CVXPY expression. `u` is a variable, or a list of coupled ones."""
    rows = cp.vstack([m @ one for one in (u if isinstance(u, list) else [u]) for m in parts])
    return cp.sum(cp.multiply(np.ravel(weight), cp.norm(rows, 2 if isotropic else 1, axis=0)))


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


def tv(f, weight, isotropic=True, second=0, **how):
    """The exact minimiser of TV or TV2, and its objective."""
    u = cp.Variable(f.size)
    cost = total(operator("gradient", f.shape, **how), u, isotropic, weight)
    if second:
        cost += second * total(operator("hessian", f.shape, **how), u, True, weight)
    value = minimise(cp.sum_squares(u - f.ravel()) / 2 + cost)
    return u.value.reshape(f.shape), value


def tl1_prox(z, step, a):
    """Zhang and Xin's closed form, for step·a|t| / (a + |t|)."""
    lam, size = step * a / (a + 1), abs(z)
    small = lam <= a**2 / (2 * (a + 1))
    threshold = lam * (a + 1) / a if small else np.sqrt(2 * lam * (a + 1)) - a / 2
    angle = np.arccos(np.clip(1 - 27 * lam * a * (a + 1) / (2 * (a + size) ** 3), -1, 1))
    root = 2 / 3 * (a + size) * np.cos(angle / 3) - 2 * a / 3 + size / 3
    return np.where(size > threshold, np.sign(z) * root, 0)


def admm(f, prox, rho, iterations, **how):
    """The TL1 paper's Algorithm 1, for a prox on the array of (component, pixel)."""
    grad = sparse.vstack(operator("gradient", f.shape, **how))
    solve = splu((sparse.eye_array(f.size) + rho * grad.T @ grad).tocsc()).solve
    d = b = np.zeros(grad.shape[0])
    for _ in range(iterations):
        u = solve(f.ravel() + rho * grad.T @ (d - b))
        z = grad @ u + b
        d = prox(z.reshape(f.ndim, -1)).ravel()
        b = z - d
    return u.reshape(f.shape)


def l1tv(f, lam, solver, alphas, iterations, start=None, free=1.0, isotropic=True):
    """Algorithms 1 to 4 of Micchelli et al., for intensities of 0 to 255."""
    grad = sparse.vstack(operator("gradient", f.shape))
    x, free = f.ravel(), np.ravel(free)
    u, b, alpha = x if start is None else start.ravel(), np.zeros(grad.shape[0]), alphas[0]

    def clip(v, radius):
        v = v.reshape(2, -1)
        size = np.hypot(*v) if isotropic else abs(v)
        return (v * radius / np.maximum(size, radius)).ravel()

    for k in range(1, iterations + 1):
        if k % 10 == 0:
            alpha = min(2 * alpha, alphas[1])
        if solver == "envelope":
            gamma = 2 * alpha * lam / 8
            moved = u - x - gamma / (lam * alpha) * (grad.T @ clip(grad @ u, 1 / gamma))
        else:
            moved = u - x - grad.T @ b / lam
        u = x + free * np.sign(moved) * np.maximum(abs(moved) - 1 / alpha, 0)
        b = clip(grad @ u + b, 1 / alpha)
    return u.reshape(f.shape)


def adaptive_median(f, y, x):
    """The median of the smallest window around (y, x) in which it is no extreme."""
    for r in itertools.count(1):
        window = np.sort(f[max(y - r, 0) : y + r + 1, max(x - r, 0) : x + r + 1], axis=None)
        if f.min() < window[(window.size - 1) // 2] and window[window.size // 2] < f.max():
            return window[window.size // 2]


def tgv(u, shape, second, periodic=False, spacing=None, valid=None):
    """Σ‖∇u − v‖ + second·Σ‖Ev‖, with a new variable v. Ev counts wherever the Hessian does."""
    h, axes, how = spacing or [1] * len(shape), range(len(shape)), (periodic, spacing, valid)
    gradient, hessian = (operator(name, shape, *how) for name in ("gradient", "hessian"))
    counted = [sparse.diags_array(1.0 * (abs(m).sum(1) > 0)) for m in gradient + hessian]
    v = [counted[a] @ cp.Variable(np.prod(shape)) for a in axes]

    def along(axis, step, field):
        return (
            _separable(shape, {axis: {step: -1 / h[axis], step + 1: 1 / h[axis]}}, periodic) @ field
        )

    strains = [along(a, -1, v[a]) for a in axes]
    strains += [
        (along(b, 0, v[a]) + along(a, 0, v[b])) / 2**0.5 for a, b in itertools.combinations(axes, 2)
    ]
    first = cp.vstack([m @ u - one for m, one in zip(gradient, v, strict=True)])
    rest = cp.vstack([m @ one for m, one in zip(counted[len(shape) :], strains, strict=True)])
    return cp.sum(cp.norm(first, 2, axis=0)) + second * cp.sum(cp.norm(rest, 2, axis=0))
