// The list of jobs, the key, and which job is chosen.

import { key, request, usage } from "./api.js";
import { byId, fillList, html, notify } from "./dom.js";
import { showJob } from "./job.js";
import "./upload.js";
import * as words from "./words.js";

const chosen = () => location.hash.match(/^#([0-9a-f]{1,32})$/)?.[1];
let cursors = [];
let [timer, latest, drawn, complaining] = [0, 0, "", false];

function entry(job) {
  const link = html(
    "a",
    { href: `#${job.id}`, ...(job.id.startsWith(chosen()) && { "aria-current": "true" }) },
    html("b", {}, words.title(job)),
    html("span", { class: `status ${job.status}` }, job.status),
    html("small", {}, `${words.shape(job)} · ${words.summary(job)}`),
  );
  return html("li", {}, link);
}

function drawList(page) {
  const state = JSON.stringify([page, chosen(), cursors]);
  if (state === drawn) return;
  drawn = state;
  const focused = byId("jobs").contains(document.activeElement) && document.activeElement.hash;
  byId("jobs").replaceChildren(...page.jobs.map(entry));
  if (focused) document.querySelector(`#jobs [href="${focused}"]`)?.focus();
  byId("no-jobs").hidden = page.jobs.length > 0;
  byId("newer").hidden = !cursors.length;
  byId("older").hidden = !page.next;
  byId("older").onclick = () => turnTo([...cursors, page.next]);
}

function turnTo(path) {
  cursors = path;
  refresh();
}

function askForKey(asking) {
  byId("key-form").hidden = !asking;
  byId("main").hidden = asking;
  byId("forget-key").hidden = asking || !key.get();
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  const query = new URLSearchParams({ limit: 20 });
  if (byId("filter").value) query.set("status", byId("filter").value);
  if (byId("search").value.trim()) query.set("search", byId("search").value.trim());
  if (cursors.length) query.set("cursor", cursors.at(-1));
  try {
    const [page, used] = await Promise.all([request(`?${query}`).then((answer) => answer.json()), usage()]);
    if (turn !== latest) return;
    askForKey(false);
    drawList(page);
    fillList(byId("usage"), words.usage(used));
    if (complaining) notify(null);
    complaining = false;
  } catch (error) {
    if (turn !== latest) return;
    complaining = true;
    if (error.status === 401) {
      notify(key.get() && new Error("That key is not known."));
      return askForKey(true);
    }
    notify(error);
  }
  timer = setTimeout(refresh, document.hidden ? 15_000 : 1000);
}

function start() {
  notify(null);
  refresh();
  showJob(chosen());
}

byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  key.set(byId("key").value);
  byId("key").value = "";
  start();
};
byId("forget-key").onclick = () => {
  key.forget();
  start();
};
byId("filter").onchange = () => turnTo([]);
byId("search").oninput = () => turnTo([]);
byId("newer").onclick = () => turnTo(cursors.slice(0, -1));
addEventListener("hashchange", start);
document.addEventListener("visibilitychange", refresh);
start();
