// Draws the grid at the slider's moment. Branches of one colour share a path, so that thousands draw quickly.
function showFeeder(feeder) {
  const MOST_MARKERS = 600;
  const { x, y, ends } = feeder;
  const [slider, moment, play] = ["slider", "moment", "play"].map((id) => document.getElementById(id));
  const maps = document.querySelectorAll(".map");
  const extremes = document.querySelectorAll(".extreme");
  const size = Math.max(3, Math.min(11, 75 / Math.sqrt(x.length)));
  const middle = (along, branch) => (along[ends[branch][0]] + along[ends[branch][1]]) / 2;
  const transformers = feeder.branches.flatMap((name, branch) => (name.startsWith("trafo") ? [branch] : []));
  for (const panel of feeder.panels) {
    panel.values = new Float32Array(Uint8Array.from(atob(panel.values), (letter) => letter.charCodeAt(0)).buffer);
  }

  // The number of a value's colour, or -1 if it is unknown.
  const level = (panel, value) => (Number.isNaN(value) ? -1 : panel.edges.filter((edge) => edge < value).length);
  const colour = (panel, number) => panel.colours[number] ?? feeder.unknown;
  const text = (panel, value) =>
    Number.isNaN(value) ? "no value" : panel.onBuses ? `${value.toFixed(4)} pu` : `${value.toFixed(1)} %`;

  function lines(panel, values) {
    const paths = [feeder.unknown, ...panel.colours].map((color, number) => {
      const width = size * (panel.onBuses ? 0.3 : 0.28 + 0.025 * number);
      return { x: [], y: [], mode: "lines", line: { color, width }, hoverinfo: "skip" };
    });
    ends.forEach(([from, to], branch) => {
      const path = paths[1 + level(panel, panel.onBuses ? (values[from] + values[to]) / 2 : values[branch])];
      path.x.push(x[from], x[to], null);
      path.y.push(y[from], y[to], null);
    });
    return paths;
  }

  function markers(panel, values, items, marker) {
    const names = panel.onBuses ? feeder.buses : feeder.branches;
    return {
      x: items.map((item) => (panel.onBuses ? x[item] : middle(x, item))),
      y: items.map((item) => (panel.onBuses ? y[item] : middle(y, item))),
      text: items.map((item) => `${names[item]}: ${text(panel, values[item])}`),
      hoverinfo: "text",
      mode: "markers",
      marker: { color: items.map((item) => colour(panel, level(panel, values[item]))), ...marker },
    };
  }

  function colourBar(panel) {
    const count = panel.colours.length;
    const colorbar = {
      title: { text: panel.label, side: "right" },
      tickvals: Object.keys(panel.ticks).map((edge) => Number(edge) + 1),
      ticktext: Object.values(panel.ticks),
      ticks: "outside", ticklen: 3, thickness: 11, len: 0.85, outlinewidth: 0,
    };
    const colorscale = panel.colours.flatMap((color, k) => [[k / count, color], [(k + 1) / count, color]]);
    const marker = { color: [0], cmin: 0, cmax: count, colorscale, colorbar, showscale: true };
    return { x: [null], y: [null], mode: "markers", marker, hoverinfo: "skip" };
  }

  function draw(panel, number) {
    const count = panel.onBuses ? x.length : ends.length;
    const values = panel.values.subarray(slider.value * count, slider.value * count + count);
    const centre = panel.onBuses ? (panel.edges[0] + panel.edges.at(-1)) / 2 : 0;
    const stress = (item) => (Number.isNaN(values[item]) ? -1 : Math.abs(values[item] - centre));
    const worstLast = [...values.keys()].sort((a, b) => stress(a) - stress(b)).slice(-MOST_MARKERS);
    const outline = { color: "white", width: x.length > MOST_MARKERS ? 0 : 0.6 };
    const supplies = {
      x: feeder.supplies.map((bus) => x[bus]),
      y: feeder.supplies.map((bus) => y[bus]),
      mode: "markers",
      marker: { symbol: "triangle-up-open", size: size + 14, color: font.color },
      hoverinfo: "skip",
    };
    const traces = [...lines(panel, values), supplies, colourBar(panel)];
    traces.push(markers(panel, values, worstLast, { size: panel.onBuses ? size : 1, line: outline, opacity: +panel.onBuses }));
    if (!panel.onBuses) {
      traces.push(markers(panel, values, transformers, { symbol: "diamond", size: size + 5, line: outline }));
    }
    const layout = {
      font,
      height: 330,
      margin: { l: 4, r: 70, t: 6, b: 6 },
      showlegend: false,
      uirevision: "kept",
      xaxis: { visible: false },
      yaxis: { visible: false, scaleanchor: feeder.toScale ? "x" : undefined },
    };
    maps[number].style.height = `${layout.height}px`;
    Plotly.react(maps[number], traces, layout, options("grid"));
    extremes[number].textContent = range(panel, values);
  }

  function range(panel, values) {
    const known = [...values.keys()].filter((item) => !Number.isNaN(values[item])).sort((a, b) => values[a] - values[b]);
    const at = (item) => `${text(panel, values[item])} (${(panel.onBuses ? feeder.buses : feeder.branches)[item]})`;
    if (!known.length) return "no value";
    return panel.onBuses ? `${at(known[0])} to ${at(known.at(-1))}` : `up to ${at(known.at(-1))}`;
  }

  function show() {
    moment.textContent = feeder.moments[slider.value];
    feeder.panels.forEach(draw);
  }

  let timer = null;
  function advance() {
    slider.value = (Number(slider.value) + 1) % feeder.moments.length;
    show();
    timer = setTimeout(advance, 200);
  }
  play.addEventListener("click", () => {
    if (timer === null) advance();
    else timer = clearTimeout(timer) ?? null;
    play.textContent = timer === null ? "Play" : "Pause";
  });
  slider.addEventListener("input", show);
  show();
}

if (data.feeder) showFeeder(data.feeder);
