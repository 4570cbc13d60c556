import { byId, element } from "./dom.js";

const WINDOW_S = 120;
const CHARTS = [
  { title: "Highest and lowest cell, V", series: ["cell_max_v", "cell_min_v"], leastSpan: 0.04, digits: 3 },
  { title: "Current, A", series: ["current_a"], leastSpan: 4, digits: 1 },
  { title: "Highest and lowest sensor, °C", series: ["temperature_max_c", "temperature_min_c"], leastSpan: 2, digits: 1 },
  { title: "State of charge, %", series: ["soc_percent"], leastSpan: 1, digits: 1 },
];
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
let samples = [];

for (const chart of CHARTS) {
  chart.canvas = element("canvas", "");
  chart.canvas.role = "img";
  chart.canvas.ariaLabel = `${chart.title}, over the last two minutes`;
  byId("charts").append(element("div", "", element("h2", "", chart.title), chart.canvas));
}

export function record(node) {
  const isSameRun = (sample) => sample.name === node.name && sample.timeS <= node.time_s;
  samples = samples.filter((sample) => isSameRun(sample) && sample.timeS >= node.time_s - WINDOW_S);
  samples.push({ name: node.name, timeS: node.time_s, readings: node.readings });
  CHARTS.forEach((chart) => draw(chart, node.time_s));
}

function draw({ canvas, series, leastSpan, digits }, nowS) {
  const [width, height, left, top] = [canvas.clientWidth, canvas.clientHeight, 48, 7];
  const bottom = height - 18;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);

  const values = samples.flatMap((sample) => series.map((name) => sample.readings[name]));
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const [middle, span] = [(least + most) / 2, Math.max(leastSpan, (most - least) * 1.15)];
  const shownS = Math.min(WINDOW_S, 30 * Math.ceil((nowS - samples[0].timeS + 1) / 30));
  const x = (timeS) => width - 1 - ((nowS - timeS) / shownS) * (width - 1 - left);
  const y = (value) => (top + bottom) / 2 - ((value - middle) / span) * (bottom - top);

  pen.font = `11px ${colour("mono")}`;
  pen.textAlign = "right";
  for (const value of [middle - span / 2, middle, middle + span / 2]) {
    pen.fillStyle = colour("line");
    pen.fillRect(left, Math.round(y(value)), width, 1);
    pen.fillStyle = colour("dim");
    pen.fillText(value.toFixed(digits), left - 6, y(value) + 4);
  }
  pen.fillText("now", width, height - 3);
  pen.textAlign = "left";
  pen.fillText(`−${shownS} s`, left, height - 3);
  series.forEach((name, index) => {
    pen.beginPath();
    for (const sample of samples) pen.lineTo(x(sample.timeS), y(sample.readings[name]));
    pen.strokeStyle = colour(index === series.length - 1 ? "blue" : "warn");
    pen.lineWidth = 1.6;
    pen.stroke();
  });
}
