import { record } from "./charts.js";
import { updateControls } from "./controls.js";
import { byId, call, element, list, show } from "./dom.js";

const POLL_MS = 250;
const EVENT_TONES = { fault: "bad", error: "bad", cleared: "good" };
const span = (text, className = "") => element("span", className, text);
const raised = (flags) => Object.keys(flags).filter((name) => flags[name]);

function showPack({ name, protocol, bus, time_s: timeS, readings: r }) {
  document.title = `${r.state} · ${name} · bmsnode`;
  show("about", `${name} · protocol ${protocol} · ${bus.name} · up ${timeS.toFixed(0)} s`);
  show("state", r.state, r.faulted ? "bad" : r.state === "INIT" ? "warn" : "good");
  show("voltage", `${r.voltage_v.toFixed(2)} V`);
  show("voltage-note", `advised ${r.discharge_limit_v.toFixed(1)} to ${r.charge_limit_v.toFixed(1)}`);
  show("current", `${r.current_a > 0 ? "+" : ""}${r.current_a.toFixed(1)} A`);
  show("current-note", `${r.power_w.toFixed(0)} W`);
  show("soc", `${r.soc_percent.toFixed(1)} %`);
  show("soc-note", `${r.remaining_ah.toFixed(1)} Ah · SOH ${r.soh_percent.toFixed(0)} %`);
  show("temperature", `${r.temperature_max_c.toFixed(1)} °C`);
  show("temperature-note", `lowest ${r.temperature_min_c.toFixed(1)} °C`);
  for (const way of ["charge", "discharge"]) {
    const closed = r[`${way}_enabled`];
    show(`${way}-fet`, closed ? "ON" : "OFF", closed ? "good" : "bad");
    show(`${way}-note`, closed ? `up to ${r[`${way}_limit_a`].toFixed(1)} A` : r.precharging ? "precharging" : "blocked");
  }
  const alarms = [
    ...raised(r.fault).map((fault) => ["bad", `fault: ${fault}`]),
    ...raised(r.warning).filter((warning) => !r.fault[warning]).map((warning) => ["warn", `warning: ${warning}`]),
    ...(bus.trouble ? [["bad", `bus: ${bus.trouble}`]] : []),
  ];
  list("alarms", alarms.length ? alarms : [["good", "no faults"]], ([tone, text]) => element("li", tone, text));
}

function showCells({ readings: r, protection: { cell_under_voltage: low, cell_over_voltage: high } }) {
  const margin = (high.limit_v - low.limit_v) / 8;
  const percent = (volts) => (100 * (volts - low.limit_v + margin)) / (high.limit_v - low.limit_v + 2 * margin);
  const cells = byId("cells");
  list("cells", [...r.cell_v.keys()], () => element("li", "", span("", "volts"), span("", "bar"), span("", "number")));
  cells.className = r.cells > 48 ? "many" : "";
  cells.style.setProperty("--under", `${percent(low.limit_v)}%`);
  cells.style.setProperty("--over", `${100 - percent(high.limit_v)}%`);
  r.cell_v.forEach((volts, index) => {
    const [item, bleeding] = [cells.children[index], r.cell_balancing[index]];
    const tripping = volts > high.limit_v || volts < low.limit_v;
    const near = volts > high.limit_v - high.hysteresis_v || volts < low.limit_v + low.hysteresis_v;
    item.className = `${tripping ? "bad" : near ? "warn" : "good"}${bleeding ? " bleeding" : ""}`;
    item.style.setProperty("--level", `${percent(volts)}%`);
    item.firstChild.textContent = volts.toFixed(3);
    item.lastChild.textContent = `${bleeding ? "▼" : ""}${index + 1}`;
  });
  const spread = ((r.cell_max_v - r.cell_min_v) * 1000).toFixed(0);
  show("cell-note", `limits ${low.limit_v} and ${high.limit_v} V · spread ${spread} mV · ▼ balancing`);
}

function showRecords({ events, frames, counters }) {
  list("events", events.reverse(), ({ time_s: timeS, kind, text }) =>
    element("li", EVENT_TONES[kind] ?? "", span(`${timeS.toFixed(1)} s`), span(text)));
  const rows = frames.map(({ id, name, data, signals, age_s: ageS }) => [
    `${id} ${name}`,
    data,
    (ageS > 2 ? `(${ageS.toFixed(0)} s ago) ` : "") + Object.entries(signals).map((pair) => pair.join("=")).join(" "),
  ]);
  list("frames", rows, (row) => element("li", "", ...row.map((text) => span(text))));
  show("frame-note",
    `${counters.frames_sent} sent · ${counters.frames_received} received · ${counters.frames_rejected} rejected`);
}

async function chooseNode() {
  const picker = byId("node");
  const names = (await call("status")).nodes.map((node) => node.name);
  list("node", names, (name) => new Option(name, name));
  picker.hidden = names.length < 2;
}

let connected = false;

async function poll() {
  try {
    if (!connected) await chooseNode();
    const node = await call("node");
    [showPack, showCells, showRecords, updateControls, record].forEach((update) => update(node));
    connected = true;
  } catch (error) {
    connected = false;
    document.title = "OFFLINE · bmsnode";
    show("state", "OFFLINE", "");
    show("gone", `The node has gone away (${error.message}). These are its last values; trying to reconnect.`);
  }
  byId("gone").hidden = connected;
  document.body.classList.toggle("stale", !connected);
  setTimeout(poll, connected ? POLL_MS : 4 * POLL_MS);
}

poll();
