"""What a report keeps of one projection's inner iterations."""

from dataclasses import dataclass

from oracles._inputs.reductions import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class InteriorTrace:
    """One projection's interior-point iterates, with an entry for each inner iteration."""

    gap: Array
    """slackᵀmultipliers."""
    dual: Array
    """‖H(z − y) − Kᵀmultipliers‖, in balanced variables."""
    primal: Array
    """‖Kz − b − slack‖, likewise."""
    step_error: Array
    """The worst residual of the step's KKT system, over its tolerance. Above 1, it fails."""
    ok: bool
    """The steps passed every check."""
    place: str = ""
    """In an audit, the step and the trial."""

    def __str__(self) -> str:
        lines = [f"{'iteration':>9}  {'gap':>8}  {'dual':>8}  {'primal':>8}  step error"]
        for k, row in enumerate(zip(self.gap, self.dual, self.primal, strict=True)):
            figures = "  ".join(f"{value:8.1e}" for value in (*row, self.step_error[k]))
            lines.append(f"{k:9}  {figures}" + "  fails" * (not self.step_error[k] <= 1))
        return "\n".join(lines)
