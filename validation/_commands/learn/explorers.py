"""The pictures that a reader moves with sliders."""

import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files

import numpy as np

from validation._commands.learn.examples import tilted_bowl
from validation._output.html import Page

_SLIDERS = (
    ("mu", "Step size μ", 0, 1.5),
    ("stretch", "Metric: condition number", 0, 2),
    ("angle", "Metric: steep direction", 0, 180),
)


def asset(name: str) -> str:
    return files("validation._commands.learn").joinpath(name).read_text(encoding="utf-8")


def arcs(page: Page) -> None:
    """Example 1, whose projections the script computes."""
    bowl = tilted_bowl()
    problem = {
        "hessian": bowl.hess(bowl.x0),
        "linear": bowl.jac(np.zeros(2)),
        "start": bowl.x0,
        "lower": bowl.lower,
        "upper": bowl.upper,
    }
    data = json.dumps({name: array.tolist() for name, array in problem.items()})
    starts = [(f"x{i + 1}", f"Start x{'₁₂'[i]}", bowl.lower[i], bowl.upper[i]) for i in range(2)]
    sliders = "".join(
        f'<label for="{name}">{label} <span id="{name}-value"></span></label>'
        f'<input id="{name}" type="range" min="{low}" max="{high}" step="any">'
        for name, label, low, high in (*_SLIDERS, *starts)
    )
    page.heading("Try it: the projected arc", level=3, anchor="try")
    page.text("This is Example 1 again, but you choose the metric. You can also drag x.")
    page.items(
        [
            "Slide μ down and up, and watch the two arcs part at the edge.",
            "Press “H = identity”, and they merge: in a round metric, projecting is clipping.",
            "Press “Start at the stall”, which also brings back the Hessian. For any μ > 0, the "
            "clipped point stays on x, while the blue one lowers f.",
            "Turn the metric as you like. A long step may end uphill, but the blue arc always "
            "sets off downhill: lower μ to see it.",
        ]
    )
    page.markup(
        f'<div id="explorer" class="pair explorer" data-problem="{escape(data)}">'
        '<svg id="picture" role="img" aria-label="The box, the step and both projected arcs">'
        f"</svg><div>{sliders}"
        '<p><button id="hessian">H = Hessian</button> <button id="round">H = identity</button> '
        '<button id="stalled">Start at the stall</button> <button id="reset">Reset</button></p>'
        "<table><thead><tr><th></th><th>lands on</th><th>change in f</th></tr></thead><tbody>"
        '<tr class="metric"><td>━ metric arc</td><td id="metric-point"></td>'
        '<td id="metric-change"></td></tr>'
        '<tr class="clipped"><td>╍ clipped arc</td><td id="clipped-point"></td>'
        '<td id="clipped-change"></td></tr></tbody></table>'
        '<p class="note">H = <span id="matrix"></span>, scaled to determinant 1. The step aims at '
        'y = <span id="aim-point"></span>, and an arrow points there if it is out of sight. The '
        "thin ellipse holds the points as far from y as z is, in that metric. Grey curves are "
        "levels of f, and the cross is its minimum on the box.</p>"
        "<noscript>This picture needs JavaScript.</noscript></div></div>"
        f"<script>{asset('explorer.js')}</script>"
    )


def races(
    page: Page,
    *,
    runs: Mapping[tuple[float, int, bool], Mapping[str, object]],
    first: tuple[float, int],
    steps: int,
) -> None:
    """Real runs to choose from, for each stiffness, count of stiff directions, and whether those
    are dense. `first` is where the sliders start."""
    stiffnesses = sorted({stiffness for stiffness, _, _ in runs})
    counts = sorted({count for _, count, _ in runs})
    table = [
        [[runs[stiffness, count, dense] for dense in (True, False)] for count in counts]
        for stiffness in stiffnesses
    ]
    data = {"stiffnesses": stiffnesses, "counts": counts, "steps": steps, "races": table}
    sliders = "".join(
        f'<label for="{name}">{label} <span id="{name}-value"></span></label>'
        f'<input id="{name}" type="range" max="{stops - 1}" value="{start}">'
        for name, label, stops, start in (
            ("stiffness", "Stiffness", len(stiffnesses), stiffnesses.index(first[0])),
            ("count", "Stiff directions", len(counts), counts.index(first[1])),
        )
    )
    rows = "".join(
        f'<tr class="{name}"><td>{label}</td><td id="race-{name}-first"></td>'
        f'<td id="race-{name}-last"></td></tr>'
        for name, label in (("metric", "━ projected"), ("clipped", "╍ clipped"), ("gain", "gain"))
    )
    page.heading("Try it: the race", level=3, anchor="try-races")
    page.items(
        [
            "Lower the stiffness until the gain after one step is below 1. Then raise it to the "
            "top again.",
            "Add stiff directions until they pass the rank. The gain falls to about 1, as the "
            "first step no longer aims far enough to leave much to project.",
            f"Go back to {first[1]} directions, and put them on the axes. There is plenty to "
            "project, but clipping does as well.",
        ]
    )
    page.markup(
        f'<div id="races" class="pair explorer" data-runs="{escape(json.dumps(data))}">'
        '<svg id="race-chart" role="img" aria-label="f at each step, projected and clipped"></svg>'
        f'<div>{sliders}<p><label class="choice"><input id="on-axes" type="checkbox">'
        "Stiff directions lie on the axes</label></p>"
        "<table><thead><tr><th></th><th>after one step</th><th>at the end</th></tr></thead>"
        f"<tbody>{rows}</tbody></table>"
        '<p>Variables of the first y that are outside the box: <span id="race-outside"></span></p>'
        '<p class="note">Each setting shows two runs of the solver, made when this page was '
        "written. A curve ends early where its run did.</p>"
        "<noscript>This picture needs JavaScript.</noscript></div></div>"
        f"<script>{asset('races.js')}</script>"
    )
