// Small helpers for the page's elements. Text always goes in as text, never as HTML.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A number with at most these many significant digits.
export const rounded = (value, digits = 4) => Number(value.toPrecision(digits));

export function listIn(list, texts) {
  list.replaceChildren(...texts.map((text) => element("li", {}, text)));
}

export function showError(message) {
  $("error").textContent = message ?? "";
  $("error").hidden = !message;
}

export const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
export const press = (button, is) => button.setAttribute("aria-pressed", is);
