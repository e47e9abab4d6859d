"""Minimise a PyTorch loss subject to bounds."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from scipy.optimize import OptimizeResult

from pnkhb._autodiff import Leaf, read_pair, solve, working_type

try:
    import torch
except ImportError as error:
    raise ImportError(
        f'pnkhb.torch needs PyTorch; run pip install ".[torch]" in a clone ({error})'
    ) from error

__all__ = ["minimize"]


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise the scalar tensor fun(x, *args), with derivatives from autograd.

    Parameters
    ----------
    x0 : a float32 or float64 tensor, or lists, tuples and dicts of them; it is not changed.
        Or a module, or `Parameter`s alone: those that require a gradient are then optimised in
        place and hold `result.x` afterwards, and `fun` gets the module or the parameters.
    bounds : a pair (lower, upper). Each is None, a number, an array that broadcasts, or a structure
        like x0's in which one of those may stand for a whole branch. A dict may leave keys out.
        For a module, its keys name parameters or submodules, and the longest match counts.
    callback, options : as for `pnkhb.minimize`.

    Returns
    -------
    `pnkhb.minimize`'s result, with `x`, `jac`, `active` and the multipliers in the structure and on
    the devices of x0. For a module that is a dict by parameter name.
    """
    lower, upper = read_pair(bounds)
    module = x0 if isinstance(x0, torch.nn.Module) else None
    tree = list(x0) if isinstance(x0, Iterator) else x0
    if module is not None:
        tree = {name: p for name, p in module.named_parameters() if p.requires_grad}
        lower, upper = _by_name(lower, module), _by_name(upper, module)
        lower, upper = ({name: side[name] for name in tree} for side in (lower, upper))
    found = list(_walk(tree, lower, upper, "x0"))
    tensors, leaves = [tensor for tensor, _ in found], [leaf for _, leaf in found]
    in_place = all(isinstance(tensor, torch.nn.Parameter) for tensor in tensors)
    if in_place and len(set(map(id, tensors))) < len(tensors):
        raise ValueError("x0 holds the same parameter twice")
    args = args if isinstance(args, tuple) else (args,)

    def loss(inputs: list[Any]) -> Any:
        return fun(_rebuild(tree, iter(inputs)) if module is None else module, *args)

    return solve(_Autograd(loss, tree, tensors, in_place), leaves, callback, options)


class _Autograd:
    """A first-order graph for each evaluation; a second-order one only where products are asked."""

    def __init__(
        self, loss: Callable[[list[Any]], Any], tree: Any, tensors: list[Any], in_place: bool
    ) -> None:
        self._loss, self._tree, self._tensors, self._in_place = loss, tree, tensors, in_place
        self._inputs: list[Any] = []
        self._outputs: Sequence[Any] = ()
        """The loss or, after `linearise`, its gradient, with the graph."""
        self._connected = False

    def move_to(self, x: list[Any]) -> None:
        self._outputs = ()  # Frees the last graph before the next is built.
        if not self._in_place:
            self._inputs = [tensor.requires_grad_() for tensor in self._placed(x)]
            return
        self._inputs = self._tensors
        with torch.no_grad():
            for parameter, array in zip(self._tensors, x, strict=True):
                parameter.copy_(torch.from_numpy(array))

    def value(self) -> Any:
        with torch.enable_grad():
            loss = self._loss(self._inputs)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise ValueError(f"fun must return a tensor of one element, not {found}")
        self._outputs = [loss]
        return _numpy(loss)

    def gradient(self) -> list[Any]:
        gradient, self._outputs = self._pull_back([None]), ()
        if not self._connected:
            raise ValueError(
                "autograd finds no path from x to fun's value: fun must use its first argument, "
                "without detaching it"
            )
        return list(map(_numpy, gradient))

    def linearise(self) -> None:
        self.value()
        self._outputs = self._pull_back([None], create_graph=True)

    def product(self, vector: list[Any]) -> list[Any]:
        return list(map(_numpy, self._pull_back(self._placed(vector), retain_graph=True)))

    def build(self, arrays: list[Any]) -> Any:
        return _rebuild(self._tree, iter(self._placed(arrays)))

    def _pull_back(self, weights: list[Any], **how: bool) -> list[Any]:
        """The gradient of Σ weightᵀ·output. It is zero for an unused or frozen input."""
        # Where the loss is linear, its gradient is a constant without a graph.
        live = [pair for pair in zip(self._outputs, weights, strict=True) if pair[0].requires_grad]
        free = [tensor for tensor in self._inputs if tensor.requires_grad]
        found: dict[int, Any] = {}
        if live and free:
            outputs, used = zip(*live, strict=True)
            parts = torch.autograd.grad(outputs, free, used, allow_unused=True, **how)
            found = {id(x): part for x, part in zip(free, parts, strict=True) if part is not None}
        self._connected |= bool(found)
        return [found[id(x)] if id(x) in found else torch.zeros_like(x) for x in self._inputs]

    def _placed(self, arrays: list[Any]) -> list[Any]:
        pairs = zip(arrays, self._tensors, strict=True)
        return [torch.from_numpy(array).to(like.device) for array, like in pairs]


def _numpy(value: Any) -> Any:
    return value.detach().to_dense().numpy(force=True) if torch.is_tensor(value) else value


def _walk(node: Any, lower: Any, upper: Any, name: str) -> Iterator[tuple[Any, Leaf]]:
    """Each tensor under `node`, with the bounds that apply to it."""
    if isinstance(node, torch.Tensor):
        dtype = working_type(str(node.dtype).removeprefix("torch."), name)
        start = _numpy(node).copy()
        if isinstance(node, torch.nn.Parameter) and not node.requires_grad:
            lower = upper = start
        if isinstance(lower, Mapping) or isinstance(upper, Mapping):
            raise ValueError(f"bounds has a dict where {name} is a tensor")
        yield node, Leaf(name, start, dtype, _numpy(lower), _numpy(upper))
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


def _by_name(bound: Any, module: Any) -> dict[str, Any]:
    """One side of the bounds, for each parameter. A tied parameter answers to all its names."""
    if isinstance(bound, list | tuple):
        raise ValueError("bounds for a module must be numbers, arrays or dicts by name")
    given = bound if isinstance(bound, Mapping) else {"": bound}
    named = dict(module.named_parameters(remove_duplicate=False))
    chosen: dict[int, Any] = {}
    for key in sorted(given, key=lambda key: (len(str(key).split(".")), key != "")):
        matches = [name for name in named if key == "" or f"{name}.".startswith(f"{key}.")]
        if key != "" and not matches:
            raise ValueError(f"bounds names {key!r}, but the module has only {list(named)}")
        chosen |= {id(named[name]): given[key] for name in matches}
    return {name: chosen.get(id(parameter)) for name, parameter in named.items()}


def _rebuild(node: Any, tensors: Iterator[Any]) -> Any:
    """A structure like `node`'s, filled from `tensors`."""
    if isinstance(node, torch.Tensor):
        return next(tensors)
    if isinstance(node, Mapping):
        children = {key: _rebuild(child, tensors) for key, child in node.items()}
        return OrderedDict(children) if isinstance(node, OrderedDict) else children
    items = [_rebuild(child, tensors) for child in node]
    return getattr(node, "_make", type(node))(items)
