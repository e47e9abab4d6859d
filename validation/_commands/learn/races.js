"use strict";

(() => {
  const element = (id) => document.getElementById(id);
  const { stiffnesses, counts, steps, races } = JSON.parse(element("races").dataset.runs);
  const chart = element("race-chart");
  const frame = { left: 62, right: 440, top: 16, bottom: 330 };
  chart.setAttribute("viewBox", "0 0 456 380");

  // One scale for every race, so that the sliders move the curves and not the axes.
  const powers = races.flat(2).flatMap((race) => [...race.metric, ...race.clipped]).map(Math.log10);
  const low = Math.floor(Math.min(...powers)), high = Math.ceil(Math.max(...powers));
  const across = (step) => frame.left + (step / steps) * (frame.right - frame.left);
  const up = (power) => frame.bottom - ((power - low) / (high - low)) * (frame.bottom - frame.top);
  const range = (first, last) => Array.from({ length: last - first + 1 }, (_, i) => first + i);
  const tenTo = (power) => `10${[...String(power)].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit]).join("")}`;
  const tick = (x, y, text) => `<text class="tick" x="${x}" y="${y}">${text}</text>`;
  const shown = (value) => Number(value.toPrecision(3)).toLocaleString("en");

  chart.innerHTML = [
    ...range(low, high).map((power) =>
      `<polyline color="#e2e6ea" points="${frame.left},${up(power)} ${frame.right},${up(power)}"/>`
      + tick(frame.left - 22, up(power) + 5, tenTo(power))),
    ...range(0, steps).map((step) => tick(across(step), frame.bottom + 20, step)),
    tick(across(steps / 2), frame.bottom + 42, "step"),
    `<text x="8" y="${(frame.top + frame.bottom) / 2}">f</text><g id="race-curves"></g>`,
  ].join("");

  function draw() {
    const [stiffness, count] = ["stiffness", "count"].map((id) => element(id).valueAsNumber);
    const onAxes = Number(element("on-axes").checked);
    const { metric, clipped, outside } = races[stiffness][count][onAxes];
    const runs = [
      ["metric", metric, 'stroke-width="5"', 6],
      ["clipped", clipped, 'stroke-width="2.5" stroke-dasharray="7 5"', 4],
    ];
    element("race-curves").innerHTML = runs.map(([name, values, look, radius]) => {
      const points = values.map((value, step) => [across(step), up(Math.log10(value))]);
      const spots = points.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="${radius}"/>`);
      return `<g class="${name}"><polyline id="race-${name}" points="${points.join(" ")}" ${look}/>`
        + `${spots.join("")}</g>`;
    }).join("");
    for (const [name, values] of runs) {
      element(`race-${name}-first`).textContent = shown(values[1]);
      element(`race-${name}-last`).textContent = shown(values.at(-1));
    }
    element("race-gain-first").textContent = shown(clipped[1] / metric[1]);
    element("race-gain-last").textContent = shown(clipped.at(-1) / metric.at(-1));
    element("race-outside").textContent = outside;
    const values = { stiffness: shown(stiffnesses[stiffness]), count: counts[count] };
    for (const [id, text] of Object.entries(values)) {
      element(`${id}-value`).textContent = text;
      element(id).setAttribute("aria-valuetext", text);
    }
  }

  element("races").addEventListener("input", draw);
  addEventListener("pageshow", draw); // After Back, the controls are restored with no input event.
  draw();
})();
