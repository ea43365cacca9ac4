// A dropped file is sent at once. Only what the service then asks for is asked of the user.

import { request } from "./api.js";
import { byId, html } from "./dom.js";

const form = byId("upload");
let file;

function spec() {
  const { shape, seed, kind, distribution } = Object.fromEntries(new FormData(form));
  const label = file.name.slice(0, 200).toWellFormed();
  if (byId("upload-fields").hidden) return { label };
  const number = (text) => (/^\d+$/.test(text.trim()) ? Number(text) : text);
  const sizes = shape.split(/[\s,x×()[\]]+/).filter(Boolean).map(number);
  return { label, operator: { shape: sizes, seed: number(seed), kind, ...(distribution && { distribution }) } };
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
    byId("upload-fields").hidden = false;
    return "The file does not say how it was measured. Give the sensor's shape and seed.";
  }
  if (error instanceof TypeError) return "The service does not answer, or the file is too large.";
  return offerOptions(error.message.replace(/^measurements: /, ""));
}

async function send() {
  const [body, state] = [new FormData(), byId("upload-state")];
  body.set("spec", JSON.stringify(spec()));
  for (const { name, value } of byId("upload-options").querySelectorAll("[name]")) body.set(name, value);
  body.set("measurements", file);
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
  byId("upload-options").replaceChildren();
  send();
}

form.onsubmit = (event) => {
  event.preventDefault();
  send();
};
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
