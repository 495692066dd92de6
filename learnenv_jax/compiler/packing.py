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
        self.shapes, self.dtype = [np.shape(leaf) for leaf in leaves], dtype
        self.edges = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.size: int = self.edges[-1]

    def pack(self, tree: Any) -> Array:
        parts = [jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.dtype)

    def unpack(self, vectors: Any) -> Any:
        """From the last axis of a NumPy or JAX array. Its other axes lead in every leaf."""
        places = zip(self.edges, self.edges[1:], self.shapes, strict=False)
        return self.structure.unflatten(vectors[..., a:b].reshape(vectors.shape[:-1] + shape) for a, b, shape in places)

    def fits(self, tree: Any) -> bool:
        leaves, structure = jax.tree.flatten(tree)
        return self.structure == structure and list(map(np.shape, leaves)) == self.shapes

    def element_paths(self) -> list[str]:
        """How each number of the vector is reached in the pytree, such as "['gain'][0]"."""
        leaves = jax.tree.leaves_with_path(self.unpack(np.zeros(self.size)))
        return [
            jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            for path, leaf in leaves
            for index in np.ndindex(leaf.shape)
        ]

    def __repr__(self) -> str:
        return str(self.structure.unflatten(f"array{shape}" for shape in self.shapes))
