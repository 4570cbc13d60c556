// Every node at a glance. The chosen one is kept in the address.
import { amps, byId, chosenName, element, list, show, span } from "./dom.js";

const TONES = ["bad", "warn", "good"];

function severity(node) {
  if (node.faults.length || node.bus_trouble) return 0;
  return node.warnings.length || node.state === "INIT" ? 1 : 2;
}

const addressOf = (name) => `?${new URLSearchParams({ node: name })}`;

function link(name) {
  const made = element("a", "", element("b", "", name), span(""), element("small", ""));
  made.href = addressOf(name);
  made.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    history.pushState(null, "", made.href);
  });
  return made;
}

byId("node").addEventListener("change", (event) => history.pushState(null, "", addressOf(event.target.value)));

export function showFleet(nodes) {
  const names = nodes.map((node) => node.name);
  if (!names.includes(chosenName())) {
    const worst = nodes.reduce((one, other) => (severity(other) < severity(one) ? other : one));
    history.replaceState(null, "", names.length > 1 ? addressOf(worst.name) : location.pathname);
  }
  byId("node").hidden = byId("fleet").hidden = names.length < 2;
  if (names.length < 2) return;
  list("node", names, (name) => new Option(name, name));
  if (byId("node").value !== chosenName()) byId("node").value = chosenName();

  // The links stay and their text changes, so that a click never lands on one that has just been replaced.
  list("fleet-list", names, link);
  nodes.forEach((node, index) => {
    const card = byId("fleet-list").children[index];
    card.className = TONES[severity(node)];
    card.style.order = severity(node) === 0 ? 0 : 1;
    card.ariaCurrent = node.name === chosenName() ? "page" : null;
    show(card.children[1], node.session ? `${node.state} · ${node.session}` : node.state);
    const trouble = node.faults[0] ?? (node.bus_trouble && `bus: ${node.bus_trouble}`);
    const figures = `${node.soc_percent.toFixed(0)} % · ${node.voltage_v.toFixed(1)} V · ${amps(node.current_a)}`;
    show(card.lastChild, trouble || figures);
  });
  const troubled = nodes.filter((node) => severity(node) === 0).length;
  show("fleet-note", `${troubled || "none"} of ${nodes.length} in trouble`, troubled ? "bad" : "");
}
