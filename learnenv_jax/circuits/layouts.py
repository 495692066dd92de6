"""Regulation matrices: one unit vector a regulator."""

import numpy as np

from ..checks import whole

MAX_REGULATORS = 1000
MAX_METABOLITES = 100


def ring(regulators: int) -> np.ndarray:
    """Two metabolites: vectors at 360°·k/n. Two regulators activate one each, and one activates both."""
    count = whole("regulators", regulators, at_most=MAX_REGULATORS)
    if count <= 2:
        return np.eye(2) if count == 2 else np.full((1, 2), np.sqrt(0.5))
    angles = 2 * np.pi * np.arange(count) / count
    return np.round(np.stack([np.cos(angles), np.sin(angles)], axis=1), 15) + 0.0


def axis_pairs(metabolites: int) -> np.ndarray:
    """An activator and a repressor for each metabolite: the activators first."""
    identity = np.eye(whole("metabolites", metabolites, at_most=MAX_METABOLITES))
    return np.concatenate([identity, 0 - identity])


def random_layout(regulators: int, metabolites: int, seed: int = 0) -> np.ndarray:
    """Directions drawn uniformly from the sphere."""
    shape = (
        whole("regulators", regulators, at_most=MAX_REGULATORS),
        whole("metabolites", metabolites, at_most=MAX_METABOLITES),
    )
    return _unit(np.random.default_rng(whole("seed", seed, at_least=0)).standard_normal(shape))


def spread_layout(regulators: int, metabolites: int, seed: int = 0) -> np.ndarray:
    """Directions spread evenly, as equal charges on a sphere settle. The seed picks the orientation."""
    from scipy.optimize import minimize

    start = random_layout(regulators, metabolites, seed)
    if start.shape[1] == 1:
        return (-1.0) ** np.arange(len(start))[:, None]

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        raw = flat.reshape(start.shape)
        points = _unit(raw)
        squared = np.maximum(2 - 2 * points @ points.T, 1e-12)
        np.fill_diagonal(squared, np.inf)
        force = 2 * squared**-1.5 @ points
        tangent = force - points * np.sum(force * points, axis=1, keepdims=True)
        return np.sum(squared**-0.5), (tangent / np.linalg.norm(raw, axis=1, keepdims=True)).ravel()

    settled = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-14)
    return _unit(settled.x.reshape(start.shape))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
