// What attributes do on any page:
//   data-refresh="SECONDS"  on an element with an id: replaced by its new self from the same URL
//   data-load="URL"         filled with the HTML fragment at that URL, after the page has shown
//   data-confirm="TEXT"     on a form or its button: asks before sending
//   data-omit-empty         on a GET form: empty fields stay out of the URL
//   data-copy="ID"          on a button: copies the text of that element
// After new content arrives, the document gets a "catchment:content" event.

/** @param {string} url */
async function fetchPage(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(60_000) });
  // A session that has ended is sent to the sign-in page.
  if (response.redirected) location.reload();
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // A page that points out a mistake in its address has its figures all the same.
  if (!response.ok && !page.querySelector("[data-mistake]")) throw new Error(page.querySelector("[role=alert]")?.textContent ?? response.statusText);
  return page;
}

/** @param {string} text */
function warning(text) {
  return Object.assign(document.createElement("p"), { className: "notice warning", role: "status", textContent: text });
}

function announce() {
  document.dispatchEvent(new Event("catchment:content"));
}

/** @param {Element} panel */
async function load(panel) {
  try {
    panel.replaceChildren(...(await fetchPage(panel.getAttribute("data-load") ?? "")).body.childNodes);
  } catch (error) {
    panel.replaceChildren(warning(`This part could not be loaded. ${String(error)}`));
  }
  announce();
}

/**
 * Whether replacing a region now would take something from under the reader. A resting pointer is no
 * such use: on a wall screen it would keep a dead server healthy.
 * @param {Element} region
 */
function inUse(region) {
  const selection = getSelection();
  const selecting = selection?.isCollapsed === false && region.contains(selection.anchorNode);
  return selecting || region.querySelector(":is(input, select, textarea):focus, .u-over:active") !== null;
}

/**
 * Swaps a region, and carries over its focus, sideways scrolling and open folds.
 * @param {Element} region
 * @param {Element} fresh
 */
function replace(region, fresh) {
  const stops = () => [...region.querySelectorAll("a, button, summary, [tabindex]")];
  const focused = stops().findIndex((stop) => stop === document.activeElement);
  const scrolled = [...region.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  const open = [...region.querySelectorAll("details")].map((fold) => fold.open);
  region.replaceChildren(...fresh.childNodes);
  region.querySelectorAll("details").forEach((fold, index) => (fold.open = open[index] ?? fold.open));
  announce();
  region.querySelectorAll(".scroll").forEach((box, index) => (box.scrollLeft = scrolled[index] ?? 0));
  const stop = stops()[focused];
  if (stop instanceof HTMLElement) stop.focus({ preventScroll: true });
}

/** @param {Element} region */
async function keepFresh(region) {
  const stale = warning("");
  let updated = new Date();
  const warn = (/** @type {string} */ cause) => {
    stale.textContent = `${cause}. This page is from ${updated.toISOString().slice(11, 19)} UTC.`;
    region.before(stale);
  };
  for (;;) {
    await new Promise((wake) => setTimeout(wake, Number(region.getAttribute("data-refresh")) * 1000));
    if (document.hidden) await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
    try {
      const page = await fetchPage(location.href);
      const fresh = page.getElementById(region.id);
      if (!fresh) return;
      await Promise.all([...fresh.querySelectorAll("[data-load]")].map(load));
      if (inUse(region)) {
        warn("Refreshing waits while you select or type");
        continue;
      }
      stale.remove();
      replace(region, fresh);
      region.setAttribute("data-refresh", fresh.getAttribute("data-refresh") ?? "60");
      updated = new Date();
      const [sections, freshSections] = [document, page].map((each) => each.getElementById("sections"));
      if (sections && freshSections && !sections.isEqualNode(freshSections)) replace(sections, freshSections);
    } catch (error) {
      // The browser's own errors have other names.
      const said = error instanceof Error && error.name === "Error" && error.message;
      warn(said ? `Cannot refresh: ${said}` : "The collector does not answer");
    }
  }
}

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const wanted = (document.documentElement.dataset.theme || system) === "dark" ? "light" : "dark";
  // Switching back to the system's theme follows the system again.
  document.documentElement.dataset.theme = wanted === system ? "" : wanted;
  localStorage.setItem("theme", document.documentElement.dataset.theme);
  document.dispatchEvent(new Event("catchment:theme"));
}

/** @param {Element} button */
async function copy(button) {
  const source = document.getElementById(button.getAttribute("data-copy") ?? "");
  if (!source) return;
  getSelection()?.selectAllChildren(source);
  // Plain HTTP has no clipboard, and then the selection is what is left to copy by hand.
  if (!isSecureContext) return;
  await navigator.clipboard.writeText(source.textContent ?? "");
  button.textContent = "Copied";
}

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  for (const menu of document.querySelectorAll(".menu[open]")) {
    if (!menu.contains(target)) menu.removeAttribute("open");
  }
  if (target.closest("[data-theme-switch]")) switchTheme();
  const copier = target.closest("[data-copy]");
  if (copier) void copy(copier);
});

document.addEventListener("keydown", ({ key }) => {
  const menu = key === "Escape" ? document.querySelector(".menu[open]") : null;
  menu?.removeAttribute("open");
  menu?.querySelector("summary")?.focus();
});

document.addEventListener("submit", (event) => {
  const asker = (event.submitter ?? /** @type {Element} */ (event.target)).closest("[data-confirm]");
  if (asker && !confirm(asker.getAttribute("data-confirm") ?? "")) event.preventDefault();
});

for (const form of document.querySelectorAll("form")) {
  if (!form.hasAttribute("data-omit-empty")) continue;
  form.addEventListener("formdata", ({ formData }) => {
    const fields = [...formData];
    fields.forEach(([name]) => formData.delete(name));
    fields.filter(([, value]) => value !== "").forEach(([name, value]) => formData.append(name, value));
  });
}

document.title = `${document.querySelector("h1")?.textContent?.trim()} · Catchment`;
document.querySelectorAll("[data-load]").forEach(load);
document.querySelectorAll("[data-refresh]").forEach(keepFresh);
