"""Run a student's function on some cases, and say what is wrong with it on the smallest."""

import contextlib
import functools
import io
import sys
import textwrap
import traceback
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from oracles import Finding, Verdict, _html
from oracles._console import printable
from oracles._inputs.arguments import real
from validation.problems._problem import Array

_LIBRARIES = {"numpy", "scipy", "pnkhb", "oracles", "validation", *sys.stdlib_module_names}
_MOST_PRINTED = 1500
"""Characters of the student's own output that a mark shows."""


class Wrong(Exception):
    """A statement that an answer breaks, with a hint, and the check that shows it if one does."""

    def __init__(self, statement: str, hint: str, finding: Finding | None = None) -> None:
        self.statement, self.hint, self.finding = statement, hint, finding


def demand(holds: object, statement: str, hint: str) -> None:
    if not holds:
        raise Wrong(statement, hint, holds if isinstance(holds, Finding) else None)


def unpack(answer: object, *names: str) -> tuple[Any, ...]:
    """An answer that has one part for each name."""
    if not isinstance(answer, tuple | list) or len(answer) != len(names):
        hint = f"End with: return {', '.join(names)}"
        raise Wrong(f"The function returns {len(names)} things", hint)
    return tuple(answer)


def numbers(value: object, name: str, *shape: int, hint: str = "") -> Array:
    """A part of an answer, as finite numbers of this shape. `hint` is for another shape."""
    statement = f"{name} is an array of shape {shape}" if shape else f"{name} is a number"
    demand(value is not None, statement, "It is None. Is a return missing?")
    try:
        array = real(value, name)
    except ValueError:
        raise Wrong(statement, f"It must be real, and is of type {type(value).__name__}.") from None
    hint = hint or "Follow the shapes. In NumPy, @ is the matrix product and * is entrywise."
    demand(array.shape == shape, f"{statement}, where yours has shape {array.shape}", hint)
    hint = "Look for a division by zero, or for arithmetic with an infinite number."
    demand(np.isfinite(array).all(), f"{name} is finite", hint)
    return array


@dataclass(frozen=True)
class Case:
    title: str
    size: int
    arguments: dict[str, Any]
    """What the function is given, in order."""
    facts: dict[str, Any] = field(default_factory=dict)
    """What else defines the case, such as the matrix behind a product. A name that starts
    with an underscore is not shown."""
    trap: str = ""
    """For a hard case, the hint for a function that gets every plain case right."""


class Failure(NamedTuple):
    case: Case
    wrong: Wrong
    answer: str
    """What the function returned, or else where it raised an error."""
    printed: str


@dataclass(frozen=True, repr=False)
class Mark:
    """What `mark` found. It is true only for a pass, and shows itself in a notebook."""

    exercise: str
    passed: int
    """The cases on which the function was shown to be right."""
    cases: int
    _failure: Failure | None = None

    @property
    def arguments(self) -> tuple[Any, ...]:
        """A fresh copy of the smallest failing case, for ``function(*arguments)``."""
        if self._failure is None:
            raise ValueError("there are no arguments to give, since no case failed")
        return deepcopy(tuple(self._failure.case.arguments.values()))

    def __bool__(self) -> bool:
        return self.passed == self.cases

    def __repr__(self) -> str:
        lines = [self._headline()]
        for title, text, block in self._parts():
            lines += [f"{title} {text}".rstrip(), textwrap.indent(block, "    ")]
        return printable("\n".join(filter(None, lines)))

    def _repr_html_(self) -> str:
        parts = (
            _html.paragraph(text, title) + _html.preformatted(block)
            for title, text, block in self._parts()
        )
        return _html.card(Verdict.PASS if self else Verdict.FAIL, self._headline(), *parts)

    def _headline(self) -> str:
        verdict = "PASS" if self else "FAIL"
        return f"{verdict}; {self.exercise} is right on {self.passed} of {self.cases} cases"

    def _parts(self) -> Iterator[tuple[str, str, str]]:
        """A title, a sentence and a block of text for each thing to be said of the failure."""
        if self._failure is None:
            return
        case, wrong, answer, printed = self._failure
        if isinstance(wrong, _Unwritten):
            yield "Not written yet:", wrong.hint, answer
            return
        if isinstance(wrong, _Crash):
            yield "Error:", wrong.statement, answer
        else:
            yield "Does not hold:", f"{wrong.statement}{_figures(wrong.finding)}.", ""
        yield "Hint:", wrong.hint, ""
        given = "\n".join(_shown(case.facts | case.arguments))
        yield "Smallest failing case:", f"{case.title}, with n = {case.size}.", given
        if answer and not isinstance(wrong, _Crash):
            yield "Your answer:", "", answer
        if printed:
            yield "Your function printed:", "", printed


