"use strict";

/** uᵀHv for a 2×2 matrix. */
function inner(H, u, v) {
  return u[0] * (H[0][0] * v[0] + H[0][1] * v[1]) + u[1] * (H[1][0] * v[0] + H[1][1] * v[1]);
}

function clip(y, lower, upper) {
  return y.map((value, i) => Math.min(Math.max(value, lower[i]), upper[i]));
}

/** The point of a finite box nearest y in the metric H: y itself, or the best point of an edge. */
function project(H, y, lower, upper) {
  if (y.every((value, i) => lower[i] <= value && value <= upper[i])) return y;
  let best, least = Infinity;
  for (const [held, free] of [[0, 1], [1, 0]]) {
    for (const bound of [lower[held], upper[held]]) {
      const onLine = [];
      onLine[held] = bound;
      onLine[free] = y[free] - (H[free][held] / H[free][free]) * (bound - y[held]);
      const z = clip(onLine, lower, upper);
      const d = [z[0] - y[0], z[1] - y[1]];
      if (inner(H, d, d) < least) [best, least] = [z, inner(H, d, d)];
    }
  }
  return best;
}

(() => {
  const element = (id) => document.getElementById(id);
  const { hessian, linear, start, lower, upper } = JSON.parse(element("explorer").dataset.problem);
  const picture = element("picture");
  const view = { left: -10, top: 9, width: 15, height: 15, pixels: 30 };
  picture.setAttribute("viewBox", `0 0 ${view.width * view.pixels} ${view.height * view.pixels}`);

  const plus = (u, scale, v) => [u[0] + scale * v[0], u[1] + scale * v[1]];
  const dot = (u, v) => u[0] * v[0] + u[1] * v[1];
  const f = (x) => inner(hessian, x, x) / 2 + dot(linear, x);
  const gradient = (x) => hessian.map((row, i) => dot(row, x) + linear[i]);
  function solve([[a, b], [, c]], r) {
    return [c * r[0] - b * r[1], a * r[1] - b * r[0]].map((value) => value / (a * c - b * b));
  }

  /** The matrix of determinant 1 with condition number 10^stretch, steepest at `angle` degrees. */
  function metric(stretch, angle) {
    const steep = 10 ** (stretch / 2), extra = steep - 1 / steep;
    const c = Math.cos((angle * Math.PI) / 180), s = Math.sin((angle * Math.PI) / 180);
    return [[1 / steep + extra * c * c, extra * c * s], [extra * c * s, 1 / steep + extra * s * s]];
  }

  /** The inverse of `metric`, up to scale. */
  function settings([[a, b], [, c]]) {
    const spread = Math.hypot(a - c, 2 * b);
    return {
      stretch: Math.log10((a + c + spread) / (a + c - spread)),
      angle: (Math.atan2(2 * b, a - c) * 90) / Math.PI,
    };
  }

  const samples = (count, at) => Array.from({ length: count + 1 }, (_, i) => at(i / count));
  const ellipse = (H, centre, radius) =>
    samples(360, (t) => {
      const ray = [Math.cos(2 * Math.PI * t), Math.sin(2 * Math.PI * t)];
      return plus(centre, radius / Math.sqrt(inner(H, ray, ray)), ray);
    });
  const pixel = ([a, b]) => [(a - view.left) * view.pixels, (view.top - b) * view.pixels];
  const line = (points, look) => `<polyline points="${points.map(pixel).join(" ")}" ${look}/>`;
  const spot = (at, look) => `<circle cx="${pixel(at)[0]}" cy="${pixel(at)[1]}" ${look}/>`;
  const label = (at, text, look = "") =>
    `<text x="${pixel(at)[0]}" y="${pixel(at)[1]}" ${look}>${text}</text>`;
  const shown = (value, digits = 2) =>
    Number(value.toFixed(digits)).toFixed(digits).replace("-", "−");

  const bottom = solve(hessian, linear).map((value) => -value);
  const minimum = project(hessian, bottom, lower, upper);
  const corners = [lower, [upper[0], lower[1]], upper, [lower[0], upper[1]], lower];
  picture.innerHTML = [
    line(corners, 'style="fill: #eaf2fa" color="#8a949e"'),
    ...samples(13, (t) => line(ellipse(hessian, bottom, 1 + 13 * t), 'color="#d5dae0"')),
    ...[lower[0], upper[0]].map((a) => label([a, upper[1] + 0.2], shown(a, 0), 'class="tick"')),
    ...[lower[1], upper[1]].map((b) => label([upper[0] + 0.4, b - 0.2], b, 'class="tick"')),
    ...[[1, 1], [1, -1]].map((arm) =>
      line([plus(minimum, -0.25, arm), plus(minimum, 0.25, arm)], 'stroke-width="1.5"')),
    '<g id="moving"></g><circle id="handle" r="22"/>',
  ].join("");

  /** y and its name. Where the step from x leaves the picture, an arrow there points on to y. */
  function target(x, y) {
    const edge = clip(y, [view.left + 0.7, view.top - view.height + 0.7],
      [view.left + view.width - 0.7, view.top - 0.7]);
    const share = Math.min(...y.map((to, i) =>
      (to === edge[i] ? 1 : (edge[i] - x[i]) / (to - x[i]))));
    const step = plus(y, -1, x), at = plus(x, share, step), length = Math.hypot(...step);
    const name = (near) => label(plus(near, 0.3, [1, -1]), "y", 'id="aim-name"');
    if (share === 1) return spot(at, 'id="aim" r="5"') + name(at);
    const barbs = [1, -1].map((side) =>
      plus(plus(at, -0.5 / length, step), (0.25 * side) / length, [-step[1], step[0]]));
    return line([barbs[0], at, barbs[1]], 'id="aim" stroke-width="2"')
      + name(plus(at, -1.2 / length, step));
  }

  function draw() {
    const [mu, stretch, angle, ...x] = ["mu", "stretch", "angle", "x1", "x2"].map(
      (id) => element(id).valueAsNumber);
    const H = metric(stretch, angle), direction = solve(H, gradient(x));
    const aim = (size) => plus(x, -size, direction);
    const y = aim(mu), z = project(H, y, lower, upper), gap = plus(z, -1, y);
    const parts = [
      line([x, y], 'stroke-dasharray="2 4" stroke-width="1.5"'),
      line(ellipse(H, y, Math.sqrt(inner(H, gap, gap))), 'class="metric"'),
    ];
    const arcs = [
      ["metric", (size) => project(H, aim(size), lower, upper), 'stroke-width="5"', 7],
      ["clipped", (size) => clip(aim(size), lower, upper),
        'stroke-width="2.5" stroke-dasharray="7 5"', 5],
    ];
    for (const [name, land, look, radius] of arcs) {
      const arc = (end) => samples(400, (t) => land(end * t * t)), end = land(mu);
      parts.push(
        line(arc(Number(element("mu").max)), `class="${name}" opacity=".2" ${look}`),
        line(arc(mu), `id="${name}-arc" class="${name}" ${look}`),
        spot(end, `id="${name}-end" class="${name}" r="${radius}" stroke="#fff"`),
      );
      const change = shown(f(end) - f(x));
      element(`${name}-point`).textContent = `(${shown(end[0])}, ${shown(end[1])})`;
      element(`${name}-change`).textContent = Number(change) > 0 ? `+${change} uphill` : change;
    }
    parts.push(
      spot(x, 'r="5"'), label(plus(x, 0.25, [1, 1]), "x"), target(x, y),
      label(plus(z, 0.55, [-1, -1.2]), "z", 'class="metric"'),
    );
    element("moving").innerHTML = parts.join("");
    element("handle").setAttribute("cx", pixel(x)[0]);
    element("handle").setAttribute("cy", pixel(x)[1]);
    const values = {
      mu: shown(mu), stretch: shown(10 ** stretch, 1), angle: `${shown(angle, 0)}°`,
      x1: shown(x[0]), x2: shown(x[1]),
    };
    for (const [id, text] of Object.entries(values)) {
      element(`${id}-value`).textContent = text;
      element(id).setAttribute("aria-valuetext", text);
    }
    const rows = H.map((row) => row.map((entry) => shown(entry)).join(" "));
    element("aim-point").textContent = `(${shown(y[0])}, ${shown(y[1])})`;
    element("matrix").textContent = `[${rows.join("; ")}]`;
  }

  function set(values) {
    for (const [id, value] of Object.entries(values)) element(id).value = value;
    draw();
  }

  const from = ([x1, x2]) => ({ x1, x2 });
  const newton = { mu: 1, ...settings(hessian) };
  const buttons = {
    hessian: newton,
    round: { mu: 1, stretch: 0 },
    stalled: { ...newton, ...from(clip(bottom, lower, upper)) },
    reset: { ...newton, ...from(start) },
  };
  for (const [id, values] of Object.entries(buttons)) element(id).onclick = () => set(values);
  element("explorer").addEventListener("input", draw);
  addEventListener("pageshow", draw); // After Back, the controls are restored with no input event.

  const handle = element("handle");
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  // A finger on the handle drags it; anywhere else it scrolls the page.
  handle.addEventListener("touchstart", (event) => event.preventDefault(), { passive: false });
  handle.onpointermove = (event) => {
    if (!handle.hasPointerCapture(event.pointerId)) return;
    const at = new DOMPoint(event.clientX, event.clientY)
      .matrixTransform(picture.getScreenCTM().inverse());
    set(from([view.left + at.x / view.pixels, view.top - at.y / view.pixels]));
  };
  set(buttons.reset);
})();
