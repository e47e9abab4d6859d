"""One run beside its record in the baseline."""

from dataclasses import dataclass

from validation._commands.regress.comparison import differences
from validation._commands.regress.record import Record
from validation._commands.regress.rounding import Case, with_rounding


@dataclass(frozen=True)
class Outcome:
    name: str
    record: Record
    """What an update stores."""
    changes: list[str]
    stored: Record | None

    def lines(self, width: int = 0) -> list[str]:
        counts = ", ".join(f"{key} {count}" for key, count in self.record["counts"].items())
        word = "MOVED" if self.changes else "same" if self.stored else "new"
        lines = [f"{word:5}  {self.name:{width}}  {counts}"]
        lines += [f"         {change}" for change in self.changes]
        return lines

    def reach(self) -> str | None:
        """What a match does not show, for a run that rounding sends another way."""
        rounding = self.record.get("rounding") or (self.stored or self.record).get("rounding")
        if not rounding or rounding["whole"]:
            return None
        return (
            f"Rounding alone changes this run from iteration {rounding['steps']} on, so from there "
            "only its end is compared."
        )


def judge(name: str, case: Case, stored: Record | None, update: bool) -> Outcome:
    found = case.measure()
    changes = ["not in the baseline"] if stored is None else differences(stored, found, case)
    if update:
        # A record that still holds is kept, so that an update's diff shows only what moved.
        holds = stored is not None and "rounding" in stored and not changes
        found = stored if stored is not None and holds else with_rounding(found, case)
    return Outcome(name, found, changes, stored)
