// This module shows the latest frame of each message, with its decoded signals.
// The rows stay and only their text changes, so that the user can click a signal and type an override.

import { parseValue, post } from "./controls.js";
import { byId, element, show, span } from "./dom.js";

// A frame that is older than this shows its age.
const STALE_S = 2;

// Show the frames in the list with this ID. Pass the node's present `inputs` to let the user override the signals.
export function showFrames(listId, nodeName, frames, inputs) {
  const list = byId(listId);
  const oldRows = new Map([...list.children].map((row) => [row.dataset.key, row]));
  const rows = [];
  for (const frame of frames) {
    const key = JSON.stringify([nodeName, frame.name, frame.id]);
    const row = oldRows.get(key) ?? newRow(key);
    updateRow(row, frame, inputs);
    rows.push(row);
  }

  for (const row of oldRows.values()) {
    if (!rows.includes(row)) row.remove();
  }
  // A row that is moved loses the focus, so a row that is already in its place is left alone.
  for (const [index, row] of rows.entries()) {
    const rowInPlace = list.children[index] ?? null;
    if (rowInPlace !== row) list.insertBefore(row, rowInPlace);
  }
}

// Return an empty row. Its three columns hold the message's name, the data bytes, and the age and the signals.
function newRow(key) {
  const row = element("li", "", span(""), span(""), element("span", "", span("")));
  row.dataset.key = key;
  // This map holds the element of each signal. For a multiplexed message, it collects the signals of all the pages.
  row.signalElements = new Map();
  return row;
}

function updateRow(row, frame, inputs) {
  const [nameColumn, dataColumn, signalsColumn] = row.children;
  show(nameColumn, `${frame.id} ${frame.name || "(unknown)"}`);
  show(dataColumn, frame.data);
  let age = "";
  if (frame.age_s > STALE_S) age = `(${frame.age_s.toFixed(0)} s ago) `;
  show(signalsColumn.firstChild, age);

  const canOverride = inputs !== undefined;
  for (const [signalName, value] of Object.entries(frame.signals)) {
    const fullName = `${frame.name}.${signalName}`;
    let signalElement = row.signalElements.get(signalName);
    if (!signalElement) {
      signalElement = canOverride ? newOverrideButton(row, fullName) : span("");
      row.signalElements.set(signalName, signalElement);
      signalsColumn.append(signalElement, " ");
    }
    signalElement.dataset.value = value;
    const isOverridden = canOverride && overrideInput(fullName) in inputs;
    show(signalElement, `${signalName}=${value}`, isOverridden ? "overridden" : "");
  }
}

// Return the name of the input that overrides a signal. `fullName` has the form MESSAGE.SIGNAL.
function overrideInput(fullName) {
  return `signal.${fullName}`;
}

function newOverrideButton(row, fullName) {
  const button = element("button", "");
  button.title = `Override ${fullName}`;
  button.addEventListener("click", () => openOverrideForm(row, overrideInput(fullName), button.dataset.value));
  return button;
}

// Open a form in the row, in which the user types a signal's new value. Only one such form is open at a time.
function openOverrideForm(row, inputName, presentValue) {
  document.querySelector(".frames form")?.remove();

  const field = element("input", "");
  field.value = presentValue;
  const submit = element("button", "", "Override");
  const cancel = element("button", "", "Cancel");
  cancel.type = "button";
  const errorMessage = element("p", "");
  errorMessage.role = "alert";
  const form = element("form", "", element("label", "", inputName, field), submit, cancel, errorMessage);

  cancel.addEventListener("click", () => form.remove());
  field.addEventListener("keydown", (event) => {
    if (event.key === "Escape") form.remove();
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // An empty field sends null, which removes the override.
    const value = parseValue(field.value.trim() || "null");
    const accepted = await post("set", { [inputName]: value }, errorMessage);
    if (accepted) form.remove();
  });
  row.append(form);
  field.select();
}
