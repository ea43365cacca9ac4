// Talking to the service. All goes through fetch, as links and EventSource cannot carry a key.

// A character that no header can carry is replaced, so that the server can say the key is wrong.
export const key = {
  get: () => sessionStorage.getItem("unsketch-key"),
  set: (value) => sessionStorage.setItem("unsketch-key", value.trim().replace(/[^ -~]/g, "?")),
  forget: () => sessionStorage.removeItem("unsketch-key"),
};

export class Refusal extends Error {
  constructor(status, detail, errors = []) {
    super(detail);
    Object.assign(this, { status, errors });
  }
}

export const request = (path, options) => ask(`v1/jobs${path}`, options);
export const usage = async () => (await ask("v1/usage")).json();

async function ask(url, options = {}) {
  // Authorization is left to a proxy's own login.
  const headers = key.get() ? { "X-API-Key": key.get() } : {};
  const response = await fetch(url, { ...options, headers: { ...headers, ...options.headers } });
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new Refusal(response.status, problem.detail ?? response.statusText, problem.errors);
  }
  return response;
}

// Yields the job at each change, until the stream ends.
export async function* events(id, signal) {
  const response = await request(`/${id}/events`, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let pending = ""; ; ) {
    const { value, done } = await reader.read();
    if (done) return;
    const lines = (pending + value).split("\n");
    pending = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}

// The values of a float64 .npy that starts at this byte.
function npyValues(bytes, start = 0) {
  const data = start + 10 + new DataView(bytes).getUint16(start + 8, true);
  const sizes = new TextDecoder().decode(bytes.slice(start, data)).match(/\(([\d, ]*)\)/)[1];
  const count = (sizes.match(/\d+/g) ?? []).reduce((a, b) => a * b, 1);
  return new Float64Array(bytes.slice(data, data + 8 * count));
}

export async function values(id, slice, signal) {
  const response = await request(`/${id}/result.npy?slice=${slice}`, { signal });
  return npyValues(await response.arrayBuffer());
}

// diagnostics.npz is an uncompressed zip, and its first member is the residuals' .npy.
export async function residualHistory(id, signal) {
  const bytes = await (await request(`/${id}/diagnostics.npz`, { signal })).arrayBuffer();
  const view = new DataView(bytes);
  const history = npyValues(bytes, 30 + view.getUint16(26, true) + view.getUint16(28, true));
  return Array.from(history, (residual, k) => [k + 1, residual]);
}

// A plain link streams to disk. Asking first turns a refusal into a message.
export async function download(id, name) {
  const path = `/${id}/${name}`;
  const head = await request(path, { method: "HEAD" }).catch(() => request(path, { headers: { Range: "bytes=0-0" } }));
  const link = document.createElement("a");
  link.download = `${id}-${name}`;
  link.href = `v1/jobs/${id}/${name}`;
  if (key.get()) {
    const { ticket } = await (await request(`/${id}/ticket`, { method: "POST" })).json();
    link.search = new URLSearchParams({ ticket });
  }
  link.click();
  const warning = head.headers.get("Unsketch-Warning");
  return warning && new Error(warning);
}