class _Crash(Wrong):
    """The statement is the error's own."""


class _Unwritten(Wrong):
    """A stub was reached."""


@dataclass(frozen=True)
class Exercise:
    cases: Callable[[], Iterable[Case]]
    examine: Callable[..., None]
    """Given the function and a case, it raises `Wrong` unless the function is shown to be right."""
    solution: Callable[..., Any]
    returns: tuple[str, ...] = ()
    """The names of an answer's parts, if it has several."""

    def mark(self, name: str, function: Callable[..., Any]) -> Mark:
        cases = sorted(self.cases(), key=lambda case: (case.size, bool(case.trap)))
        failures = list(filter(None, (self._attempt(name, function, case) for case in cases)))
        marked = Mark(name, len(cases) - len(failures), len(cases))
        if not failures:
            return marked
        if all(failure.case.trap for failure in failures):
            failures[0].wrong.hint = failures[0].case.trap
        return replace(marked, _failure=failures[0])

    def _attempt(self, name: str, function: Callable[..., Any], case: Case) -> Failure | None:
        answers, printed = [""], io.StringIO()

        @functools.wraps(function)  # The audit reads a solver's signature.
        def guarded(*arguments: Any, **keywords: Any) -> Any:
            copies = deepcopy(arguments)
            try:
                with contextlib.redirect_stdout(printed):
                    answer = function(*copies, **keywords)
            except Wrong:
                raise
            except Exception as error:
                answers.append(_own_lines(error))
                raise _explained(error, name) from None
            named = isinstance(answer, tuple | list) and len(answer) == len(self.returns) > 0
            parts = dict(zip(self.returns, answer, strict=True)) if named else {"result": answer}
            answers.append("\n".join(_shown(parts)))
            hint = "Operators such as -= and /= write into the caller's array. Work on a copy."
            for argument, before, after in zip(case.arguments, arguments, copies, strict=False):
                demand(_same(before, after), f"The argument {argument} is left as it was", hint)
            return answer

        try:
            with np.errstate(all="ignore"):
                self.examine(guarded, case)
        except Wrong as wrong:
            text = printed.getvalue().rstrip()
            text = text[:_MOST_PRINTED] + " …" * (len(text) > _MOST_PRINTED)
            return Failure(case, wrong, answers[-1], text)
        return None


def _explained(error: Exception, name: str) -> Wrong:
    if isinstance(error, NotImplementedError):
        return _Unwritten("", "Replace this line with your code, and run its cell again.")
    hint = f"For the whole traceback, run {name}(*marked.arguments)."
    if isinstance(error, NameError):
        hint = "If that name is not misspelt, run the cell that defines it."
    return _Crash(f"{type(error).__name__}: {error}", hint)


def _own_lines(error: Exception) -> str:
    """The student's last few lines on the way to an error, the innermost last."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    stack = traceback.StackSummary.extract(iter(frames[-4:]))
    return "\n".join(f"line {at.lineno}, in {at.name}:  {at.line}" for at in stack)


def _same(before: Any, after: Any) -> bool:
    if sparse.issparse(before):
        return _same(before.toarray(), after.toarray())
    if is_dataclass(before):
        return all(_same(value, getattr(after, name)) for name, value in vars(before).items())
    return not isinstance(before, np.ndarray) or np.array_equal(before, after)


def _figures(finding: Finding | None) -> str:
    if finding is None:
        return ""
    if finding.verdict is Verdict.INCONCLUSIVE:
        return f" (it could not be shown: {finding.detail})"
    return f" (off by {finding.value:.2g}, where {finding.tolerance:.2g} is allowed)"


def _shown(values: dict[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        if is_dataclass(value):
            yield from _shown({f"{name}.{part}": inner for part, inner in vars(value).items()})
        elif not callable(value) and not name.startswith("_"):
            yield f"{name} = " + _brief(value).replace("\n", "\n" + " " * (len(name) + 3))


def _brief(value: Any) -> str:
    """A value in a few lines."""
    value = value.toarray() if sparse.issparse(value) else value
    if isinstance(value, np.ndarray):
        if not 0 < value.size <= 40:
            return f"an array of shape {value.shape}"
        return np.array2string(value, precision=5, separator=", ")
    if isinstance(value, float | str):
        return f"{value:.6g}" if isinstance(value, float) else textwrap.shorten(value, 300)
    return textwrap.shorten(repr(value), 300, placeholder=" …")
