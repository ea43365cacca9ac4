// The convergence curve.

import { byId, svg } from "./dom.js";

export function drawCurve(points) {
  byId("convergence").hidden = !points.length;
  if (!points.length) return;
  const exponents = points.map(([, residual]) => Math.log10(Math.max(residual, 1e-16)));
  const low = Math.floor(exponents.reduce((a, b) => Math.min(a, b)));
  const high = Math.max(Math.ceil(exponents.reduce((a, b) => Math.max(a, b))), low + 1);
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const x = (iteration) => 42 + (350 * (iteration - first)) / Math.max(last - first, 1);
  const y = (exponent) => 10 + (138 * (high - exponent)) / (high - low);
  const grid = [];
  for (let e = high; e >= low; e -= Math.ceil((high - low) / 5)) {
    grid.push(svg("line", { x1: 42, x2: 392, y1: y(e), y2: y(e) }));
    grid.push(svg("text", { x: 0, y: y(e) + 4 }, `1e${e}`));
  }
  byId("curve").replaceChildren(
    ...grid,
    svg("text", { x: x(first), y: 166 }, `${first}`),
    svg("text", { x: x(last), y: 166, "text-anchor": last > first ? "end" : "start" }, `${last}`),
    svg("polyline", { points: points.map(([k], j) => `${x(k)},${y(exponents[j])}`).join(" ") }),
    svg("circle", { cx: x(last), cy: y(exponents.at(-1)), r: 3 }),
  );
}
