// Everything from a node reaches the page as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function show(where, text, className) {
  const target = typeof where === "string" ? byId(where) : where;
  if (target.textContent !== text) target.textContent = text;
  if (className !== undefined) target.className = className;
}

const shown = new Map();

// Rebuilds a list only when it has changed, so that focus and selected text survive.
export function list(id, items, build) {
  const key = JSON.stringify(items);
  if (shown.get(id) === key) return;
  shown.set(id, key);
  byId(id).replaceChildren(...items.map(build));
}

export const span = (text, className = "") => element("span", className, text);
export const amps = (value) => `${value > 0 ? "+" : ""}${value.toFixed(1)} A`;
export const chosenName = () => new URLSearchParams(location.search).get("node");

export async function call(route, body) {
  const name = chosenName();
  const response = await fetch(`api/${route}${name ? `?node=${encodeURIComponent(name)}` : ""}`, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(2000),
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
