// Elements are only ever built from nodes and strings, so a label cannot become markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS(byId("curve").namespaceURI, tag), attributes, children);

export const fillList = (list, rows) =>
  list.replaceChildren(...Object.entries(rows).flatMap(([k, v]) => [html("dt", {}, k), html("dd", {}, `${v}`)]));

export function notify(error) {
  if (error?.name === "AbortError") return;
  const unreachable = error instanceof TypeError;
  byId("notice").textContent = unreachable ? "The service does not answer." : (error?.message ?? "");
}
