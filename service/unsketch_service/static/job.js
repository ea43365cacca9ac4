// The panel of the chosen job.

import { download, events, request, residualHistory } from "./api.js";
import { byId, fillList, html, notify } from "./dom.js";
import { drawCurve } from "./curve.js";
import { showResult } from "./viewer.js";
import * as words from "./words.js";

let following = new AbortController();

// Those in the format of the source. ENVI has a header beside its values.
function ownFiles(job) {
  const name = job.links.as_source?.split("/").at(-1);
  if (/\.(hdr|img|envi|bsq|bil|bip)$/.test(name)) return ["result.img", "result.hdr"];
  return name ? [name] : [];
}

function ownButton(job, name) {
  const button = html("button", {}, `${words.format(name)} (${name.slice(name.indexOf("."))})`);
  button.onclick = () => download(job.id, name).then(notify, notify);
  return button;
}

function describe(job) {
  byId("job").hidden = false;
  byId("title").textContent = words.title(job);
  byId("status").textContent = job.status;
  byId("status").className = `status ${job.status}`;
  byId("verdict").textContent = words.verdict(job);
  fillList(byId("facts"), words.facts(job));
  byId("own-format").replaceChildren(...ownFiles(job).map((name) => ownButton(job, name)));
  for (const button of document.querySelectorAll("[data-file]")) {
    button.hidden = !job.links[button.dataset.file.split(".")[0]];
    button.onclick = () => download(job.id, button.dataset.file).catch(notify);
  }
  byId("cancel").hidden = !job.links.cancel;
  byId("cancel").onclick = () => request(`/${job.id}/cancel`, { method: "POST" }).catch(notify);
  byId("delete").onclick = () => remove(job).catch(notify);
}

async function remove(job) {
  if (!confirm(`Delete “${words.title(job)}” with its result? This cannot be undone.`)) return;
  await request(`/${job.id}`, { method: "DELETE" });
  location.hash = "";
}

async function followToEnd(id, signal) {
  let seen = [];
  for await (const job of events(id, signal)) {
    describe(job);
    if (job.progress) {
      const { iteration, residual } = job.progress;
      seen = [...seen.filter(([earlier]) => earlier < iteration), [iteration, residual]];
      drawCurve(seen);
    }
    if (job.report) drawCurve(await residualHistory(id, signal));
    if (job.status === "succeeded") await showResult(job, signal);
    if (job.finished_at) return true;
  }
  return false;
}

export async function showJob(id) {
  following.abort();
  const { signal } = (following = new AbortController());
  for (const part of ["job", "viewer", "convergence"]) byId(part).hidden = true;
  byId("no-choice").hidden = Boolean(id);
  byId("no-choice").textContent = "Choose a job to see its result, or drop a file of measurements here.";
  while (id && !signal.aborted) {
    try {
      if (await followToEnd(id, signal)) return;
    } catch (error) {
      if (error.status < 429) {
        byId("job").hidden = true;
        Object.assign(byId("no-choice"), { hidden: false, textContent: error.message });
        return;
      }
    }
    await new Promise((resume) => setTimeout(resume, 1000));
  }
}
