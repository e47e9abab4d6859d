"""Minimise a PyTorch loss subject to bounds."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any, Unpack

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from pnkhb._autodiff.flat import Leaf, read_pair, solve, working_type
from pnkhb._autodiff.storage import Layout, overlaps
from pnkhb._problem.options import GivenOptions
from pnkhb._problem.signatures import Callback

try:
    import torch
except ImportError as error:
    raise ImportError(
        f'pnkhb.torch needs PyTorch; run pip install ".[torch]" in a clone ({error})'
    ) from error

from pnkhb._autodiff.autograd import Autograd, rebuild, to_numpy

__all__ = ["minimize"]


def minimize(
    fun: Callable[..., torch.Tensor],
    x0: "torch.Tensor | torch.nn.Module | Iterable[object]",
    args: tuple[object, ...] = (),
    *,
    bounds: tuple[object, object] | Bounds | None = None,
    callback: Callback = None,
    solver: Callable[..., OptimizeResult] | None = None,
    **options: Unpack[GivenOptions],
) -> OptimizeResult:
    """Minimise a PyTorch loss subject to bounds, with derivatives from autograd.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a scalar tensor. x has the form of `x0`.
    x0 : tensor, structure of tensors, or module
        A float32 or float64 tensor, or nested lists, tuples and dicts of them, is not changed.
        A module, or a structure of `Parameter` objects alone, is optimised in place and holds
        `result.x` afterwards, even after Ctrl-C. Frozen parameters and `.grad` are not touched.
    args : tuple, optional
        Further arguments for `fun`.
    bounds : (lower, upper) or Bounds, optional
        Each side is None, a number, an array that broadcasts, or a structure like `x0` in which
        one of those may stand for a whole branch. A dict may leave keys out. For a module, its
        keys name parameters or submodules, and the longest match counts. A tied parameter keeps
        the bounds of all its names.
    callback : callable, optional
        As for `pnkhb.minimize`, with x in the structure of `x0`.
    solver : callable, optional
        A function with the arguments of `pnkhb.minimize`, to take its place on the flattened loss.
    **options
        Those of `pnkhb.minimize`, except `comm`. `hess_sparsity` is one matrix over the arrays of
        `x0` in order, each flattened by rows.

    Returns
    -------
    OptimizeResult
        That of `pnkhb.minimize`, with `x`, `jac`, `active` and the multipliers in the structure
        and on the devices of `x0`. For a module, each is a dict by parameter name.

    Examples
    --------
    >>> import torch
    >>> start = torch.ones(2, dtype=torch.float64)
    >>> pnkhb.torch.minimize(lambda x: ((x + 1) ** 2).sum(), start, bounds=(0, None)).x.tolist()
    [0.0, 0.0]
    """
    if getattr(torch._C, "_are_functorch_transforms_active", bool)():
        raise ValueError("minimize cannot run under torch.func's vmap or grad; call it in a loop")
    # Unlike no_grad, inference mode is not lifted by enable_grad.
    with torch.inference_mode(False):
        args = tuple(map(_trackable, args if isinstance(args, tuple) else (args,)))
        return solve(*_prepare(fun, x0, args, bounds), callback, solver, dict(options))


def _prepare(
    fun: Callable[..., Any], x0: Any, args: tuple[Any, ...], bounds: Any
) -> tuple[Autograd, list[Leaf]]:
    lower, upper = read_pair(bounds)
    module = x0 if isinstance(x0, torch.nn.Module) else None
    tree = list(x0) if isinstance(x0, Iterator) else x0
    if module is not None:
        tree = {name: p for name, p in module.named_parameters() if p.requires_grad}
        lower, upper = _by_name(lower, module, np.maximum), _by_name(upper, module, np.minimum)
        lower, upper = ({name: side[name] for name in tree} for side in (lower, upper))
    found = list(_walk(tree, lower, upper, "x0"))
    tensors, leaves = [tensor for tensor, _ in found], [leaf for _, leaf in found]
    in_place = all(isinstance(tensor, torch.nn.Parameter) for tensor in tensors)
    if in_place:
        _check_writable({leaf.name: tensor for tensor, leaf in found}, module)

    def loss(inputs: list[Any]) -> Any:
        return fun(rebuild(tree, iter(inputs)) if module is None else module, *args)

    return Autograd(loss, tree, tensors, in_place), leaves


def _trackable(value: Any) -> Any:
    """The value, with a copy of each tensor from inference mode, which autograd refuses to save."""
    if torch.is_tensor(value):
        return value.clone() if value.is_inference() else value
    if type(value) in (list, tuple, dict):
        items = list(value.values() if isinstance(value, dict) else value)
        copies = list(map(_trackable, items))
        if any(copy is not item for copy, item in zip(copies, items, strict=True)):
            keyed = zip(value, copies, strict=True)
            return dict(keyed) if isinstance(value, dict) else type(value)(copies)
    return value


def _check_writable(variables: dict[str, Any], module: Any) -> None:
    """Each entry must be one variable, which a write to no other entry changes."""
    if len(set(map(id, variables.values()))) < len(variables):
        raise ValueError("x0 holds the same parameter twice")
    for name, tensor in variables.items():
        if tensor.is_inference():
            raise ValueError(f"{name} was made under inference_mode; build or load it outside")
    tensors = dict(variables)
    if module is not None:
        rest = [*module.named_parameters(), *module.named_buffers()]
        tensors |= {f"x0[{name!r}]": tensor for name, tensor in rest}
    layouts = {
        name: Layout(str(t.device), t.data_ptr(), t.element_size(), tuple(t.shape), t.stride())
        for name, t in tensors.items()
        if t.layout is torch.strided and t.numel()
    }
    for first, second in overlaps(layouts):
        if first == second and first in variables:
            raise ValueError(f"the entries of {first} share storage, as after expand; clone it")
        if any(name in variables and tensors[name].requires_grad for name in (first, second)):
            raise ValueError(
                f"{first} and {second} share storage, but autograd takes them for separate "
                "variables. Tie them by assigning one Parameter to both, or clone one"
            )


def _walk(node: Any, lower: Any, upper: Any, name: str) -> Iterator[tuple[Any, Leaf]]:
    """Each tensor under `node`, with the bounds that apply to it."""
    if isinstance(node, torch.Tensor):
        dtype = working_type(str(node.dtype).removeprefix("torch."), name)
        if node.is_meta:
            raise ValueError(f"{name} is on the meta device, and so has no values")
        start = to_numpy(node).copy()
        if isinstance(node, torch.nn.Parameter) and not node.requires_grad:
            lower = upper = start
        if isinstance(lower, Mapping) or isinstance(upper, Mapping):
            raise ValueError(f"bounds has a dict where {name} is a tensor")
        yield node, Leaf(name, start, dtype, to_numpy(lower), to_numpy(upper))
        return
    if not isinstance(node, Mapping | list | tuple):
        raise ValueError(f"{name} must be a tensor, or hold tensors, not {type(node).__name__}")
    keys = list(node) if isinstance(node, Mapping) else list(range(len(node)))
    lowers, uppers = (_branches(side, node, name) for side in (lower, upper))
    for key, low, high in zip(keys, lowers, uppers, strict=True):
        yield from _walk(node[key], low, high, f"{name}[{key!r}]")


def _branches(bound: Any, node: Any, name: str) -> list[Any]:
    """One side of the bounds, for each child of a container."""
    if not isinstance(bound, Mapping | list | tuple):
        return [bound] * len(node)
    if isinstance(node, Mapping) and isinstance(bound, Mapping):
        for key in bound.keys() - node.keys():
            raise ValueError(f"bounds has the key {key!r}, but {name} has only {list(node)}")
        return [bound.get(key) for key in node]
    if isinstance(node, Mapping) or isinstance(bound, Mapping) or len(bound) != len(node):
        raise ValueError(
            f"bounds has a {type(bound).__name__} of {len(bound)} where {name} is a "
            f"{type(node).__name__} of {len(node)}"
        )
    return list(bound)


def _by_name(bound: Any, module: Any, tighter: Any) -> dict[str, Any]:
    """One side of the bounds, for each parameter. A tied one keeps the bounds of all its names."""
    if isinstance(bound, list | tuple):
        raise ValueError("bounds for a module must be numbers, arrays or dicts by name")
    given = bound if isinstance(bound, Mapping) else {"": bound}
    named = dict(module.named_parameters(remove_duplicate=False))
    chosen: dict[str, Any] = {}
    for key in sorted(given, key=lambda key: (len(str(key).split(".")), key != "")):
        matches = [name for name in named if key == "" or f"{name}.".startswith(f"{key}.")]
        if key != "" and not matches:
            raise ValueError(f"bounds names {key!r}, but the module has only {list(named)}")
        chosen |= dict.fromkeys(matches, given[key])
    tied: dict[int, list[Any]] = {}
    for name, side in chosen.items():
        if side is not None:
            tied.setdefault(id(named[name]), []).append(to_numpy(side))
    joint = {key: reduce(tighter, sides) for key, sides in tied.items()}
    return {name: joint.get(id(parameter)) for name, parameter in named.items()}
