// This module shows a card for each node, if there are several nodes.
// The chosen node is kept in the page's address, so that a reload, a bookmark and the Back button all work.

import { byId, chosenNodeName, element, formatAmps, show, showList, span } from "./dom.js";

byId("node").addEventListener("change", (event) => history.pushState(null, "", addressOf(event.target.value)));

// Show the cards and the selector of the nodes. Choose a node if the page's address names none that exists.
export function showFleet(nodes) {
  const names = nodes.map((node) => node.name);
  const isSingleNode = names.length < 2;
  if (!names.includes(chosenNodeName())) {
    const address = isSingleNode ? location.pathname : addressOf(worstNode(nodes).name);
    history.replaceState(null, "", address);
  }
  const selector = byId("node");
  selector.hidden = isSingleNode;
  byId("fleet").hidden = isSingleNode;
  if (isSingleNode) return;

  showList("node", names, (name) => new Option(name, name));
  if (selector.value !== chosenNodeName()) selector.value = chosenNodeName();

  // The cards stay and only their text changes, so that a click never lands on a card that has just been replaced.
  showList("fleet-list", names, newCard);
  for (const [index, node] of nodes.entries()) {
    updateCard(byId("fleet-list").children[index], node);
  }

  const badCount = nodes.filter((node) => toneOf(node) === "bad").length;
  if (badCount > 0) {
    show("fleet-note", `${badCount} of ${nodes.length} in trouble`, "bad");
  } else {
    show("fleet-note", `none of ${nodes.length} in trouble`, "");
  }
}

// Return the CSS class that gives the node's card its colour.
function toneOf(node) {
  if (node.faults.length > 0 || node.bus_trouble) return "bad";
  if (node.warnings.length > 0 || node.state === "INIT") return "warn";
  return "good";
}

// Return the first of the nodes that are in the worst condition.
function worstNode(nodes) {
  const firstWithTone = (tone) => nodes.find((node) => toneOf(node) === tone);
  return firstWithTone("bad") ?? firstWithTone("warn") ?? nodes[0];
}

function addressOf(nodeName) {
  return `?${new URLSearchParams({ node: nodeName })}`;
}

// Return a link that chooses the node. The link has three children: the name, the state and a summary.
function newCard(nodeName) {
  const card = element("a", "", element("b", "", nodeName), span(""), element("small", ""));
  card.href = addressOf(nodeName);
  card.addEventListener("click", (event) => {
    const opensNewTab = event.ctrlKey || event.metaKey || event.shiftKey;
    if (opensNewTab) return;
    event.preventDefault();
    history.pushState(null, "", card.href);
  });
  return card;
}

function updateCard(card, node) {
  const [, stateLabel, summaryLabel] = card.children;
  const tone = toneOf(node);
  card.className = tone;
  card.style.order = tone === "bad" ? 0 : 1; // The nodes in trouble come first.
  card.ariaCurrent = node.name === chosenNodeName() ? "page" : null;

  let state = node.state;
  if (node.session) state += ` · ${node.session}`;
  show(stateLabel, state);
  show(summaryLabel, summaryOf(node));
}

// Return what is wrong with the node, or its main readings if nothing is wrong.
function summaryOf(node) {
  if (node.faults.length > 0) return node.faults[0];
  if (node.bus_trouble) return `bus: ${node.bus_trouble}`;
  return `${node.soc_percent.toFixed(0)} % · ${node.voltage_v.toFixed(1)} V · ${formatAmps(node.current_a)}`;
}
