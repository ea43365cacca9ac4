// A job in plain words.

const percent = (share) =>
  share >= 1e-4 ? `${Number((100 * share).toPrecision(2))}%` : share.toExponential(0);
const count = (number) => number.toLocaleString();

export const title = (job) => job.label || `Job ${job.id.slice(0, 8)}`;
export const shape = (job) => job.spec.operator.shape.join(" × ");

function progress(job) {
  if (!job.progress) return "starting";
  return `iteration ${job.progress.iteration}, residual ${job.progress.residual.toExponential(1)}`;
}

const HINDRANCES = {
  room: "the store has no room for its result, so delete old jobs",
  "own jobs": "as many of your jobs are running as may",
  resume: "the workers are paused",
};

function place({ ahead, worker_alive: alive, waiting_for: hindrance }) {
  const position = ahead ? `${count(ahead)} ahead of it` : "next in line";
  if (hindrance) return `${position}, but ${HINDRANCES[hindrance]}`;
  return alive ? position : `${position}, but no worker is running`;
}

export function summary(job) {
  if (job.status === "queued") return place(job);
  if (job.status === "running") return progress(job);
  if (job.status !== "succeeded") return new Date(job.created_at).toLocaleString();
  return job.report.verdict === "exact" ? "exact" : `error about ${percent(job.report.estimated_error)}`;
}

export function verdict(job) {
  if (job.status === "queued") return `Waiting: ${place(job)}.`;
  if (job.status === "running") return `Solving: ${progress(job)}.`;
  if (job.status === "cancelled") return "This job was cancelled.";
  if (job.status === "failed") return job.error.detail.replace(/ (\(\d\) )/g, "\n$1");
  const { verdict, estimated_error: error, outliers, offset, shifts, note } = job.report;
  const main =
    verdict === "exact"
      ? "Recovered exactly: the result reproduces the measurements, with more of them than it has free parameters."
      : `Recovered approximately: the result is estimated to be within ${percent(error)} of the true tensor, measurement noise included.`;
  const rejected = outliers && `Readings rejected as corrupted: ${count(outliers)}.`;
  const levelled = offset && `Every reading had an offset of ${Number(offset.toPrecision(6))}, which was taken out.`;
  const places = shifts === 1 ? "one place" : `${count(shifts)} places`;
  const moved = shifts && `Readings were dropped or added at ${places}, and put back in their rows.`;
  return [main, rejected, levelled, moved, note].filter(Boolean).join(" ");
}

function instrument({ kind, distribution, order, modes, fresh, readout, shift, per_snapshot: depth, seed, calibration }) {
  const parts = [
    kind.replace("_", "-"),
    distribution,
    order?.replace("_", " "),
    modes && `over modes ${modes.join(" and ")}`,
    fresh && "fresh for each slice",
    readout && `read as ${readout.replace("_", " and ")}`,
    shift && `shift ${shift}`,
    depth && `${depth} slices per snapshot`,
    seed !== undefined && `seed ${seed}`,
    calibration && `calibration ${calibration.slice(0, 8)}`,
  ];
  return parts.filter(Boolean).join(", ");
}

export function format(name) {
  if (/\.(mp4|m4v|mov|mkv|avi|webm)$/.test(name)) return "Clip";
  if (/\.(png|jpe?g)$/.test(name)) return "Picture";
  return name.endsWith(".hdr") ? "Its header" : "As the source";
}

function size(bytes) {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log2(bytes) / 10)));
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function usage({ queued, running, bytes, solver_seconds: seconds, limits }) {
  const of = (taken, limit, say = count) => (limit ? `${say(taken)} of ${say(limit)}` : say(taken));
  return {
    Queued: of(queued, limits.queued),
    Running: of(running, limits.running),
    Stored: of(bytes, limits.bytes, size),
    "Solver time": `${count(Math.round(seconds))} s, up to ${count(limits.job_seconds)} s a job`,
  };
}

export function facts(job) {
  const { operator } = job.spec;
  const rows = {
    Shape: shape(job),
    Operator: instrument(operator),
  };
  if (job.source) rows.Read = job.source;
  if (job.report) {
    const { rank, measurements_used: used, method, detail, iterations, seconds } = job.report;
    const share = used / operator.shape.reduce((a, b) => a * b);
    rows.Measurements = `${count(used)} (${percent(share)} of the entries)`;
    rows.Rank = rank.tucker ? `Tucker ${rank.tucker.join(", ")}` : `CP ${rank.cp}`;
    rows.Solver = `${method}${detail ? " with detail" : ""}${job.spec.solver.effort === "quick" ? ", quick" : ""}, ${iterations} iterations, ${seconds.toFixed(2)} s`;
  }
  if (job.attempts > 1) rows.Attempts = job.attempts;
  rows.Submitted = new Date(job.created_at).toLocaleString();
  if (job.expires_at) rows["Kept until"] = new Date(job.expires_at).toLocaleString();
  return { ...rows, Id: job.id };
}
