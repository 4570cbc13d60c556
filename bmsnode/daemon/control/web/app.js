import { record } from "./charts.js";
import { updateControls } from "./controls.js";
import { amps, byId, call, element, list, show, span } from "./dom.js";
import { showFleet } from "./fleet.js";
import { showFrames } from "./frames.js";

const POLL_MS = 250;
const EVENT_TONES = { fault: "bad", error: "bad", cleared: "good" };
const raised = (flags) => Object.keys(flags).filter((name) => flags[name]);

function showPack({ name, protocol, bus, bus_trouble: trouble, session, time_s: timeS, readings: r }) {
  document.title = `${r.state} · ${name} · bmsnode`;
  show("about", `${name} · protocol ${protocol} · ${bus.name} · up ${timeS.toFixed(0)} s`);
  show("state", r.state, r.faulted ? "bad" : r.state === "INIT" ? "warn" : "good");
  show("session", `session: ${session}`, session?.endsWith("error") ? "bad" : "");
  byId("session").hidden = !session;
  show("voltage", `${r.voltage_v.toFixed(2)} V`);
  show("voltage-note", `advised ${r.discharge_limit_v.toFixed(1)}–${r.charge_limit_v.toFixed(1)}\u00a0V`);
  show("current", amps(r.current_a));
  show("current-note", `${r.power_w.toFixed(0)} W`);
  show("soc", `${r.soc_percent.toFixed(1)} %`);
  show("soc-note", `${r.remaining_ah.toFixed(1)} Ah · SOH\u00a0${r.soh_percent.toFixed(0)}\u00a0%`);
  show("temperature", `${r.temperature_max_c.toFixed(1)} °C`);
  show("temperature-note", `lowest ${r.temperature_min_c.toFixed(1)} °C`);
  show("contactor", r.connected ? "CLOSED" : "OPEN", r.fault.contactor_welded ? "bad" : r.connected ? "good" : "warn");
  const aside = r.fault.contactor_welded ? "welded" : r.precharging ? "precharge" : "link";
  show("contactor-note", `${aside} ${r.link_v.toFixed(1)} V`);
  for (const way of ["charge", "discharge"]) {
    const closed = r[`${way}_enabled`];
    show(`${way}-fet`, closed ? "ON" : "OFF", closed ? "good" : r.connected || r.faulted ? "bad" : "");
    show(`${way}-note`, closed ? `up to ${r[`${way}_limit_a`].toFixed(1)} A` : r.connected ? "blocked" : "not connected");
  }
  const alarms = [
    ...raised(r.fault).map((fault) => ["bad", `fault: ${fault}`]),
    ...raised(r.warning).filter((warning) => !r.fault[warning]).map((warning) => ["warn", `warning: ${warning}`]),
    ...(trouble ? [[bus.trouble ? "bad" : "warn", `bus: ${trouble}`]] : []),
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
  const count = r.cell_balancing.filter(Boolean).length;
  const balancing = count ? ` · ${count} balancing, marked ▼` : "";
  show("cell-note", `limits ${low.limit_v} and ${high.limit_v} V · spread ${spread} mV${balancing}`);
}

function showRecords({ name, events, frames, inputs, counters, waiting_for: requests }) {
  list("events", events.reverse(), ({ time_s: timeS, kind, text }) =>
    element("li", EVENT_TONES[kind] ?? "", span(`${timeS.toFixed(1)} s`), span(text)));
  showFrames("frames", name, frames, inputs);
  const counts = ["sent", "received", "rejected"].map((kind) => `${counters[`frames_${kind}`]} ${kind}`);
  show("frame-note", `${counts.join(" · ")} · click a signal to override it`);
  show("waiting", `The battery speaks only when it is asked. It is waiting for a request: ${requests.join(", or ")}.`);
  byId("waiting").hidden = !requests.length;
}

function showDevice({ name, device: { asked_a: askedA, tolerance_a: toleranceA, frames }, readings: r }) {
  const allowedA = askedA < 0 ? -r.discharge_limit_a : r.charge_limit_a;
  const asks = askedA ? `asks ${amps(askedA)}, and ${amps(allowedA)} is allowed` : "asks for no current";
  show("asked", asks, Math.abs(askedA) > Math.abs(allowedA) + toleranceA ? "bad" : "");
  showFrames("device", name, frames);
}

let connected = false;

async function poll() {
  try {
    showFleet((await call("status")).nodes);
    const node = await call("node");
    [showPack, showCells, showRecords, showDevice, updateControls, record].forEach((update) => update(node));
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
