// The picture of a result, with its colour scale, a slider per other mode, and playing.

import { byId, html, notify } from "./dom.js";
import { Planes } from "./planes.js";

const SHADES = [[14, 22, 48], [28, 78, 122], [38, 140, 142], [150, 196, 116], [253, 246, 196]];
const GREYS = [[0, 0, 0], [255, 255, 255]];
const USUAL_RATE = 12;

function palette(stops) {
  return Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (stops.length - 1);
    const [low, high] = [stops[Math.floor(place)], stops[Math.ceil(place)]];
    return low.map((value, k) => value + (high[k] - value) * (place % 1));
  });
}

function paint(planes, value, [low, high], shades) {
  const { width, height } = planes;
  const image = new ImageData(width, height);
  const level = (...place) => Math.round((255 * (value(...place) - low)) / (high - low || 1));
  for (let row = 0, at = 0; row < height; row++) {
    for (let column = 0; column < width; column++, at += 4) {
      const shade = planes.colour < 0 && shades[Math.max(0, Math.min(255, level(row, column, 0)))];
      for (let k = 0; k < 3; k++) image.data[at + k] = shade ? shade[k] : level(row, column, k);
      image.data[at + 3] = 255;
    }
  }
  Object.assign(byId("plane"), { width, height }).getContext("2d").putImageData(image, 0, 0);
}

function drawScale(range, stops) {
  [byId("low").textContent, byId("high").textContent] = range.map((end) => Number(end.toPrecision(3)));
  byId("shades").style.background = `linear-gradient(90deg, ${stops.map((rgb) => `rgb(${rgb})`)})`;
}

function playButton(input, rate, show, signal) {
  const button = html("button", {}, "Play");
  let turn = 0;
  button.onclick = async () => {
    const own = ++turn;
    button.textContent = button.textContent === "Play" ? "Pause" : "Play";
    while (own === turn && button.textContent === "Pause" && !signal.aborted) {
      input.value = (Number(input.value) + 1) % (Number(input.max) + 1);
      await Promise.all([show(), new Promise((resume) => setTimeout(resume, 1000 / rate))]);
    }
  };
  return button;
}

export async function showResult(job, signal) {
  const planes = new Planes(job, signal);
  const [{ shape, axes }, origin] = [planes, job.spec.origin ?? {}];
  const stops = planes.colour >= 0 || origin.dtype === "uint8" ? GREYS : SHADES;
  const [range, shades] = [await planes.range(), palette(stops)];
  const position = shape.map((size) => Math.floor(size / 2));
  const slice = () => shape.map((size, mode) => (planes.free.includes(mode) ? position[mode] : ":")).join();
  let [shown, drawing] = [null, null];

  // One plane at a time, always for the newest position, so dragging never builds a backlog.
  async function catchUp() {
    while (shown !== slice()) {
      const wanted = slice();
      const value = await planes.at([...position]);
      signal.throwIfAborted();
      paint(planes, value, range, shades);
      byId("plane").ariaLabel = `Slice ${(shown = wanted)}`;
    }
  }

  const sliders = planes.free.map((mode) => {
    const input = html("input", { type: "range", min: 0, max: shape[mode] - 1, value: position[mode] });
    const output = html("output", {}, `${position[mode]}`);
    const show = () => {
      output.textContent = position[mode] = Number(input.value);
      return (drawing ??= catchUp().catch(notify).finally(() => (drawing = null)));
    };
    input.oninput = show;
    const title = planes.isNamed && axes[mode] !== "other" ? axes[mode] : `Mode ${mode}`;
    const rate = Math.min((axes[mode] === "time" && origin.frame_rate) || USUAL_RATE, 60);
    const play = mode === planes.played ? [playButton(input, rate, show, signal)] : [];
    return html("div", {}, html("label", {}, title, input, output), ...play);
  });
  await catchUp();
  drawScale(range, stops);
  byId("sliders").replaceChildren(...sliders);
  byId("viewer").hidden = false;
}
