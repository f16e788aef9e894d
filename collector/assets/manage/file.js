// Sends the fleet file without leaving the page, since the server never sends back text with a secret.

const form = /** @type {HTMLFormElement} */ (document.getElementById("fleet-file"));
const field = /** @type {HTMLTextAreaElement} */ (form.elements.namedItem("file"));
const outcome = /** @type {HTMLElement} */ (document.getElementById("outcome"));
const chosen = /** @type {HTMLInputElement | null} */ (document.getElementById("chosen"));

/** @param {(string | Node)[]} words */
function complain(...words) {
  const notice = Object.assign(document.createElement("p"), { className: "notice bad", role: "alert" });
  notice.append(...words);
  outcome.replaceChildren(notice);
}

// A dry run speaks for the text as it was, so its Apply button goes with any change.
let edition = 0;
function forget() {
  edition += 1;
  outcome.replaceChildren();
}

/** @type {File | null} What is sent in place of the text. The server decodes it. */
let opened = null;

/** @param {File | null} file */
function use(file) {
  opened = file;
  field.hidden = field.disabled = file !== null;
  document.getElementById("opened")?.toggleAttribute("hidden", file === null);
  document.getElementById("opened-name")?.replaceChildren(file?.name ?? "");
  forget();
}

form.addEventListener("input", forget);
document.getElementById("open")?.addEventListener("click", () => chosen?.click());
document.getElementById("close")?.addEventListener("click", () => use(null));
chosen?.addEventListener("change", async () => {
  const file = chosen.files?.[0];
  if (!file) return;
  // A copy, so that Apply sends what the dry run saw even if the file is saved again meanwhile.
  use(new File([await file.arrayBuffer()], file.name));
  chosen.value = "";
  form.requestSubmit();
});

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const body = new FormData(form, event.submitter);
  if (opened) body.set("file", opened);
  // This also takes the Apply button from under a second click.
  forget();
  const asked = edition;
  try {
    const response = await fetch(form.action, { method: "POST", body });
    const text = await response.text();
    if (asked !== edition) return;
    const answer = new DOMParser().parseFromString(text, "text/html");
    const shown = answer.getElementById("outcome");
    if (shown) {
      outcome.replaceChildren(...shown.children);
    } else if (response.redirected) {
      const signIn = Object.assign(document.createElement("a"), { href: response.url, textContent: "sign in again" });
      complain("Your session has ended, and nothing was saved. Copy any text that you want to keep, and ", signIn, ".");
    } else {
      complain(answer.querySelector("[role=alert]")?.textContent ?? text);
    }
    outcome.scrollIntoView({ block: "nearest" });
  } catch {
    complain("The collector did not answer. Check that it runs and that the file is at most 4 MiB, and try again.");
  }
});
