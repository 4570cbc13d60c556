import { byId, call, element, list, show } from "./dom.js";

const COMMANDS = ["charge-enable", "charge-disable", "discharge-enable", "discharge-disable",
  "balance-start", "balance-stop", "contactor-close", "contactor-open", "clear-fault", "reset"];
const rounded = (value) => Math.round(value * 1000) / 1000;
// Each goes just past the limit that the node has in force.
const FAULTS = {
  "Over-voltage": (limits) => ({ "cell.1.voltage_v": rounded(limits.cell_over_voltage.limit_v + 0.05) }),
  "Under-voltage": (limits) => ({ "cell.2.voltage_v": rounded(limits.cell_under_voltage.limit_v - 0.05) }),
  "Too hot": (limits) => ({ "sensor.1.temperature_c": limits.over_temperature.limit_c + 5 }),
  "Too cold": (limits) => ({ "sensor.1.temperature_c": limits.under_temperature.limit_c - 5 }),
  "Over-current": (limits) => ({ current_a: rounded(-1.2 * limits.over_current.limit_a) }),
  "Open wire": () => ({ "cell.3.open_wire": true }),
  "Silent chip": () => ({ "chip.0.fault": "silent" }),
  "Stuck balancer": () => ({ "chip.0.fault": "balance_stuck" }),
};
const EXAMPLES = ["power_w=-1000", "charger_voltage_v=85", "soh_percent=80", "cell.1.soc_percent=90",
  "cell.1.capacity_ah=40", "cell.1.resistance_factor=3", "cell.1.leak_a=2", "current_sensor.offset_a=1",
  "current_sensor.gain=1.1", "chip.0.fault=corrupt", "load.shorted=true"];
let limits, shownName;
const edited = new Set(); // the boxes that hold something typed and not yet set

// Returns whether it was taken. A refusal is shown in `where`.
export async function post(route, body, where = "refused") {
  try {
    await call(route, body);
    show(where, "");
    return true;
  } catch (error) {
    show(where, error.message);
    return false;
  }
}

function button(text, action) {
  const made = element("button", "", text);
  made.addEventListener("click", action);
  return made;
}

export function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

for (const form of document.forms) {
  const field = form.querySelector("input");
  field.addEventListener("input", () => edited.add(field));
  field.addEventListener("keydown", (event) => event.key === "Escape" && edited.delete(field));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const [name, ...value] = field.value.split("=");
    const inputs = form.dataset.input
      ? { [form.dataset.input]: field.valueAsNumber }
      : { [name.trim()]: parsed(value.join("=").trim()) };
    if (await post("set", inputs)) edited.delete(field);
  });
}
byId("no-load").addEventListener("click", () => {
  edited.clear();
  post("set", { current_a: null, power_w: null });
});
byId("commands").append(...COMMANDS.map((name) => button(name, () => post("command", { name }))));
byId("provoke").append(
  ...Object.entries(FAULTS).map(([name, inputs]) => button(name, () => limits && post("set", inputs(limits)))),
);

export function updateControls(node) {
  limits = node.protection;
  if (node.name !== shownName) edited.clear();
  shownName = node.name;
  const inForce = {
    current_a: node.inputs.current_a === undefined ? "" : rounded(node.inputs.current_a),
    ambient_c: node.ambient_c,
    soc_percent: Math.round(node.readings.soc_percent),
  };
  for (const [name, value] of Object.entries(inForce)) {
    const field = document.querySelector(`[data-input=${name}] input`);
    if (!edited.has(field) && field.value !== String(value)) field.value = value;
  }
  const mutes = Object.keys(node.message_faults).map((name) => `message.${name}.fault=mute`);
  list("input-names", [...EXAMPLES, ...mutes], (text) => new Option(text));
  list("inputs", Object.entries(node.inputs), ([name, value]) => {
    const remove = button("Remove", () => post("set", { [name]: null }));
    remove.ariaLabel = `Remove ${name}`;
    return element("li", "", `${name} = ${value}`, remove);
  });
}
