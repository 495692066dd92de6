"""The standard error of a mean, from the batch means of one trajectory and nothing else."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

BATCHES = 32
# The slow part's correlation time in batches, and the factor by which it scales the variance of a long mean.
MEMORIES = (0.6, 1.25, 2.5, 5, 10, 20)
STRENGTHS = (0.002, 0.02, 0.2, 4, 16, 64, 256, 1024)
PRIOR_INDEPENDENT = 0.3
# Student's t for 31 degrees of freedom over the normal's, at 95%, with a margin for the choice of model.
WIDENING = 1.08
# A batch is far out at so many median distances from the median, if that is also this share of the median itself.
FAR_OUT, NOTICEABLE = 10, 0.5


@functools.cache
def _models(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each model: what whitens the batches' departures, its log weight, and the variance of their mean."""
    lag = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    covariances = [np.eye(count)]
    for memory in MEMORIES:
        kept = np.exp(-1 / memory)
        slow = np.where(lag == 0, 1 - memory * (1 - kept), memory / 2 * (1 - kept) ** 2 * kept ** (lag - 1.0))
        covariances += [np.eye(count) + (strength - 1) * slow for strength in STRENGTHS]
    differences = np.diff(np.eye(count), axis=0)
    roots = np.linalg.cholesky(differences @ np.array(covariances) @ differences.T)
    prior = np.append(PRIOR_INDEPENDENT, np.full(len(roots) - 1, (1 - PRIOR_INDEPENDENT) / (len(roots) - 1)))
    weights = np.log(prior) - np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1)
    return np.linalg.inv(roots), weights, np.mean(covariances, axis=(1, 2))


def standard_error(batches: Array) -> Array:
    """The error of the batches' mean, such that ±1.96 of it is a 95% interval.

    Batches need not be independent. So each model adds to independent scatter a slow part of either sign, and
    the models' answers are averaged by their likelihood.
    """
    whiten, weights, variance = (jnp.asarray(array, batches.dtype) for array in _models(len(batches)))
    changes = jnp.diff(batches)
    unit = jnp.max(jnp.abs(changes))
    scatter = jnp.mean((whiten @ (changes / unit)) ** 2, axis=1)
    belief = jax.nn.softmax(weights - len(changes) / 2 * jnp.log(scatter))
    return jnp.where(unit == 0, 0, WIDENING * unit * (belief @ jnp.sqrt(scatter * variance)))


def has_heavy_tails(batches: Array) -> Array:
    """Whether a few of these batch means, one row each, lie so far out that the rest say nothing of their mean.

    A tangent grows exponentially while the state lingers on a ridge between two wells. Its mean then comes from
    passages so rare that no run holds enough of them. The first batch is left out, since a transient may end in it.
    """
    centre = jnp.median(batches[1:], axis=0)
    distances = jnp.linalg.norm(batches[1:] - centre, axis=1)
    return distances.max() > jnp.maximum(FAR_OUT * jnp.median(distances), NOTICEABLE * jnp.linalg.norm(centre))


def over_columns(function: Callable[[Array], Any], tree: Any) -> Any:
    """`function` down the first axis of every array in `tree`, in one computation. Each of its results is a tree."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [leaf.reshape(BATCHES, -1) for leaf in leaves]
    edges = np.cumsum([part.shape[1] for part in columns[:-1]])

    def as_tree(row: Array) -> Any:
        parts = jnp.split(row, edges)
        return jax.tree.unflatten(structure, map(jnp.reshape, parts, (leaf.shape[1:] for leaf in leaves)))

    return jax.tree.map(as_tree, jax.vmap(function, 1)(jnp.concatenate(columns, axis=1)))
