// This module draws the charts of the last two minutes. The page collects the samples itself, one with each poll.

import { byId, element } from "./dom.js";

const WINDOW_S = 120;
// The time axis grows in steps of this length, until it covers the whole window.
const WINDOW_STEP_S = 30;
// The value axis is this much longer than the range of the values.
const HEADROOM = 1.15;
const MAX_GRID_STEPS = 6;
// These margins around the plot leave space for the labels.
const LEFT_PX = 48;
const TOP_PX = 7;
const BOTTOM_PX = 18;

// `series` names the readings to draw. The value axis covers at least `minSpan`, so that noise stays small.
const CHARTS = [
  { title: "Highest and lowest cell, V", series: ["cell_max_v", "cell_min_v"], minSpan: 0.04, digits: 3 },
  { title: "Current, A", series: ["current_a"], minSpan: 4, digits: 1 },
  { title: "Highest and lowest sensor, °C", series: ["temperature_max_c", "temperature_min_c"], minSpan: 2, digits: 1 },
  { title: "State of charge, %", series: ["soc_percent"], minSpan: 1, digits: 1 },
];

// The samples are in order of time, and all belong to the node that is shown.
let samples = [];

for (const chart of CHARTS) {
  chart.canvas = element("canvas", "");
  chart.canvas.role = "img";
  chart.canvas.ariaLabel = `${chart.title}, over the last two minutes`;
  byId("charts").append(element("div", "", element("h2", "", chart.title), chart.canvas));
}

// Add the node's present readings to the samples, and draw every chart again.
export function updateCharts(node) {
  samples = samples.filter((sample) => {
    // A sample from the future means that the node has restarted.
    const isSameRun = sample.name === node.name && sample.timeS <= node.time_s;
    return isSameRun && sample.timeS >= node.time_s - WINDOW_S;
  });
  samples.push({ name: node.name, timeS: node.time_s, readings: node.readings });
  for (const chart of CHARTS) {
    const context = clearCanvas(chart.canvas);
    const axes = fitAxes(chart, node.time_s);
    drawGrid(context, chart, axes);
    drawSeries(context, chart, axes);
  }
}

// Clear a canvas and match it to the screen's resolution. Return a context that draws in CSS pixels.
function clearCanvas(canvas) {
  const { clientWidth, clientHeight } = canvas;
  canvas.width = clientWidth * devicePixelRatio;
  canvas.height = clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

// Choose axes that hold all the samples. The functions `x` and `y` of the result convert a time and a value to pixels.
function fitAxes(chart, nowS) {
  const values = samples.flatMap((sample) => chart.series.map((name) => sample.readings[name]));
  const lowest = Math.min(...values);
  const highest = Math.max(...values);
  const middle = (lowest + highest) / 2;
  const span = Math.max(chart.minSpan, (highest - lowest) * HEADROOM);

  const recordedS = nowS - samples[0].timeS;
  const shownS = Math.min(WINDOW_S, WINDOW_STEP_S * Math.ceil((recordedS + 1) / WINDOW_STEP_S));

  const right = chart.canvas.clientWidth - 1;
  const bottom = chart.canvas.clientHeight - BOTTOM_PX;
  return {
    shownS,
    gridValues: roundValuesBetween(middle - span / 2, middle + span / 2),
    x: (timeS) => right - ((nowS - timeS) / shownS) * (right - LEFT_PX),
    y: (value) => (TOP_PX + bottom) / 2 - ((value - middle) / span) * (bottom - TOP_PX),
  };
}

// Return the values of the grid lines. Their step is 1, 2 or 5 times a power of ten.
function roundValuesBetween(lowest, highest) {
  const smallestStep = (highest - lowest) / MAX_GRID_STEPS;
  const powerOfTen = 10 ** Math.floor(Math.log10(smallestStep));
  const step = powerOfTen * [1, 2, 5, 10].find((factor) => factor * powerOfTen >= smallestStep);
  const values = [];
  for (let index = Math.ceil(lowest / step); index * step <= highest; index++) values.push(index * step);
  return values;
}

// Draw the horizontal grid lines, and the labels of both axes.
function drawGrid(context, chart, axes) {
  const { clientWidth: width, clientHeight: height } = chart.canvas;
  context.font = `11px ${cssVariable("mono")}`;
  context.textAlign = "right";
  for (const value of axes.gridValues) {
    context.fillStyle = cssVariable("line");
    context.fillRect(LEFT_PX, Math.round(axes.y(value)), width, 1);
    context.fillStyle = cssVariable("dim");
    context.fillText(value.toFixed(chart.digits), LEFT_PX - 6, axes.y(value) + 4);
  }
  context.fillText("now", width, height - 3);
  context.textAlign = "left";
  context.fillText(`−${axes.shownS} s`, LEFT_PX, height - 3);
}

function drawSeries(context, chart, axes) {
  for (const name of chart.series) {
    context.beginPath();
    for (const sample of samples) {
      context.lineTo(axes.x(sample.timeS), axes.y(sample.readings[name]));
    }
    const isLastSeries = name === chart.series.at(-1);
    context.strokeStyle = cssVariable(isLastSeries ? "blue" : "warn");
    context.lineWidth = 1.6;
    context.stroke();
  }
}

function cssVariable(name) {
  return getComputedStyle(document.body).getPropertyValue(`--${name}`);
}
