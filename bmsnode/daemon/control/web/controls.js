// This module runs the control panel, which sets inputs, injects faults and sends commands.

import { byId, callApi, element, show, showList } from "./dom.js";

const COMMANDS = [
  "charge-enable",
  "charge-disable",
  "discharge-enable",
  "discharge-disable",
  "balance-start",
  "balance-stop",
  "contactor-close",
  "contactor-open",
  "clear-fault",
  "reset",
];

// Each function returns the inputs that inject a fault. A value goes just past the node's present threshold.
const FAULTS = {
  "Over-voltage": (protection) => ({ "cell.1.voltage_v": rounded(protection.cell_over_voltage.limit_v + 0.05) }),
  "Under-voltage": (protection) => ({ "cell.2.voltage_v": rounded(protection.cell_under_voltage.limit_v - 0.05) }),
  "Too hot": (protection) => ({ "sensor.1.temperature_c": protection.over_temperature.limit_c + 5 }),
  "Too cold": (protection) => ({ "sensor.1.temperature_c": protection.under_temperature.limit_c - 5 }),
  "Over-current": (protection) => ({ current_a: rounded(-1.2 * protection.over_current.limit_a) }),
  "Open wire": () => ({ "cell.3.open_wire": true }),
  "Silent chip": () => ({ "chip.0.fault": "silent" }),
  "Stuck balancer": () => ({ "chip.0.fault": "balance_stuck" }),
};

// The field "Any input" suggests these.
const EXAMPLE_INPUTS = [
  "power_w=-1000",
  "charger_voltage_v=85",
  "soh_percent=80",
  "cell.1.soc_percent=90",
  "cell.1.capacity_ah=40",
  "cell.1.resistance_factor=3",
  "cell.1.leak_a=2",
  "current_sensor.offset_a=1",
  "current_sensor.gain=1.1",
  "chip.0.fault=corrupt",
  "load.shorted=true",
];

// This is the node that the page shows. It is null until the first poll has succeeded.
let shownNode = null;
// The user has typed into these fields and has not submitted them yet, so a poll must not overwrite them.
const editedFields = new Set();

// Send a request to the API, and return whether it was accepted. Show the reason for a refusal in `errorTarget`.
export async function post(route, body, errorTarget = "refused") {
  try {
    await callApi(route, body);
    show(errorTarget, "");
    return true;
  } catch (error) {
    show(errorTarget, error.message);
    return false;
  }
}

// Convert typed text to a number, a boolean or null. Text that is not JSON stays a string.
export function parseValue(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

// Bring the fields, the suggestions and the list of inputs up to date with the node.
export function updateControls(node) {
  if (node.name !== shownNode?.name) editedFields.clear();
  shownNode = node;
  updateFields(node);

  const muteInputs = Object.keys(node.message_faults).map((name) => `message.${name}.fault=mute`);
  showList("input-names", [...EXAMPLE_INPUTS, ...muteInputs], (text) => new Option(text));
  showList("inputs", Object.entries(node.inputs), newInputRow);
}

function updateFields(node) {
  const values = {
    current_a: "",
    ambient_c: node.ambient_c,
    soc_percent: Math.round(node.readings.soc_percent),
  };
  if (node.inputs.current_a !== undefined) values.current_a = rounded(node.inputs.current_a);

  for (const [name, value] of Object.entries(values)) {
    const field = document.querySelector(`[data-input=${name}] input`);
    if (!editedFields.has(field) && field.value !== String(value)) field.value = value;
  }
}

function newInputRow([name, value]) {
  const remove = button("Remove", () => post("set", { [name]: null }));
  remove.ariaLabel = `Remove ${name}`;
  return element("li", "", `${name} = ${value}`, remove);
}

function button(text, onClick) {
  const newButton = element("button", "", text);
  newButton.addEventListener("click", onClick);
  return newButton;
}

// Round to three decimals, so that a sum such as 3.65 + 0.05 shows without a floating-point error.
function rounded(value) {
  return Math.round(value * 1000) / 1000;
}

// Return the input that a form sets. A form either belongs to one input, or takes text of the form NAME=VALUE.
function inputOfForm(form, field) {
  if (form.dataset.input) return { [form.dataset.input]: field.valueAsNumber };
  const [name, ...valueParts] = field.value.split("=");
  const value = valueParts.join("=").trim();
  return { [name.trim()]: parseValue(value) };
}

function setUpForm(form) {
  const field = form.querySelector("input");
  field.addEventListener("input", () => editedFields.add(field));
  field.addEventListener("keydown", (event) => {
    if (event.key === "Escape") editedFields.delete(field);
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const accepted = await post("set", inputOfForm(form, field));
    if (accepted) editedFields.delete(field);
  });
}

function removeLoad() {
  editedFields.clear();
  post("set", { current_a: null, power_w: null });
}

function injectFault(name) {
  if (shownNode) post("set", FAULTS[name](shownNode.protection));
}

for (const form of document.forms) {
  setUpForm(form);
}
byId("no-load").addEventListener("click", removeLoad);
for (const name of COMMANDS) {
  byId("commands").append(button(name, () => post("command", { name })));
}
for (const name of Object.keys(FAULTS)) {
  byId("faults").append(button(name, () => injectFault(name)));
}
