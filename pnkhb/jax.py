"""Minimise a JAX loss subject to bounds."""

import warnings
from collections.abc import Callable, Hashable
from copy import copy
from functools import lru_cache
from typing import Any, Unpack

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from pnkhb._autodiff.flat import Leaf, read_pair, solve, working_type
from pnkhb._problem.options import GivenOptions
from pnkhb._problem.signatures import Callback

try:
    import jax
    from jax.dtypes import canonicalize_dtype
except ImportError as error:
    raise ImportError(
        f'pnkhb.jax needs JAX; run pip install ".[jax]" in a clone ({error})'
    ) from error

__all__ = ["minimize"]

_KEPT = 16
"""The compiled code is kept for this many losses that the user has given to `jax.jit`."""


def minimize(
    fun: Callable[..., jax.Array],
    x0: object,
    args: tuple[object, ...] = (),
    *,
    bounds: tuple[object, object] | Bounds | None = None,
    callback: Callback = None,
    jit: bool = True,
    solver: Callable[..., OptimizeResult] | None = None,
    **options: Unpack[GivenOptions],
) -> OptimizeResult:
    """Minimise a JAX loss subject to bounds, with derivatives from JAX.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a scalar. x has the form of `x0`.
    x0 : pytree
        Its leaves are float32 or float64 arrays, or Python floats.
    args : tuple, optional
        The arrays in it are inputs of the compiled loss, and all else is a constant of it.
    bounds : (lower, upper) or Bounds, optional
        Each side is the pytree of `x0` or a prefix of it, whose leaves are None, numbers or
        arrays that broadcast. A dict may leave keys out.
    callback : callable, optional
        As for `pnkhb.minimize`, with x in the structure of `x0`.
    jit : bool, default True
        False runs the loss uncompiled, so that it may branch on values.
    solver : callable, optional
        A function with the arguments of `pnkhb.minimize`, to take its place on the flattened loss.
    **options
        Those of `pnkhb.minimize`, except `comm`. `hess_sparsity` is one matrix over the arrays of
        `x0` in order, each flattened by rows. JAX orders a dict by its sorted keys.

    Returns
    -------
    OptimizeResult
        That of `pnkhb.minimize`, with `x`, `jac`, `active` and the multipliers as pytrees like
        `x0`, on its devices.

    Examples
    --------
    >>> result = pnkhb.jax.minimize(lambda p: (p["a"] + 1) ** 2, {"a": 1.0}, bounds=(0, None))
    >>> float(result.x["a"])
    0.0
    """
    args = args if isinstance(args, tuple) else (args,)
    for name, tree in (("x0", x0), ("args", args), ("bounds", bounds), *options.items()):
        _refuse_traced(tree, name)
    named, structure = jax.tree_util.tree_flatten_with_path(x0)
    lowers, uppers = (_spread(side, x0, "x0") for side in read_pair(bounds))
    arrays, leaves = [], []
    for (path, value), lower, upper in zip(named, lowers, uppers, strict=True):
        name = f"x0{jax.tree_util.keystr(path)}"
        try:
            array = jax.numpy.asarray(value)
        except TypeError:
            raise ValueError(f"{name} must be an array, not {type(value).__name__}") from None
        _refuse_traced(array, name)
        arrays.append(array)
        leaves.append(
            Leaf(name, np.asarray(array), working_type(array.dtype.name, name), lower, upper)
        )
    _report_narrowing({"x0": x0, "args": args})
    return solve(
        _Transforms(fun, args, structure, arrays, jit), leaves, callback, solver, dict(options)
    )


def _refuse_traced(tree: Any, name: str) -> None:
    # A dict of bounds may have keys that JAX cannot sort, so this walks dicts itself.
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict):
        if type(leaf) is dict:
            _refuse_traced(list(leaf.values()), name)
        elif isinstance(leaf, jax.core.Tracer):
            raise ValueError(
                f"{name} is traced: minimize cannot run under jit, grad, vmap or scan. "
                "Call it from a Python loop, or through jax.pure_callback"
            )


def _report_narrowing(trees: dict[str, Any]) -> None:
    """Say which 64-bit NumPy values change when JAX, without x64, takes them as 32-bit ones."""
    remedy = 'Call jax.config.update("jax_enable_x64", True) first, or convert it yourself'
    rounded = []
    for root, tree in trees.items():
        for path, value in jax.tree_util.tree_flatten_with_path(tree)[0]:
            if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "iufc":
                continue
            name, narrow = root + jax.tree_util.keystr(path), canonicalize_dtype(value.dtype)
            with np.errstate(all="ignore"):
                taken = value.astype(narrow, copy=False)
            if narrow == value.dtype or np.array_equal(taken, value, equal_nan=True):
                continue
            if value.dtype.kind in "iu" or (np.isfinite(taken) != np.isfinite(value)).any():
                raise ValueError(f"{name} overflows the {narrow} that JAX would make it. {remedy}")
            rounded.append(name)
    if rounded:
        message = f"JAX rounds the float64 in {', '.join(rounded)} to float32. {remedy}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)


