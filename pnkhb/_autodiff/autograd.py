"""A PyTorch loss, its gradient and its Hessian products. Only `pnkhb.torch` imports this."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch


class Autograd:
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
        # Autocast would go on using its low-precision copies of the old weights.
        torch.clear_autocast_cache()

    def value(self) -> Any:
        try:
            with torch.enable_grad():
                loss = self._loss(self._inputs)
        except RuntimeError as error:
            if "Inference tensors cannot be saved" not in str(error):
                raise
            raise ValueError(
                "fun uses a tensor that was made under inference_mode, which autograd cannot "
                "save; pass it through args, or clone it outside that mode"
            ) from error
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise ValueError(f"fun must return a tensor of one element, not {found}")
        if loss.is_complex():
            raise ValueError(f"fun must return a real tensor, not {loss.dtype}; take its .real")
        self._outputs = [loss]
        return to_numpy(loss)

    def gradient(self) -> list[Any]:
        gradient, self._outputs = self._pull_back([None]), ()
        if not self._connected:
            raise ValueError(
                "autograd finds no path from x to fun's value: fun must use its first argument, "
                "without detaching it, and not under no_grad or inference_mode"
            )
        return list(map(to_numpy, gradient))

    def linearise(self) -> bool:
        self.value()
        built_in = not any(map(_is_custom, _nodes(self._outputs)))
        self._outputs = self._pull_back([None], create_graph=True)
        # This node raises only when it runs, and autograd.grad prunes it, as it leads to no input.
        if not built_in and any(n.name().endswith("::Error") for n in _nodes(self._outputs)):
            raise RuntimeError("the loss uses a function that is marked once_differentiable")
        return built_in

    def product(self, vector: list[Any]) -> list[Any]:
        return list(map(to_numpy, self._pull_back(self._placed(vector), retain_graph=True)))

    def build(self, arrays: list[Any]) -> Any:
        return rebuild(self._tree, iter(self._placed(arrays)))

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


def _nodes(outputs: Sequence[Any]) -> Iterator[Any]:
    """Each node of the graph behind the outputs."""
    waiting, seen = [output.grad_fn for output in outputs], {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            yield node
            waiting.extend(child for child, _ in node.next_functions)


def _is_custom(node: Any) -> bool:
    return isinstance(node, torch.autograd.function.BackwardCFunction) or "CppNode" in node.name()


def to_numpy(value: Any) -> Any:
    if not torch.is_tensor(value):
        return value
    value = value.detach().to_dense()
    # NumPy has no bfloat16 or float8, and float32 holds them exactly.
    foreign = value.is_floating_point() and value.itemsize < 4 and value.dtype != torch.float16
    return (value.float() if foreign else value).numpy(force=True)


def rebuild(node: Any, tensors: Iterator[Any]) -> Any:
    """A structure like `node`'s, filled from `tensors`."""
    if isinstance(node, torch.Tensor):
        return next(tensors)
    if isinstance(node, Mapping):
        children = {key: rebuild(child, tensors) for key, child in node.items()}
        return OrderedDict(children) if isinstance(node, OrderedDict) else children
    items = [rebuild(child, tensors) for child in node]
    return getattr(node, "_make", type(node))(items)
