// A form that changes something is sent once, however often its button is pressed.
//   data-busy="TEXT"        on a slow form: what its button says meanwhile
//   data-limit-bytes="N"    on a file field: more than this is not sent

/** @type {Map<HTMLFormElement, () => void>} The forms that were sent, and what frees each. */
const underWay = new Map();

// On the window, to run after the listeners that may hold a form back.
addEventListener("submit", (event) => {
  const { target: form, submitter: button } = event;
  if (event.defaultPrevented || !(form instanceof HTMLFormElement)) return;
  if (form.getAttribute("method") !== "post") return;
  if (underWay.has(form)) return event.preventDefault();
  const label = button?.textContent ?? "";
  // Not `disabled`, which would keep the button's value out of the request.
  button?.setAttribute("aria-busy", "true");
  button?.replaceChildren(form.getAttribute("data-busy") ?? label);
  underWay.set(form, () => {
    button?.removeAttribute("aria-busy");
    button?.replaceChildren(label);
  });
});

function freeAll() {
  underWay.forEach((free) => free());
  underWay.clear();
}

// After Back, or after Stop where the browser tells of it, the page is in use again.
addEventListener("pageshow", freeAll);
/** @type {EventTarget | undefined} */ (Reflect.get(window, "navigation"))?.addEventListener("navigateerror", freeAll);

document.addEventListener("change", ({ target: field }) => {
  if (!(field instanceof HTMLInputElement) || !field.dataset.limitBytes) return;
  const limitBytes = Number(field.dataset.limitBytes);
  const bytes = [...(field.files ?? [])].reduce((sum, file) => sum + file.size, 0);
  field.setCustomValidity(bytes > limitBytes ? `These are over ${limitBytes >> 20} MiB. Gzip them first.` : "");
});
