"""Saved runs as one HTML page, and as plain tables for the terminal."""

from collections.abc import Sequence

from validation._commands.paper import _figures, _sweep
from validation._commands.paper._claims import RULE, Swept, claims, gains, join
from validation._commands.paper._experiments import EXPERIMENTS, ITERATIONS, METHODS, NEARLY_ZERO
from validation._commands.paper._results import Record, Runs, Sweep, model_error
from validation._output.html import Page
from validation._output.markdown import markdown_table
from validation._output.profiles import CAPTION

_Table = tuple[Sequence[str], Sequence[Sequence[str]]]


def page(results: dict[str, Runs], sweeps: dict[str, Sweep]) -> Page:
    records = [record for runs in results.values() for record in runs.values()]
    report = Page("The PNKH-B paper's experiments")
    audits = [record["audit"] for record in records if record["audit"]]
    report.verdict(_verdict(records), ok=bool(audits) and all(audit["ok"] for audit in audits))
    report.text(
        f"The paper's five methods take {ITERATIONS} steps. The tuned ones are the same loop with "
        "the fast projection. L-BFGS-B and the default solver run until they have used the work "
        "of those steps. Runs are timed on one thread with no observer, and audited afterwards."
    )
    report.items([*dict.fromkeys(record["machine"] for record in records), *_memory(records)])
    if any(METHODS[method].variant for runs in results.values() for method in runs):
        report.figure(_figures.profiles(results), f"{CAPTION} {_figures.PROFILE_PROBLEMS}")
    for name, runs in results.items():
        _experiment(report, name, runs, _sweep.complete(name, sweeps[name], runs))
    return report


def summary(results: dict[str, Runs], sweeps: dict[str, Sweep]) -> str:
    """The page's tables, in Markdown."""
    parts = [""]
    for name, runs in results.items():
        parts += [f"{EXPERIMENTS[name].title}. {_setting(name, runs)}", ""]
        parts += [markdown_table(*_outcomes(runs)), "", markdown_table(*_costs(runs)), ""]
        swept = _sweep.complete(name, sweeps[name], runs)
        for header, rows in _claims(name, runs, swept), _variants(name, swept):
            if rows:
                parts += [markdown_table(header, rows), ""]
    records = [record for runs in results.values() for record in runs.values()]
    return "\n".join([*parts, *_memory(records), _verdict(records)])


def _experiment(report: Page, name: str, runs: Runs, swept: Swept) -> None:
    report.heading(EXPERIMENTS[name].title, anchor=name)
    report.text(_setting(name, runs))
    report.table(*_outcomes(runs), caption="Where each method ends.")
    report.figure(
        _figures.convergence(runs),
        "The projected gradient is the 2-norm of the gradient outside the augmented index.",
    )
    report.figure(_figures.diagnostics(runs), "The index set and the Krylov solves.")
    if name == "multinomial":
        report.figure(_figures.errors(runs), "Misclassified images, from the first step on.")
    else:
        early = next(iter(runs.values()))["early"]
        for when, caption in ("early", f"After step {early}."), ("final", "At the end."):
            report.figure(_figures.reconstructions(name, runs, when), caption)
    report.table(*_costs(runs), caption="What each method costs.")
    header, rows = _claims(name, runs, swept)
    if rows:
        report.heading("The paper's claims", level=3)
        report.text(RULE)
        report.table(header, rows)
    header, rows = _variants(name, swept)
    if rows:
        report.table(header, rows, caption="Gains in the sweep, which is not timed or audited.")
    if audits := {method: record["audit"] for method, record in runs.items() if record["audit"]}:
        report.heading("Audits", level=3)
        report.table(
            ("method", "verdict", "projections judged by", "ends where the timed run did"),
            [
                (
                    METHODS[method].title,
                    audit["verdict"],
                    ", ".join(f"{referee} ({n})" for referee, n in audit["referees"].items()),
                    "yes" if audit["same_point"] else "no",
                )
                for method, audit in audits.items()
            ],
        )
        for method, audit in audits.items():
            if not audit["ok"]:
                report.preformatted(f"{METHODS[method].title}\n{audit['text']}")


