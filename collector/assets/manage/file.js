// Sends the fleet file without leaving the page, since the server never sends back text with a secret.

const form = /** @type {HTMLFormElement} */ (document.getElementById("fleet-file"));
const field = /** @type {HTMLTextAreaElement} */ (form.elements.namedItem("file"));
const outcome = /** @type {HTMLElement} */ (document.getElementById("outcome"));
const chosen = /** @type {HTMLInputElement | null} */ (document.getElementById("chosen"));

/** @param {string} text */
function complain(text) {
  const notice = Object.assign(document.createElement("p"), { className: "notice bad", textContent: text });
  outcome.replaceChildren(notice);
}

/** @param {Uint8Array} bytes */
function decode(bytes) {
  const encoding = bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

// A dry run speaks for the text as it was, so its Apply button goes with any change.
let edition = 0;
function forget() {
  edition += 1;
  outcome.replaceChildren();
}

form.addEventListener("input", forget);
document.getElementById("open")?.addEventListener("click", () => chosen?.click());
chosen?.addEventListener("change", async () => {
  const file = chosen.files?.[0];
  if (!file) return;
  field.value = decode(new Uint8Array(await file.arrayBuffer()));
  chosen.value = "";
  forget();
});

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const asked = edition;
  try {
    const body = new URLSearchParams([...new FormData(form, event.submitter)].map(([name, value]) => [name, String(value)]));
    const response = await fetch(form.action, { method: "POST", body });
    const text = await response.text();
    if (asked !== edition) return;
    const answer = new DOMParser().parseFromString(text, "text/html");
    const shown = answer.getElementById("outcome");
    if (shown) outcome.replaceChildren(...shown.children);
    else if (response.redirected) complain("The session has ended. Sign in again in another tab, and reload this page.");
    else complain(answer.querySelector("[role=alert]")?.textContent ?? text);
    outcome.scrollIntoView({ block: "nearest" });
  } catch {
    complain("The collector did not answer. Check that it runs, and try again.");
  }
});
