"""The five papers in dense NumPy, one problem at a time and sharing no code with the solvers.

The tests hold the solvers to these, and the benchmark times the solvers against them.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.blas import get_blas_funcs
from scipy.special import log_ndtr

Array = np.ndarray


def rocs(y: Array, a: Array, sparsity: int, steps: int = 1000, c: float = 1e4) -> Array:
    """Algorithm 1 of ROCS for ``steps`` gradient steps: ``x`` at unit norm."""
    mu, eta, gamma = 1e-8, 1e-5, 1.9**2
    x = a.T @ y
    x, n = x / np.linalg.norm(x), np.zeros_like(y)
    for step in range(1, steps + 1):
        t = np.tanh(c * (a @ x))
        z = x + eta * 2 * c * (a.T @ ((y - n - t) * (1 - t**2)))  # (15), (17)
        x = z * (abs(z) >= np.partition(abs(z), -sparsity)[-sparsity])  # (16)
        if step % 50 == 0:
            e = y - np.tanh(c * (a @ x))
            flipped = gamma < e**2 + mu * n**2 - mu * (n - e) ** 2 / (1 + mu)
            n = flipped * (e + mu * n) / (1 + mu)  # (20)
    return x / np.linalg.norm(x)


def _parts(z: Array) -> Array:
    return np.ascontiguousarray(z).view(z.real.dtype)


def _tanh_terms(y: Array, argument: Array, outliers: Array, update: bool) -> tuple[Array, Array]:
    """The bracket of RoS (38), after (42) if ``update``."""
    t = np.tanh(_parts(argument))
    error = _parts(y) - t
    n = error * (abs(error) > 1.9) if update else _parts(outliers)
    return ((error - n) * (1 - t**2)).view(y.dtype), n.view(y.dtype)


def _row_norms(z: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", _parts(z), _parts(z)))


def _root_tau(norms: Array) -> float:
    """Section III-C of RoS."""
    mean = np.sort(norms)[: len(norms) - len(norms) // 100].mean()
    return mean + 5.5 * 1.4826 * np.median(abs(norms - np.median(norms)))


def rocs_doa(y: Array, a: Array, sources: int, steps: int, c: float = 1e4) -> Array:
    """(37) of ROCS, started from the beamformer's peaks: the row norms of ``X``."""

    def project(z: Array) -> Array:
        norms = np.pad(_row_norms(z), 1)
        heights = norms[1:-1] * ((norms[1:-1] > norms[:-2]) & (norms[1:-1] >= norms[2:]))
        return z * (heights >= np.sort(heights)[-sources])[:, None]

    x = project(a.conj().T @ y)
    x, n = x / np.linalg.norm(x), np.zeros_like(y)
    for step in range(steps):
        bracket, n = _tanh_terms(y, c * (a @ x), n, step > 0 and step % 50 == 0)
        x = project(x + 1e-5 * 2 * c * (a.conj().T @ bracket))
    return _row_norms(x)


def ros_as_printed(y: Array, t: Array, a: Array, steps: int, c: float = 1e4) -> Array:
    """The first stage of Algorithm 1 of RoS, where ``t`` is minus the threshold: ``X``."""
    points, augmented = a.shape[1], np.hstack([a, t])
    x, o = np.vstack([a.conj().T @ y, np.eye(y.shape[1])]), np.zeros_like(y)
    for step in range(steps):
        bracket, o = _tanh_terms(y, c * (augmented @ x), o, step > 0 and step % 50 == 0)
        x = x + 1e-5 * 2 * c * (augmented.conj().T @ bracket)  # (37a)
        norms = _row_norms(x[:points])
        if step % 50 == 0:
            level = _root_tau(norms)
        x[:points] *= (norms > level)[:, None]  # (37b)
    return x[:points]


def ros_magnitudes_as_printed(
    y: Array, t: Array, a: Array, x: Array, steps: int, c: float
) -> Array:
    """The second stage, in the real form (48), for the columns ``a`` and rows ``x``: ``X_c``."""
    count, snapshots = x.shape
    a_r = np.block([[a.real, -a.imag, t.real], [a.imag, a.real, t.imag]])
    x_r, y_r = np.vstack([x.real, x.imag, np.eye(snapshots)]), np.vstack([y.real, y.imag])
    o = np.zeros_like(y_r)
    for step in range(steps):
        fitted = np.tanh(c * (a_r @ x_r))
        if step > 0 and step % 50 == 0:
            o = (y_r - fitted) * (abs(y_r - fitted) > 1.9)
        x_r = x_r + 1e-5 * 2 * c * (a_r.T @ ((y_r - o - fitted) * (1 - fitted**2)))
        x_r[2 * count :] *= np.eye(snapshots)  # (52b)
    return (x_r[:count] + 1j * x_r[count : 2 * count]) / np.diag(x_r[2 * count :])