def _setting(name: str, runs: Runs) -> str:
    record = next(iter(runs.values()))
    text = f"{record['description']}; n = {record['variables']:,}, rank {EXPERIMENTS[name].rank}."
    if record["authors_setup"]:
        text += f" The set-up is the authors', with {NEARLY_ZERO:g} for their Armijo constant of 0."
    else:
        text += " The set-up is a stand-in for the authors'."
    if not record["setup"]["full"]:
        return f"{text} This is smaller than the paper's problem; --full runs that."
    if name == "multinomial" and record["setup"]["images"] is None:
        return f"{text} The paper trains on 50,000 images; --data reads them."
    return text


def _claims(name: str, runs: Runs, swept: Swept) -> _Table:
    found = claims(name, runs, swept)
    columns = {"statement": "claim", "theirs": "paper", "ours": "ours"}
    if name == "multinomial":
        equal = sum(variant.shares is not None for variant in swept)
        columns |= {"swept": f"seeds ({len(swept) - equal})", "equal": f"equal Armijo ({equal})"}
    else:
        columns["swept"] = f"variants ({len(swept)})"
    columns["reproduced"] = "reproduced"
    filled = [key for key in columns if any(getattr(claim, key) for claim in found)]
    rows = [[getattr(claim, key) for key in filled] for claim in found]
    return [columns[key] for key in filled], rows


def _variants(name: str, swept: Swept) -> _Table:
    columns = gains(name, EXPERIMENTS[name].early)
    rows = [
        [variant.label, *(join(gain.of(outcomes)) for gain in columns)]
        for variant, outcomes in swept.items()
    ]
    return ["variant", *(gain.statement.removeprefix("Gain in ") for gain in columns)], rows


def _outcomes(runs: Runs) -> _Table:
    rows = []
    for method, record in runs.items():
        fun, gradient = record["curves"]["fun"], record["curves"]["gradient"]
        if accuracy := record["accuracy"]:
            quality = {
                "training accuracy": f"{accuracy['train'][-1]:.2%}",
                "held-out accuracy": f"{accuracy['held_out'][-1]:.2%}",
            }
        else:
            quality = {"RMS error": f"{model_error(record, 'final'):.4f}"}
        audit = record["audit"]["verdict"].partition(":")[0].lower() if record["audit"] else "none"
        ending = [str(len(fun) - 1), record["stop"], f"{fun[-1]:.6e}"]
        fall = f"{gradient[-1] / gradient[0]:.1e}"
        rows.append([METHODS[method].title, *ending, fall, *quality.values(), audit])
    return ("method", "steps", "stop", "f", "gradient / first", *quality, "audit"), rows


def _costs(runs: Runs) -> _Table:
    header = ("method", "work", "wall s", "CPU s", "projections")
    header_of_projections = ("mean iterations", "projection s", "share", "final step size")
    rows = []
    for method, record in runs.items():
        cost = [str(record["work"]), f"{record['seconds']:.1f}", f"{record['cpu_seconds']:.1f}"]
        formats = {"count": "d", "iterations": ".1f", "seconds": ".2f", "share": ".2%"}
        projections = [
            format(record["projections"][key], spec) if record["projections"] else ""
            for key, spec in (formats | {"step_size": ".2g"}).items()
        ]
        rows.append([METHODS[method].title, *cost, *projections])
    return header + header_of_projections, rows


def _verdict(records: Sequence[Record]) -> str:
    audits = [record["audit"] for record in records if record["audit"]]
    if not (passed := [audit["ok"] for audit in audits]):
        return "NOT AUDITED: no run was checked."
    failed = any(audit["verdict"].startswith("FAIL") for audit in audits)
    word = "PASS" if all(passed) else "FAIL" if failed else "INCONCLUSIVE"
    return f"{word}: {sum(passed)} of {len(passed)} audited runs passed."


def _memory(records: Sequence[Record]) -> list[str]:
    peak = max(record["peak_bytes"] or 0 for record in records)
    return [f"Peak memory: {peak / 1e9:.2f} GB"] if peak else []
