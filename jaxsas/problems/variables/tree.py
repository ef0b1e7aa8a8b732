"""Variables that are the weights in a pytree, for `Problem.from_pytree`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import checks
from jaxsas.core.shapes import AnyArray, ArrayT
from jaxsas.problems.variables.codec import Design, Variables, put
from jaxsas.problems.variables.kinds import Real


class TreeVariables(Variables):
    """A design is a tree like `start`, with each weight within `radius` of its value there.

    Each leaf of weights is declared as a `Real` under its path, with a range that holds all its
    entries. That is what a file stores, so a loaded result gives nested dicts of the same weights.
    """

    def __init__(self, start: PyTree, radius: float) -> None:
        self._radius = checks.real("radius", radius, 0)
        if not self._radius:
            raise ValueError(f"radius must be above 0, got {radius!r}")
        found, self._structure = jax.tree.flatten_with_path(start)
        self._searched = [at for at, is_weight in enumerate(_weight_marks(start)) if is_weight]
        if not self._searched:
            raise ValueError(f"start must hold at least one array of floats, got {start!r:.200}")
        self._others = [
            None if at in self._searched else leaf for at, (_, leaf) in enumerate(found)
        ]
        declared: Design = {}
        weights = []
        for path, leaf in (found[at] for at in self._searched):
            name = f"start{jax.tree_util.keystr(path)}"
            weights.append(array := checks.finite(name, _numbers(name, leaf)))
            keys = tuple(jax.tree_util.keystr((key,), simple=True) for key in path) or ("x",)
            low, high = array.min() - self._radius, array.max() + self._radius
            put(declared, keys, Real(low, high, shape=array.shape))
        super().__init__(declared)
        self.start = np.concatenate([array.ravel() for array in weights])

    def per_column(self, attribute: str) -> NDArray:
        bounds = {"low": self.start - self._radius, "high": self.start + self._radius}
        return bounds[attribute] if attribute in bounds else super().per_column(attribute)

    def exact(self, X: NDArray) -> NDArray:
        return X.astype(np.float64)

    def decode(self, X: ArrayT) -> PyTree:
        leaves, X = list(self._others), X.copy() if isinstance(X, np.ndarray) else X
        for at, leaf in zip(self._searched, self.leaves, strict=True):
            leaves[at] = leaf.part(X)
        return jax.tree.unflatten(self._structure, leaves)

    def designs(self, X: NDArray) -> list[PyTree]:
        return [self.decode(x) for x in X]

    def encode(self, argument: str, given: PyTree) -> NDArray:
        if (weights := self._weights(given, ())) is not None:
            return np.concatenate([_numbers(argument, leaf).ravel() for leaf in weights])
        try:
            return super().encode(argument, given)
        except (TypeError, ValueError) as error:
            raise ValueError(self._expected(argument)) from error

    def encode_traced(self, argument: str, design: PyTree, like: Array) -> Array:
        if (weights := self._weights(design, leading := like.shape[:-1])) is None:
            raise ValueError(self._expected(argument))
        return jnp.concatenate(
            [jnp.reshape(leaf, (*leading, -1)) for leaf in weights], -1, like.dtype
        )

    def check(self, argument: str, X: NDArray) -> None:
        slack = (np.abs(self.start) + self._radius) * np.finfo(np.float32).eps
        inside = np.abs(X - self.start) <= self._radius + slack
        checks.refuse_where(argument, X, ~inside, f"must be within {self._radius:g} of start")

    def _weights(self, tree: PyTree, leading: tuple[int, ...]) -> list[AnyArray] | None:
        """The searched leaves of a tree like `start`, or None for anything else."""
        leaves, structure = jax.tree.flatten(tree)
        if structure != self._structure:  # type: ignore[operator]
            return None
        weights = [leaves[at] for at in self._searched]
        shapes = [(*leading, *leaf.kind.shape) for leaf in self.leaves]
        return weights if list(map(np.shape, weights)) == shapes else None

    def _expected(self, argument: str) -> str:
        shapes = ", ".join(f"{leaf.name}: {leaf.kind.shape}" for leaf in self.leaves)
        return f"{argument} must have the structure and the shapes of start ({shapes:.300})"


def _weight_marks(start: PyTree) -> list[bool]:
    """Which leaves are searched. A Python float in an Equinox module is a setting."""
    module = getattr(sys.modules.get("equinox"), "Module", ())

    def holds_weights(leaf: object) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic | Array):
            return False
        return leaf.size > 0 and jnp.issubdtype(leaf.dtype, jnp.inexact)

    nodes = jax.tree.leaves(start, is_leaf=lambda node: isinstance(node, module))
    return [
        isinstance(node, float) or holds_weights(leaf)
        for node in nodes
        for leaf in jax.tree.leaves(node)
    ]


def _numbers(name: str, leaf: AnyArray) -> NDArray:
    if np.iscomplexobj(leaf):
        raise TypeError(f"{name} must hold real numbers; give its two parts as separate leaves")
    return np.asarray(leaf, np.float64)
