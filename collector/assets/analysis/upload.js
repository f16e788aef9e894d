// Sends files of exchanges to the API, compressed, because a request may be only so large.

/** @param {File} file */
async function packed(file) {
  const [first, second] = new Uint8Array(await file.slice(0, 2).arrayBuffer());
  if (first === 0x1f && second === 0x8b) return file;
  return new Response(file.stream().pipeThrough(new CompressionStream("gzip"))).blob();
}

/** @param {HTMLFormElement} form */
async function upload(form) {
  const fields = new FormData(form);
  const files = fields.getAll("files").filter((file) => file instanceof File);
  const bodies = await Promise.all(files.map(packed));
  const tooLarge = files.find((_, index) => (bodies[index]?.size ?? 0) > Number(form.dataset.limitBytes));
  if (tooLarge) throw new Error(`${tooLarge.name} is too large. Use the command above, or raise limits.request_bytes.`);
  for (const [index, body] of bodies.entries()) {
    const headers = { "x-csrf-token": String(fields.get("csrf")) };
    const response = await fetch("/api/v1/exchanges", { method: "POST", headers, body });
    if (!response.ok) throw new Error(`${files[index]?.name}: ${(await response.json()).error}`);
  }
  location.assign(location.pathname + location.search);
}

const form = document.getElementById("upload");
const problem = form?.querySelector("[role=alert]");
if (form instanceof HTMLFormElement && problem) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    upload(form).catch((error) => {
      problem.textContent = error instanceof Error ? error.message : String(error);
      problem.removeAttribute("hidden");
    });
  });
}

// A second download would only run into PeeringDB's limit on repeated requests.
for (const slow of document.querySelectorAll("form[data-busy]")) {
  slow.addEventListener("submit", () => {
    const button = slow.querySelector("button");
    if (button) Object.assign(button, { disabled: true, textContent: slow.getAttribute("data-busy") });
  });
}
