// A result as planes: which modes make the picture, and its values a run of planes at a time.

import { values } from "./api.js";

const [MOST_PIXELS, RUN_VALUES, KEPT_RUNS] = [640, 1_000_000, 12];

export class Planes {
  constructor(job, signal) {
    const { shape } = job.spec.operator;
    const { axes } = job;
    this.isNamed = `${axes}` === `${job.spec.origin?.axes}`;
    const [y, x] = [axes.indexOf("y"), axes.indexOf("x")];
    const colour = axes.findIndex((axis, mode) => axis === "colour" && shape[mode] >= 3);
    const free = [...shape.keys()].filter((mode) => ![y, x, colour].includes(mode) && shape[mode] > 1);
    const step = Math.ceil(Math.max(shape[y], shape[x]) / MOST_PIXELS);
    const [height, width] = [y, x].map((mode) => Math.ceil(shape[mode] / step));
    Object.assign(this, { job, signal, shape, axes, y, x, colour, free, step, height, width });
    this.played = free.find((mode) => axes[mode] === "time") ?? free.at(-1);
    this.runLength = Math.ceil(RUN_VALUES / (height * width * (colour < 0 ? 1 : 3)));
    this.runs = new Map();
  }

  // One scale for all planes, from a grid across the tensor.
  async range() {
    if (this.job.spec.origin?.dtype === "uint8" && this.colour >= 0) return [0, 255];
    const most = 200_000 ** (1 / Math.max(1, this.shape.filter((size) => size > 3).length));
    const slice = this.shape.map((size) => `::${Math.ceil(size / most)}`);
    const sorted = (await values(this.job.id, slice, this.signal)).sort();
    return [0.001, 0.999].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  }

  // The plane at a position, as a function of row, column and channel.
  async at(position) {
    const { shape, played, runLength, step } = this;
    const start = position[played] - (position[played] % runLength);
    const parts = shape.map((size, mode) => {
      if (mode === this.y || mode === this.x) return [`::${step}`, Math.ceil(size / step)];
      if (mode === this.colour) return [":3", 3];
      if (mode === played) return [`${start}:${start + runLength}`, Math.min(runLength, size - start)];
      return [position[mode], 1];
    });
    const slice = parts.map(([text]) => text).join();
    if (!this.runs.has(slice)) this.runs.set(slice, values(this.job.id, slice, this.signal));
    if (this.runs.size > KEPT_RUNS) this.runs.delete(this.runs.keys().next().value);
    const data = await this.runs.get(slice).catch((error) => {
      this.runs.delete(slice);
      throw error;
    });
    const stride = (mode) => (mode >= 0 ? parts.slice(mode + 1).reduce((n, [, size]) => n * size, 1) : 0);
    const first = played === undefined ? 0 : (position[played] - start) * stride(played);
    const [down, across, channel] = [this.y, this.x, this.colour].map(stride);
    return (row, column, k) => data[first + row * down + column * across + k * channel];
  }
}
