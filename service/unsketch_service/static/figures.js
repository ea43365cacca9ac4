// The convergence curve and the slice viewer.

import { request } from "./api.js";
import { byId, html, notify, svg } from "./dom.js";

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

// The first two modes with an extent are the picture, and each other mode has a slider.
export async function showSlices(job, signal) {
  const { shape } = job.spec.operator;
  const modes = [...shape.keys()].sort((a, b) => (shape[a] === 1) - (shape[b] === 1));
  const slice = shape.map((size, mode) => (modes.indexOf(mode) < 2 ? ":" : Math.floor(size / 2)));
  const image = byId("plane");
  let [shown, loading] = [null, false];

  // One request at a time, always for the newest position, so dragging never builds a backlog.
  async function catchUp() {
    if (loading) return;
    loading = true;
    try {
      while (shown !== slice.join()) {
        const wanted = slice.join();
        const response = await request(`/${job.id}/preview.png?slice=${wanted}`, { signal });
        const picture = await response.blob();
        URL.revokeObjectURL(image.src);
        [image.src, image.alt, shown] = [URL.createObjectURL(picture), `Slice ${wanted}`, wanted];
      }
    } finally {
      loading = false;
    }
  }

  const sliders = modes.slice(2).filter((mode) => shape[mode] > 1).map((mode) => {
    const input = html("input", { type: "range", min: 0, max: shape[mode] - 1, value: slice[mode] });
    const output = html("output", {}, `${slice[mode]}`);
    input.addEventListener("input", () => {
      output.textContent = slice[mode] = input.value;
      catchUp().catch(notify);
    });
    return html("label", {}, `Mode ${mode}`, input, output);
  });
  byId("sliders").replaceChildren(...sliders);
  await catchUp();
  byId("viewer").hidden = false;
}
