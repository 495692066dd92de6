"""Named arrays as one flat vector, which is all that a back end sees."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Packing:
    """The place of each leaf of a pytree like `example` in a vector of `size` numbers."""

    def __init__(self, example: Any, dtype: np.dtype) -> None:
        leaves = jax.tree.leaves(example)
        self.structure: Any = jax.tree.structure(example)
        self.dtype = dtype
        self.shapes = [np.shape(leaf) for leaf in leaves]
        sizes = [math.prod(shape) for shape in self.shapes]
        self.edges = np.cumsum([0, *sizes]).tolist()
        self.size: int = self.edges[-1]

    def pack(self, tree: Any) -> Array:
        parts = [jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.dtype)

    def unpack(self, vectors: Any) -> Any:
        """From the last axis of a NumPy or JAX array. Its other axes lead in every leaf."""
        leading_shape = vectors.shape[:-1]
        leaves = []
        for start, stop, shape in zip(self.edges[:-1], self.edges[1:], self.shapes, strict=True):
            leaves.append(vectors[..., start:stop].reshape(leading_shape + shape))
        return self.structure.unflatten(leaves)

    def fits(self, tree: Any) -> bool:
        """Whether a pytree has the example's structure and shapes."""
        leaves, structure = jax.tree.flatten(tree)
        return self.structure == structure and list(map(np.shape, leaves)) == self.shapes

    def element_paths(self) -> list[str]:
        """How each number of the vector is reached in the pytree, such as "['gain'][0]"."""
        paths = []
        for path, leaf in jax.tree.leaves_with_path(self.unpack(np.zeros(self.size))):
            for index in np.ndindex(leaf.shape):
                subscript = str(list(index)) if index else ""
                paths.append(jax.tree_util.keystr(path) + subscript)
        return paths

    def __repr__(self) -> str:
        return str(self.structure.unflatten(f"array{shape}" for shape in self.shapes))
