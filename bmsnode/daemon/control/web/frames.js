// The latest frames, a row for each. Rows stay and their text changes, so that a signal can be clicked and edited.
import { parsed, post } from "./controls.js";
import { byId, element, show, span } from "./dom.js";

const STALE_S = 2;

function edit(row, input, value) {
  document.querySelector(".frames form")?.remove();
  const field = element("input", "");
  const [set, cancel] = [element("button", "", "Override"), element("button", "", "Cancel")];
  const problem = element("p", "");
  const form = element("form", "", element("label", "", input, field), set, cancel, problem);
  field.value = value;
  problem.role = "alert";
  cancel.type = "button";
  cancel.addEventListener("click", () => form.remove());
  field.addEventListener("keydown", (event) => event.key === "Escape" && form.remove());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (await post("set", { [input]: parsed(field.value.trim() || "null") }, problem)) form.remove();
  });
  row.append(form);
  field.select();
}

function newRow(key) {
  const row = element("li", "", span(""), span(""), element("span", "", span("")));
  row.dataset.key = key;
  row.signals = new Map(); // those of every page that has been seen
  return row;
}

function showSignals(row, { name, signals }, inputs) {
  for (const [signal, value] of Object.entries(signals)) {
    const input = `signal.${name}.${signal}`;
    if (!row.signals.has(signal)) {
      const made = element(inputs ? "button" : "span", "");
      if (inputs) {
        made.title = `Override ${name}.${signal}`;
        made.addEventListener("click", () => edit(row, input, made.dataset.value));
      }
      row.signals.set(signal, made);
      row.children[2].append(made, " ");
    }
    row.signals.get(signal).dataset.value = value;
    show(row.signals.get(signal), `${signal}=${value}`, inputs && input in inputs ? "overridden" : "");
  }
}

// With the `inputs` in force, the signals can be overridden.
export function showFrames(id, node, frames, inputs) {
  const rows = byId(id);
  const kept = new Map([...rows.children].map((row) => [row.dataset.key, row]));
  const wanted = frames.map((frame) => {
    const key = JSON.stringify([node, frame.name, frame.id]);
    const row = kept.get(key) ?? newRow(key);
    show(row.children[0], `${frame.id} ${frame.name || "(unknown)"}`);
    show(row.children[1], frame.data);
    show(row.children[2].firstChild, frame.age_s > STALE_S ? `(${frame.age_s.toFixed(0)} s ago) ` : "");
    showSignals(row, frame, inputs);
    return row;
  });
  kept.forEach((row) => wanted.includes(row) || row.remove());
  wanted.forEach((row, index) => rows.children[index] === row || rows.insertBefore(row, rows.children[index] ?? null));
}
