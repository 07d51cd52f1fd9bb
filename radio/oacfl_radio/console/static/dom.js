// Text reaches the page only through these functions, and always as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Leaves unchanged text alone, so that it stays selected and is not announced again. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Rebuilds a list only when its items have changed, for the same reasons. */
export function setList(target, items, build) {
  const key = JSON.stringify(items);
  if (target.listKey === key) return;
  target.listKey = key;
  target.replaceChildren(...items.map(build));
}

export function setState(target, tone, text) {
  target.dataset.tone = tone;
  setText(target, text);
}

export function setEnabled(button, enabled) {
  button.setAttribute("aria-disabled", String(!enabled));
}

export function onPress(button, action) {
  button.addEventListener("click", () => {
    if (button.getAttribute("aria-disabled") !== "true") action();
  });
}

export const NONE = "–";

export function fixed(value, decimals, { plus = false } = {}) {
  if (value === null || value === undefined) return NONE;
  const digits = Math.abs(value).toFixed(decimals);
  return (value < 0 && Number(digits) > 0 ? "−" : plus ? "+" : "") + digits;
}

export const whole = (value) => value.toLocaleString("en-US");

export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

export const clock = (at) => new Date(at * 1000).toLocaleTimeString("en-GB");

/** `at` is null for what happened while the console was not watching. */
export function ago(at, now) {
  if (at === null) return "age unknown";
  const seconds = Math.max(0, now - at);
  if (seconds < 60) return `${Math.floor(seconds)} s ago`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ago`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h ago`;
  return `${Math.floor(seconds / 86400)} days ago`;
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** What a connected radio runs. */
export function firmware({ firmware: name, core_version: version }) {
  return `${name === "stock" ? "stock v" : "core "}${version.join(".")}`;
}
