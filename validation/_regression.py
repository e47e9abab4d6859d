"""The `regress` command for a user's problem files, as a call that a test can make."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

_File = str | os.PathLike[str]


def assert_no_regression(
    problems: _File | Iterable[_File],
    baseline: _File,
    *,
    update: bool = False,
    argv: Sequence[str] = (),
) -> None:
    """Solve the problem in each file, and raise AssertionError if a run differs from the baseline.

    The message names the first step that differs, and what differed. Rounding on another processor
    or BLAS is no difference. A file that cannot be used raises ValueError.

    Parameters
    ----------
    problems : path or iterable of paths
        Problem files, as for `pnkhb audit`.
    baseline : path
        The JSON file that holds their runs. It may hold those of other files too.
    update : bool, default False
        Record these runs in the baseline instead of failing.
    argv : sequence of str, optional
        What the files find in `sys.argv[1:]`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("bowl.py").write_text("fun, x0 = lambda x: x @ x, [1.0, 2.0]")
    >>> validation.assert_no_regression("bowl.py", "baseline.json", update=True)
    >>> validation.assert_no_regression("bowl.py", "baseline.json")
    """
    __tracebackhide__ = True  # pytest then shows the caller's line.
    # Imported here so that `import validation` stays quick.
    from validation._commands.regress import check_files

    named = [problems] if isinstance(problems, str | os.PathLike) else list(problems)
    if not named:
        raise ValueError("problems is empty, so nothing would be compared")
    if isinstance(argv, str):
        raise ValueError(f"argv must be a list of words, not the text {argv!r}")
    lines: list[str] = []
    moved = check_files(list(map(Path, named)), Path(baseline), update, argv, lines.append)
    if moved and not update:
        raise AssertionError("\n".join([*lines, "If that is intended, record with update=True."]))
