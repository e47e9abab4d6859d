"""SciPy's two styles of callback, and the result that the second gets after each step."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from pnkhb._output.state import versioned
from pnkhb._problem.signatures import parameters_of


def wants_result(callback: Any) -> bool:
    """SciPy's convention: the name of the only parameter chooses the style."""
    if callback is None:
        return False
    if not callable(callback):
        raise ValueError(f"callback must be callable, not {type(callback).__name__}")
    return parameters_of(callback).keys() == {"intermediate_result"}


class IntermediateResult(OptimizeResult):
    """Its `state` copies every secant pair, so it is built only when read, copied or pickled.

    It can be read until the run takes its next step.
    """

    def offer(self, build: Callable[[], dict[str, Any]] | None) -> None:
        # Setting an attribute of an OptimizeResult would make it a field.
        object.__setattr__(self, "_build", build)

    def __missing__(self, name: str) -> Any:
        if name != "state" or vars(self).get("_build") is None:
            raise KeyError(name)
        self["state"] = versioned(vars(self)["_build"]())
        return self["state"]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (name == "state" and bool(vars(self).get("_build")))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def copy(self) -> dict[str, Any]:
        self.get("state")
        return dict(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (self.copy(),)
