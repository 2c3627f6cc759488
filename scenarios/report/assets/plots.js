// Draws the plots, and keeps those over time on the same stretch of it.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1f2933" };

function options(filename) {
  return {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename },
  };
}

const wholeTime = [...(data.plots.find((plot) => plot.layout.xaxis.type === "date")?.layout.xaxis.range ?? [])];
const timed = [];
let following = false;

function follow(source, change) {
  const reset = change["xaxis.autorange"];
  if (following || !(reset || "xaxis.range[0]" in change || "xaxis.range" in change)) return;
  following = true;
  const range = reset ? wholeTime : source.layout.xaxis.range;
  const moves = timed.map((node) => Plotly.relayout(node, { "xaxis.range": [...range] }));
  Promise.all(moves).finally(() => (following = false));
}

document.querySelectorAll(".plot").forEach((node, number) => {
  const plot = data.plots[number];
  const layout = {
    font,
    margin: { l: 58, r: 14, t: 30, b: 62 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal" },
    ...plot.layout,
  };
  node.style.height = `${layout.height}px`;
  Plotly.newPlot(node, plot.data, layout, options(plot.name));
  if (layout.xaxis.type === "date") {
    timed.push(node);
    node.on("plotly_relayout", (change) => follow(node, change));
  }
});
