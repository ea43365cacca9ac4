// Talking to the service. All goes through fetch, as links and EventSource cannot carry a key.

// A character that no header can carry is replaced, so that the server can say the key is wrong.
export const key = {
  get: () => sessionStorage.getItem("unsketch-key"),
  set: (value) => sessionStorage.setItem("unsketch-key", value.trim().replace(/[^ -~]/g, "?")),
  forget: () => sessionStorage.removeItem("unsketch-key"),
};

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export async function request(path, options = {}) {
  const headers = key.get() ? { Authorization: `Bearer ${key.get()}` } : {};
  const response = await fetch(`v1/jobs${path}`, { ...options, headers });
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new Refusal(response.status, problem.detail ?? response.statusText);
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

// diagnostics.npz is an uncompressed zip, and its first member is the residuals' .npy.
export async function residualHistory(id, signal) {
  const response = await request(`/${id}/diagnostics.npz`, { signal });
  const bytes = await response.arrayBuffer();
  const view = new DataView(bytes);
  const npy = 30 + view.getUint16(26, true) + view.getUint16(28, true);
  const data = npy + 10 + view.getUint16(npy + 8, true);
  const count = Number(new TextDecoder().decode(bytes.slice(npy, data)).match(/\((\d+),/)[1]);
  return Array.from({ length: count }, (_, k) => [k + 1, view.getFloat64(data + 8 * k, true)]);
}

export async function download(id, name) {
  if (!key.get()) {
    // A plain link streams to disk. Asking first turns a refusal into a message.
    const probe = new AbortController();
    await request(`/${id}/${name}`, { signal: probe.signal });
    probe.abort();
  }
  const link = document.createElement("a");
  link.download = `${id}-${name}`;
  link.href = key.get()
    ? URL.createObjectURL(await (await request(`/${id}/${name}`)).blob())
    : `v1/jobs/${id}/${name}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
