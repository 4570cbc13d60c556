// This module builds and updates the page's elements, and calls the control API.
// Everything that comes from a node reaches the page as text, and never as markup.

const REQUEST_TIMEOUT_MS = 2000;

// For each list's ID, this map holds the items that the list shows, as JSON.
const shownItems = new Map();

export function byId(id) {
  return document.getElementById(id);
}

// Return a new element. Each child is an element or a string.
export function element(tag, className, ...children) {
  const newElement = document.createElement(tag);
  newElement.className = className;
  newElement.append(...children);
  return newElement;
}

export function span(text, className = "") {
  return element("span", className, text);
}

// Set the text of an element, and its class if one is given. `target` is an element or an element's ID.
export function show(target, text, className) {
  if (typeof target === "string") target = byId(target);
  // Writing the same text again would clear the user's selection.
  if (target.textContent !== text) target.textContent = text;
  if (className !== undefined) target.className = className;
}

// Fill a list with one element for each item.
// The list is rebuilt only if the items have changed, so that the focus and selected text survive a poll.
export function showList(id, items, buildElement) {
  const json = JSON.stringify(items);
  if (shownItems.get(id) === json) return;
  shownItems.set(id, json);
  byId(id).replaceChildren(...items.map(buildElement));
}

// Format a current with its sign, such as "+5.0 A".
export function formatAmps(currentA) {
  const text = `${currentA.toFixed(1)} A`;
  if (currentA > 0) return `+${text}`;
  return text;
}

// Return the name of the node that the page's address chooses, or null if the address names no node.
export function chosenNodeName() {
  return new URLSearchParams(location.search).get("node");
}

// Call a route of the API for the chosen node, and return the answer. A request with a body is a POST.
// Throw an Error with the API's message if the request is refused.
export async function callApi(route, body) {
  let url = `api/${route}`;
  const nodeName = chosenNodeName();
  if (nodeName) url += `?node=${encodeURIComponent(nodeName)}`;

  const request = { method: "GET", signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) };
  if (body) {
    request.method = "POST";
    request.body = JSON.stringify(body);
  }
  const response = await fetch(url, request);
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
