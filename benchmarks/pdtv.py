"""Our implementation of PDTV: primal-dual semismooth Newton on Huber-smoothed L1/TV.

At the minimum of Σ H_λ(u − f) + weight·Σ H_γ(‖∇u‖), with duals v and q,

    v + weight·∇ᵀq = 0,    max(λ, |u − f|)·v = u − f,    max(γ, ‖∇u‖)·q = ∇u.

Linearising the last two and eliminating the duals leaves one sparse system for the step in u.
With the duals scaled into their unit balls and the coupling symmetrised, it is positive definite.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def _gradient(shape):
    def forward(n):
        return sparse.diags_array([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])

    rows, columns = (sparse.eye_array(n) for n in shape)
    parts = [sparse.kron(forward(shape[0]), columns), sparse.kron(rows, forward(shape[1]))]
    return sparse.vstack(parts).tocsr()


def pdtv(image, weight, data_knee=1e-3, slope_knee=1e-2, tol=1e-4, max_iter=60):
    """For intensities of 0 to 255, which the paper's two knees assume."""
    grad, f = _gradient(image.shape), image.ravel().astype(float)
    u, v, q, first = f.copy(), np.zeros(f.size), np.zeros((2, f.size)), None
    for _ in range(max_iter):
        error, slope = u - f, (grad @ u).reshape(2, -1)
        size, length = np.maximum(data_knee, abs(error)), np.maximum(slope_knee, np.hypot(*slope))
        residual = error / size + weight * (grad.T @ (slope / length).ravel())
        first = first or np.linalg.norm(residual)
        if np.linalg.norm(residual) <= tol * first:
            break
        v, q = v.clip(-1, 1), q / np.maximum(1, np.hypot(*q))
        data = (1 - (size > data_knee) * v * np.sign(error)) / size
        normal = (length > slope_knee) * slope / length
        blocks = [
            [((i == j) - (q[i] * normal[j] + q[j] * normal[i]) / 2) / length for j in (0, 1)]
            for i in (0, 1)
        ]
        coupling = sparse.block_array([[sparse.diags_array(b) for b in row] for row in blocks])
        system = sparse.diags_array(data + 1e-7) + weight * grad.T @ coupling @ grad
        # Without the symmetric mode, SuperLU's factors fill in and take minutes.
        factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, 1, 2, options={"SymmetricMode": True})
        step = factors.solve(-residual)
        u, v = u + step, error / size + data * step
        q = slope / length + (coupling @ (grad @ step)).reshape(2, -1)
    return u.reshape(image.shape)