class _Transforms:
    """The loss, its gradient and its Hessian products, at the point of the latest `move_to`."""

    def __init__(
        self, fun: Callable[..., Any], args: Any, structure: Any, like: list[Any], jit: bool
    ) -> None:
        self._structure, self._like = structure, like
        self._as_they_are = jit and not any(a.committed for a in like)
        """A compiled function puts NumPy's arrays on the default device sooner than we can."""
        # Data that the loss closed over would be copied into the compiled code.
        constants, layout = jax.tree.flatten(args)
        self._data = {i: jax.numpy.asarray(a) for i, a in enumerate(constants) if _is_data(a)}
        others: Any = tuple((i, type(a), a) for i, a in enumerate(constants) if i not in self._data)
        # Any other function may read a global variable that has changed since the last run.
        keeps = isinstance(fun, jax.stages.Wrapped) and all(
            isinstance(a, Hashable) for *_, a in others
        )
        transform = _transform if keeps else _transform.__wrapped__
        self._evaluate, self._linearise, self._apply = transform(
            fun, structure, layout, others, jit
        )
        self._x: list[Any] = []
        self._gradient: Any = None
        self._linear: Any = None

    def move_to(self, x: list[Any]) -> None:
        self._x, self._gradient, self._linear = self._passed(x), None, None

    def value(self) -> Any:
        value, self._gradient = self._evaluate(self._x, self._data)
        if isinstance(value, jax.core.Tracer):
            _refuse_traced(value, "fun's value")
        return value

    def gradient(self) -> list[Any]:
        return list(map(np.asarray, self._gradient))

    def linearise(self) -> bool:
        self._linear = self._linearise(self._x, self._data)
        return True  # JAX differentiates a custom rule too, and raises where it cannot.

    def product(self, vector: list[Any]) -> list[Any]:
        return list(map(np.asarray, self._apply(self._linear, self._passed(vector))))

    def build(self, arrays: list[Any]) -> Any:
        return self._structure.unflatten(self._placed(arrays))

    def _passed(self, arrays: list[Any]) -> list[Any]:
        return arrays if self._as_they_are else self._placed(arrays)

    def _placed(self, arrays: list[Any]) -> list[Any]:
        return jax.device_put(arrays, [a.sharding if a.committed else None for a in self._like])


@lru_cache(maxsize=_KEPT)
def _transform(fun: Any, structure: Any, layout: Any, others: Any, jit: bool) -> tuple[Any, ...]:
    """Three functions, each compiled at its first call. `others` has the place, type and value of
    each leaf of `args` that is no array."""

    def loss(x: list[Any], data: dict[int, Any]) -> Any:
        leaves = data | {i: a for i, _, a in others}
        given = layout.unflatten([leaves[i] for i in range(len(leaves))])
        value = fun(structure.unflatten(x), *given)
        if value is None or isinstance(value, tuple | list | dict) or np.size(value) != 1:
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(f"fun must return one number, not {found}")
        return jax.numpy.reshape(value, ())

    def linearise(x: list[Any], data: dict[int, Any]) -> Any:
        # The Hessian is symmetric, so the gradient's pullback multiplies by it. Forward mode
        # would refuse a loss that has a `custom_vjp`.
        return jax.vjp(lambda x: jax.grad(loss)(x, data), x)[1]

    functions = jax.value_and_grad(loss), linearise, lambda linear, vector: linear(vector)[0]
    return tuple(map(jax.jit, functions)) if jit else functions


def _is_data(value: Any) -> bool:
    return isinstance(value, jax.Array) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    )


def _spread(bound: Any, node: Any, name: str) -> list[Any]:
    """One side of the bounds, for each leaf under `node`."""
    whole = jax.tree.structure(node)
    if bound is None or jax.tree_util.all_leaves([bound]):
        return [None if bound is None else np.asarray(bound)] * whole.num_leaves
    if jax.tree_util.all_leaves([node]) and isinstance(bound, list | tuple):
        return [bound]
    if isinstance(bound, dict) and isinstance(node, dict):
        for key in bound.keys() - node.keys():
            raise ValueError(f"bounds has the key {key!r}, but {name} has only {list(node)}")
        filled = copy(node)
        filled.update({key: bound.get(key) for key in node})
        bound = filled
    (branches, given), (children, wanted) = _children(bound), _children(node)
    if given != wanted:
        raise ValueError(f"bounds has {given} where {name} has {wanted}")
    return [
        leaf
        for (_, branch), (path, child) in zip(branches, children, strict=True)
        for leaf in _spread(branch, child, name + jax.tree_util.keystr(path))
    ]


def _children(node: Any) -> tuple[list[Any], Any]:
    return jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda child: child is not node)