def ros(y: Array, t: Array, a: Array, sines: Array, steps: int = 1000) -> Array:
    """The first stage of RoS, rescaled as docs/methods/ros.md says: the row norms of ``X``."""
    c, eta, adjoint = 1.6, 0.01, a.conj().T.copy()
    synthesis = a * np.gradient(sines)
    synthesis /= np.linalg.norm(synthesis @ adjoint, 2)
    energy = np.vdot(t, t).real
    gain = np.vdot(t, y).real / energy
    x, o = adjoint @ (y - gain * t), np.zeros_like(y)
    level = _root_tau(_row_norms(x))
    x *= (_row_norms(x) > level)[:, None]
    for step in range(steps):
        bracket, o = _tanh_terms(y, c * (synthesis @ x + gain * t), o, step > 0 and step % 50 == 0)
        x += adjoint @ (eta / c * bracket)
        gain += eta / c * np.vdot(t, bracket).real / energy
        x[_row_norms(x) <= level] = 0
    return _row_norms(x)


def _weights(variant: str, a: Array, p: Array, factor: Array) -> Array:
    """(24), (35), (39) or (41), given the Cholesky factor of ``R``."""
    if variant in ("spice", "slim"):
        return np.sum(abs(a) ** 2, 0) if variant == "spice" else 1 / p
    quadratic = np.sum(abs(solve_triangular(factor, a, lower=True)) ** 2, 0)
    return quadratic if variant == "likes" else p * quadratic**2


def one_bit_spice(
    z: Array, h: Array, b: Array, variant: str, steps: int = 150, epsilon: float = 1e-4
) -> tuple[Array, float, Array]:
    """Table I of the weighted SPICE paper: ``β``, ``η`` and ``p``."""
    beta, eta, adjoint = np.full(b.shape[1], 1e-3 + 1e-3j, b.dtype), 0.0, b.conj().T
    p = abs(beta) ** 2
    for _ in range(steps):
        x = _parts(z) * _parts(b @ beta - eta * h)
        g = (_parts(z) * (x + np.exp(-(x**2) / 2 - log_ndtr(x)) / (2 * np.pi) ** 0.5)).view(b.dtype)
        covariance = get_blas_funcs("herk", [b])(
            1, np.sqrt(p)[:, None] * adjoint, trans=2, lower=True
        )  # B P Bᴴ
        factor = cho_factor(covariance + 2 * np.eye(len(z), dtype=p.dtype), lower=True)
        v1, v2 = cho_solve(factor, h), cho_solve(factor, g)
        eta = max(0, -np.vdot(h, v2).real / np.vdot(h, v1).real)
        beta = p * (adjoint @ (eta * v1 + v2))
        if variant == "slim":
            p = abs(beta) ** 2 + epsilon
        else:
            p = abs(beta) / np.sqrt(_weights(variant, b, p, factor[0]))
    return beta, eta, p


def weighted_spice(y: Array, b: Array, variant: str, steps: int) -> Array:
    """Section III of that paper, from the periodogram: ``γ`` of the last iteration."""
    a = np.hstack([b, np.eye(len(y))])
    p = abs(a.conj().T @ y) ** 2 / np.sum(abs(a) ** 2, 0) ** 2
    for _ in range(steps):
        factor = cho_factor((a * p) @ a.conj().T, lower=True)
        gamma = p * (a.conj().T @ cho_solve(factor, y))  # (27)
        p = abs(gamma) / np.sqrt(_weights(variant, a, p, factor[0]))  # (29)
    return gamma[: b.shape[1]]


def toybar(y: Array, a: Array, rho: float, starts: Array, steps: int = 400) -> Array:
    """Algorithm 1 of ToyBar from each of ``starts``: the row norms of the best ``S``."""
    step, adjoint = 1 / (2 * np.linalg.norm(a, 2) ** 2), a.conj().T.copy()
    results = []
    for s in starts:
        b, beta = s, 1.0
        for _ in range(steps):
            field = a @ b
            z = b - adjoint @ (2 * step * field * (1 - y / np.maximum(abs(field), 1e-30)))
            z *= np.maximum(1 - rho * step / np.maximum(_row_norms(z), 1e-30), 0)[:, None]  # (39)
            following = (1 + (1 + 4 * beta**2) ** 0.5) / 2  # (48)
            b, s, beta = z + (beta - 1) / following * (z - s), z, following  # (47)
        results.append((np.sum((abs(a @ s) - y) ** 2) + rho * _row_norms(s).sum(), _row_norms(s)))
    return min(results, key=lambda result: result[0])[1]


def cfn_ao(d: Array, t: Array, r: Array, steps: int = 500) -> tuple[Array, Array]:
    """Algorithm 1 of CFN-AO from (1, 1): the position, and ``n``."""
    z, n, cap = np.ones_like(t[0]), np.zeros_like(d), np.inf
    out, back = np.linalg.norm(z - t, axis=1)[:, None], np.linalg.norm(z - r, axis=1)
    for _ in range(steps):
        delta, p, c = d - n, back / out, out / back  # (22)
        gamma, beta = (delta / out).sum(1) @ (z - t), (delta / back).sum(0) @ (z - r)  # (20)
        new = ((1 + p).sum(1) @ t + (1 + c).sum(0) @ r + gamma + beta) / (2 + p + c).sum()  # (24)
        out, back = np.linalg.norm(new - t, axis=1)[:, None], np.linalg.norm(new - r, axis=1)
        s = d - out - back
        cap = min(cap, 3 * 1.4826 * np.median(abs(s - np.median(s))))  # (31), (32)
        n, z, old = s * (abs(s) >= cap), new, z  # (30)
        if np.linalg.norm(z - old) <= 1e-4 * np.linalg.norm(old):
            break
    return z, n
