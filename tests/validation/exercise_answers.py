"""Answers that a student might give: right ones unlike the textbook's, and typical mistakes."""

import numpy as np
import scipy.linalg
from scipy.optimize import lsq_linear


def lanczos(product, g, rank):
    """Arnoldi's method from +g, with T formed at the end."""
    basis, images, u = [], [], g
    while len(basis) < rank and np.linalg.norm(u) > 1e-12 * np.abs(images).max(initial=0):
        basis.append(u / np.linalg.norm(u))
        images.append(u := product(basis[-1]))
        for q in basis + basis:
            u = u - (q @ u) * q
    V, images = (np.reshape(rows, (-1, g.size)).T for rows in (basis, images))
    return V, (V.T @ images + images.T @ V) / 2


def times(H, v):
    ritz, Q = np.linalg.eigh(H.T)
    return H.shift * v + sum(
        (t - H.shift) * (u @ v) * u for t, u in zip(ritz, (H.V @ Q).T, strict=True)
    )


def woodbury(H, D, rhs):
    """Solve for Vᵀu."""
    inverse, B = 1 / (H.shift + D), H.T - H.shift * np.eye(len(H.T))
    scaled = inverse[:, None] * H.V
    along = np.linalg.inv(np.eye(len(B)) + H.V.T @ scaled @ B) @ (scaled.T @ rhs)
    return inverse * rhs - scaled @ (B @ along)


def interior_step(solve, K, w, lam, r, v, target, to_boundary):
    K = K.toarray()
    dz = solve(np.diag(K.T @ np.diag(lam / w) @ K), K.T @ (target / w - lam - lam * v / w) - r)
    dw = K @ dz + v
    dlam = (target - w * lam - lam * dw) / w
    pairs = zip([*w, *lam], [*dw, *dlam], strict=True)
    return dz, dw, dlam, min([1, *(-to_boundary * a / da for a, da in pairs if da < 0)])


def project(metric, y, lower, upper):
    """Bounded least squares, in units of the distance to the box."""
    z, free = np.clip(y, lower, upper), lower < upper
    if unit := np.linalg.norm(z - y):
        R = scipy.linalg.cholesky([times(metric, e) / metric.shift for e in np.eye(y.size)])
        box = [(side - z)[free] / unit for side in (lower, upper)]
        z[free] += unit * lsq_linear(R[:, free], R @ (y - z) / unit, box, "bvls", tol=1e-14).x
    return z


def search(trial, x, f, g, mu, armijo, backtrack, maxls):
    for size in mu * backtrack ** np.arange(maxls):
        z, fz = trial(size)
        if f - fz >= armijo * np.dot(g, x - z):
            return size
    return None


def uphill(H):
    """Choose the gradient first. Clipping leaves only a move in x[j], against g[j]."""
    C = np.linalg.inv(H)
    i, j = max(np.argwhere(~np.eye(len(H), dtype=bool)), key=lambda pair: abs(C[tuple(pair)]))
    g = np.zeros(len(H))
    g[i], g[j] = 1, -C[i, j] / C[j, j] / 2
    x = 1 + np.abs(C @ g)
    x[i] = 0
    return list(x), list(g)


def safe_step(H, lipschitz, armijo):
    least = min(np.linalg.eigvalsh([times(H, e) for e in np.eye(len(H.V))]))
    return min(1, (2 - 2 * armijo) * least / lipschitz)


PLAIN_LOOP = """
    for _ in range(200):
        r, v = np.where(fixed, 0, times(H, d) - K.T @ lam), K @ d - b - w
        small = norm(r) <= tol * norm(times(H, d)) and norm(v) <= tol * norm(d)
        if small and w @ lam <= tol**2 * (d @ times(H, d)):
            break
        solve = lambda D, rhs: woodbury(H, np.where(fixed, np.inf, D), rhs)
        target = centring * np.mean(w * lam)
        dz, dw, dlam, beta = interior_step(solve, K, w, lam, r, v, target, to_boundary)
        d, w, lam = d + beta * dz, w + beta * dw, lam + beta * dlam
    return y + d
"""
"""The end of the projection's stub, with no more than the exercise asks for."""

MISTAKES = [
    ("lanczos", "range(2)", "range(0)", "against all the earlier columns"),
    ("lanczos", " and norm(u) > 1e-12 * np.abs(T).max(initial=0)", "", "has run out"),
    ("lanczos", "T[-1, -2] = T[-2, -1] =", "T[-1, -2] =", "both above and below"),
    ("times", " - H.shift * along", "", "the shift counts twice"),
    ("times", " - H.shift * along) + H.shift * v", ")", "outside the range of V is lost"),
    ("times", "H.V.T @ v", "H.V.T @ (np.eye(len(v)) @ v)", "Multiply from the right"),
    ("woodbury", "H.T - H.shift * np.eye(len(H.T))", "H.T", "The shift counts twice"),
    ("woodbury", "(small, B @ (", "(np.linalg.inv(B) @ small, (", "is singular when c"),
    ("woodbury", "H.shift * np.eye(len(H.T))", "H.shift", "takes c from every entry"),
    ("woodbury", "(rhs - V @ a)", "(rhs + V @ a)", "the wrong sign"),
    ("interior_step", "K @ dz + v", "K @ dz", "also closes the residual v"),
    ("interior_step", ", np.max(-dlam / lam)", "", "Both w and λ limit β"),
    ("interior_step", "Kt @ p - r", "Kt @ p + r", "Check the signs"),
    ("interior_step", "to_boundary / max(to_boundary,", "1 / max(1,", "ends on the boundary"),
    ("project", "    while not done", "    return y + d\n    while not done", "That is y clipped"),
    (
        "project",
        "        # The paper tests only",
        "        if done:\n            return y + d\n        #",
        "test the gap",
    ),
    ("search", "armijo * min(float(g @ (z - x)), 0)", "0", "not by enough"),
    ("search", "armijo * min", "armijo * mu * min", "has μ in it already"),
    ("search", "bool(fz < f", "not (fz >= f", "NaN fails every comparison"),
    ("search", " and tried < maxls", "", "exactly maxls trials"),
    ("uphill", "np.sign(H[i, j])", "1", "The sign of H[i, j]"),
    ("uphill", "= 0, -2 * H", "= 1e9, -2 * H", "Nothing is clipped"),
    ("safe_step", "2 * s *", "s *", "keep the half"),
    ("safe_step", " * (1 - armijo)", "", "The share α"),
    ("safe_step", " if rank < n else np.inf", "", "When V is square"),
]
"""An exercise, an edit to its solution from old text to new, and some words of the right hint."""
