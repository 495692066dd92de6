"""Regulation matrices: one unit vector a regulator."""

import numpy as np

from ..support.checks import whole

MAX_REGULATORS = 1000
MAX_METABOLITES = 100


def ring(regulators: int) -> np.ndarray:
    """Two metabolites: vectors at 360°·k/n. Two regulators activate one each, and one activates both.

    Args:
        regulators: how many rows, a whole number from 1 to 1000.

    Returns:
        σ, shape (regulators, 2), with rows of length 1.

    Examples:
        >>> le.ring(4).tolist()
        [[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]]
    """
    count = whole("regulators", regulators, at_most=MAX_REGULATORS)
    if count == 1:
        return np.full((1, 2), np.sqrt(0.5))
    if count == 2:
        return np.eye(2)
    angles = 2 * np.pi * np.arange(count) / count
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return _without_negative_zeros(np.round(directions, 15))  # Rounding makes cos 90° exactly 0.


def axis_pairs(metabolites: int) -> np.ndarray:
    """An activator and a repressor for each metabolite: the activators first.

    Args:
        metabolites: how many columns, a whole number from 1 to 100.

    Returns:
        σ, shape (2·metabolites, metabolites).

    Examples:
        >>> le.axis_pairs(1).tolist()
        [[1.0], [-1.0]]
    """
    identity = np.eye(whole("metabolites", metabolites, at_most=MAX_METABOLITES))
    return _without_negative_zeros(np.concatenate([identity, -identity]))


def random_layout(regulators: int, metabolites: int, seed: int = 0) -> np.ndarray:
    """Directions drawn uniformly from the sphere.

    Args:
        regulators: how many rows, a whole number from 1 to 1000.
        metabolites: how many columns, a whole number from 1 to 100.
        seed: a whole number of at least 0. The same seed gives the same matrix.

    Returns:
        σ, shape (regulators, metabolites), with rows of length 1.

    Examples:
        >>> le.random_layout(7, 3, seed=1).shape
        (7, 3)
    """
    shape = (
        whole("regulators", regulators, at_most=MAX_REGULATORS),
        whole("metabolites", metabolites, at_most=MAX_METABOLITES),
    )
    generator = np.random.default_rng(whole("seed", seed, at_least=0))
    return _unit(generator.standard_normal(shape))


def spread_layout(regulators: int, metabolites: int, seed: int = 0) -> np.ndarray:
    """Directions spread evenly, as equal charges on a sphere settle. The seed picks the orientation.

    Args:
        regulators: how many rows, a whole number from 1 to 1000.
        metabolites: how many columns, a whole number from 1 to 100.
        seed: a whole number of at least 0. The same seed gives the same matrix.

    Returns:
        σ, shape (regulators, metabolites), with rows of length 1.

    Examples:
        >>> tetrahedron = le.spread_layout(4, 3)
        >>> round(float(tetrahedron[0] @ tetrahedron[1]), 2)
        -0.33
    """
    from scipy.optimize import minimize

    start = random_layout(regulators, metabolites, seed)
    if start.shape[1] == 1:
        is_activator = np.arange(len(start)) % 2 == 0
        return np.where(is_activator, 1.0, -1.0)[:, None]

    def energy_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        raw = flat.reshape(start.shape)
        points = _unit(raw)
        squared_distance = np.maximum(2 - 2 * points @ points.T, 1e-12)
        np.fill_diagonal(squared_distance, np.inf)
        force = 2 * squared_distance**-1.5 @ points
        tangent = force - points * np.sum(force * points, axis=1, keepdims=True)
        gradient = tangent / np.linalg.norm(raw, axis=1, keepdims=True)
        return np.sum(squared_distance**-0.5), gradient.ravel()

    settled = minimize(energy_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-14)
    return _unit(settled.x.reshape(start.shape))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _without_negative_zeros(matrix: np.ndarray) -> np.ndarray:
    return np.where(matrix == 0, 0.0, matrix)
