// A dropped file is sent at once. Only what the service then asks for is asked of the user.

import { request } from "./api.js";
import { byId, html } from "./dom.js";

const form = byId("upload");
let file;

const number = (text) => (/^-?\d+$/.test(text.trim()) ? Number(text) : text);
const numbers = (text) => text.split(/[\s,x×()[\]]+/).filter(Boolean).map(number);
const word = (text) => text;
const FIELDS = {
  shape: numbers,
  seed: number,
  kind: word,
  distribution: word,
  modes: numbers,
  fresh: Boolean,
  order: word,
  readout: word,
  per_snapshot: number,
  shift: number,
};

// A field that does not apply to the chosen rows is disabled, which keeps it out of the form's data.
function showFields() {
  byId("upload-fields").hidden = false;
  byId("describe").hidden = true;
  for (const label of form.querySelectorAll("[data-kinds]")) {
    label.hidden = label.control.disabled = !label.dataset.kinds.split(" ").includes(form.elements.kind.value);
  }
}

function spec() {
  const effort = byId("effort").value;
  const job = { label: file.name.slice(0, 200).toWellFormed(), ...(effort && { solver: { effort } }) };
  if (byId("upload-fields").hidden) return job;
  const given = [...new FormData(form)].filter(([name, text]) => name in FIELDS && text.trim());
  return { ...job, operator: Object.fromEntries(given.map(([name, text]) => [name, FIELDS[name](text)])) };
}

// A refusal names each option that would settle it, as in "--decimal comma|point (form field decimal)".
function offerOptions(message) {
  const named = /--[\w-]+ (\S+) \(form field (\w+)\)/g;
  for (const [, values, name] of message.matchAll(named)) {
    if (form.elements[name]) continue;
    const choices = ["", ...values.split("|")].map((value) => html("option", {}, value));
    const input = values.includes("|") ? html("select", { name }, ...choices) : html("input", { name });
    const title = name[0].toUpperCase() + name.slice(1).replace("_", " ");
    byId("upload-options").append(html("label", {}, title, input));
  }
  return message.replace(named, (_, __, name) => `“${name.replace("_", " ")}” below`);
}

function explain(error) {
  if (error.errors?.some(({ pointer }) => pointer === "/operator") && byId("upload-fields").hidden) {
    showFields();
    return "The file does not say how it was measured. Give the sensor's shape and seed, or the instrument's calibration.";
  }
  if (error instanceof TypeError) return "The service does not answer, or the file is too large.";
  return offerOptions(error.message.replace(/^measurements: /, ""));
}

async function send() {
  const [body, state] = [new FormData(), byId("upload-state")];
  body.set("spec", JSON.stringify(spec()));
  for (const { name, value } of byId("upload-options").querySelectorAll("[name]")) body.set(name, value);
  body.set("measurements", file);
  const calibration = new FormData(form).get("calibration");
  if (calibration?.size && !byId("upload-fields").hidden) body.set("calibration", calibration);
  form.hidden = false;
  form.inert = true;
  state.textContent = `Sending ${file.name} …`;
  try {
    const job = await (await request("", { method: "POST", body })).json();
    form.hidden = true;
    location.hash = job.id;
  } catch (error) {
    state.textContent = `${file.name}: ${explain(error)}`;
  } finally {
    form.inert = false;
  }
}

function take([chosen]) {
  if (!chosen || form.inert || byId("main").hidden) return;
  file = chosen;
  byId("upload-fields").hidden = true;
  byId("describe").hidden = false;
  byId("upload-options").replaceChildren();
  send();
}

form.onsubmit = (event) => {
  event.preventDefault();
  send();
};
form.elements.kind.onchange = byId("describe").onclick = showFields;
form.onreset = () => (form.hidden = true);
byId("file").onchange = ({ target }) => {
  take([...target.files]);
  target.value = "";
};
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name === "drop") take([...event.dataTransfer.files]);
  });
}
