// Draws the grid at the slider's moment. Branches of one colour share a path, so that thousands draw quickly.
function showFeeder(feeder) {
  const MOST_MARKERS = 600;
  const { x, y, ends } = feeder;
  const [slider, moment, play, captions] = ["slider", "moment", "play", "captions"].map((id) => document.getElementById(id));
  let frame = feeder.worst;
  captions.checked = feeder.labelled;
  const maps = document.querySelectorAll(".map");
  const extremes = document.querySelectorAll(".extreme");
  const size = Math.max(3, Math.min(11, 75 / Math.sqrt(x.length)));
  const middle = (along, branch) => (along[ends[branch][0]] + along[ends[branch][1]]) / 2;
  const transformers = feeder.branches.flatMap((name, branch) => (name.startsWith("trafo") ? [branch] : []));
  const chooser = document.getElementById("phase");
  const unpacked = (text) => new Float32Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  for (const panel of feeder.panels) {
    panel.values = unpacked(panel.values);
    for (const phase in panel.phases) panel.phases[phase] = unpacked(panel.phases[phase]);
  }

  // The number of a value's colour, or -1 if it is unknown.
  const level = (panel, value) => (Number.isNaN(value) ? -1 : panel.edges.filter((edge) => edge < value).length);
  const colour = (panel, number) => panel.colours[number] ?? feeder.unknown;
  const text = (panel, value) =>
    Number.isNaN(value) ? "no value" : panel.causes ? `${value.toFixed(2)} per MWh` : panel.onBuses ? `${value.toFixed(4)} pu` : `${value.toFixed(1)} %`;

  function atFrame(panel, phase) {
    const count = panel.onBuses ? x.length : ends.length;
    return (panel.phases[phase] ?? panel.values).subarray(frame * count, frame * count + count);
  }

  // A step without a solution has no dead bus, only unknown ones.
  function deadBuses(number) {
    const voltages = atFrame(feeder.panels[feeder.panels[number].voltages]);
    const unknown = [...voltages.keys()].filter((bus) => Number.isNaN(voltages[bus]));
    return new Set(unknown.length < voltages.length ? unknown : []);
  }

  function lines(panel, values, gaps, dead) {
    const paths = [feeder.unknown, ...panel.colours].map((color, number) => {
      const width = size * (panel.onBuses ? 0.3 : 0.28 + 0.025 * number);
      return { x: [], y: [], mode: "lines", line: { color, width }, hoverinfo: "skip" };
    });
    const broken = (color, dash) => ({ x: [], y: [], mode: "lines", line: { color, dash, width: 1.3 }, hoverinfo: "skip" });
    const openPath = broken("#7b8794", "4px,3px");
    const deadPath = broken(feeder.dead, "1.5px,2px");
    const open = new Set(gaps.map(([branch]) => branch));
    ends.forEach(([from, to], branch) => {
      let path = paths[1 + level(panel, panel.onBuses ? (values[from] + values[to]) / 2 : values[branch])];
      if (dead.has(from) || dead.has(to)) path = deadPath;
      if (open.has(branch)) path = openPath;
      path.x.push(x[from], x[to], null);
      path.y.push(y[from], y[to], null);
    });
    return [...paths, openPath, deadPath];
  }

  const atBuses = (buses) => ({ x: buses.map((bus) => x[bus]), y: buses.map((bus) => y[bus]), mode: "markers" });
  const there = (bus) => (feeder.devices[bus] ? `<br>${feeder.devices[bus]}` : "");

  function symbols(panel, gaps, dead) {
    const along = (axis) => gaps.map(([branch, share]) => (1 - share) * axis[ends[branch][0]] + share * axis[ends[branch][1]]);
    const hosts = panel.onBuses ? [...x.keys()].filter((bus) => feeder.devices[bus]) : [];
    const ring = { symbol: "circle-open", size: size + 4, color: font.color, line: { width: 0.6 } };
    return [
      { name: "devices", ...atBuses(hosts.length > MOST_MARKERS ? [] : hosts), marker: ring, hoverinfo: "skip" },
      {
        name: "open", x: along(x), y: along(y), mode: "markers", hoverinfo: "text",
        text: gaps.map(([branch]) => `${feeder.branches[branch]}: open`),
        marker: { symbol: "square", size: Math.max(5, size - 2), color: "white", line: { color: font.color, width: 1.2 } },
      },
      {
        name: "dead", ...atBuses([...dead]), hoverinfo: "text",
        text: [...dead].map((bus) => `${feeder.buses[bus]}: without supply${there(bus)}`),
        marker: { symbol: "x-thin", size: Math.max(4, size - 3), line: { color: feeder.dead, width: 1.6 } },
      },
    ];
  }

  function names(panel) {
    const buses = captions.checked && panel.onBuses ? [...x.keys()] : [];
    const text = buses.map((bus) => feeder.captions[bus]);
    const style = { mode: "markers+text", textfont: { size: 10 }, marker: { size: size + 4, opacity: 0 }, cliponaxis: false, hoverinfo: "skip" };
    return { name: "names", ...atBuses(buses), text, textposition: buses.map((bus) => (feeder.below[bus] ? "bottom center" : "top center")), ...style };
  }

  function markers(panel, values, items, marker) {
    const names = panel.onBuses ? feeder.buses : feeder.branches;
    return {
      x: items.map((item) => (panel.onBuses ? x[item] : middle(x, item))),
      y: items.map((item) => (panel.onBuses ? y[item] : middle(y, item))),
      text: items.map((item) => `${names[item]}: ${text(panel, values[item])}${panel.onBuses ? there(item) : ""}`),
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
    const values = atFrame(panel, chooser?.value);
    const dead = deadBuses(number);
    const gaps = [...feeder.gaps, ...feeder.linesOut[frame].map((branch) => [branch, 0.5])];
    const centre = panel.onBuses ? (panel.edges[0] + panel.edges.at(-1)) / 2 : 0;
    const stress = (item) => (Number.isNaN(values[item]) ? -1 : Math.abs(values[item] - centre));
    const live = [...values.keys()].filter((item) => !(panel.onBuses && dead.has(item)));
    const worstLast = live.sort((a, b) => stress(a) - stress(b)).slice(-MOST_MARKERS);
    const outline = { color: "white", width: x.length > MOST_MARKERS ? 0 : 0.6 };
    const supplies = {
      x: feeder.supplies.map((bus) => x[bus]),
      y: feeder.supplies.map((bus) => y[bus]),
      mode: "markers",
      marker: { symbol: "triangle-up-open", size: size + 14, color: font.color },
      hoverinfo: "skip",
    };
    const traces = [...lines(panel, values, gaps, dead), supplies, colourBar(panel)];
    traces.push(markers(panel, values, worstLast, { size: panel.onBuses ? size : 1, line: outline, opacity: +panel.onBuses }));
    if (!panel.onBuses) {
      traces.push(markers(panel, values, transformers, { symbol: "diamond", size: size + 5, line: outline }));
    }
    traces.push(...symbols(panel, gaps, dead), names(panel));
    const layout = {
      font,
      height: captions.checked ? 400 : 330,
      margin: captions.checked ? { l: 24, r: 94, t: 16, b: 16 } : { l: 4, r: 70, t: 6, b: 6 },
      showlegend: false,
      uirevision: "kept",
      xaxis: { visible: false },
      yaxis: { visible: false, scaleanchor: feeder.toScale ? "x" : undefined },
    };
    maps[number].style.height = `${layout.height}px`;
    Plotly.react(maps[number], traces, layout, options("grid"));
    // The names are escaped for Plotly, so they hold no markup.
    extremes[number].innerHTML = range(panel, values);
  }

  function range(panel, values) {
    const known = [...values.keys()].filter((item) => !Number.isNaN(values[item])).sort((a, b) => values[a] - values[b]);
    const at = (item) => `${text(panel, values[item])} (${(panel.onBuses ? feeder.buses : feeder.branches)[item]})`;
    if (!known.length) return "no value";
    if (panel.causes) {
      const greatest = -values[known[0]] > values[known.at(-1)] ? known[0] : known.at(-1);
      return panel.causes[frame] ? `up to ${at(greatest)}, from the ${panel.causes[frame]}` : "none";
    }
    return panel.onBuses ? `${at(known[0])} to ${at(known.at(-1))}` : `up to ${at(known.at(-1))}`;
  }

  function show() {
    slider.value = feeder.steps[frame];
    moment.textContent = feeder.moments[frame];
    feeder.panels.forEach(draw);
  }

  let timer = null;
  function advance() {
    frame = (frame + 1) % feeder.moments.length;
    show();
    timer = setTimeout(advance, 200);
  }
  play.addEventListener("click", () => {
    if (timer === null) advance();
    else timer = clearTimeout(timer) ?? null;
    play.textContent = timer === null ? "Play" : "Pause";
  });
  // The slider counts steps, so it is even in time. It snaps to the nearest frame, and an arrow key goes to the next.
  slider.addEventListener("input", () => {
    const distance = (number) => Math.abs(feeder.steps[number] - slider.value);
    frame = [...feeder.steps.keys()].reduce((best, number) => (distance(number) < distance(best) ? number : best));
    show();
  });
  slider.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    if (!move) return;
    event.preventDefault();
    frame = Math.max(0, Math.min(feeder.steps.length - 1, frame + move));
    show();
  });
  captions.addEventListener("change", show);
  chooser?.addEventListener("change", show);
  show();
}

if (data.feeder) showFeeder(data.feeder);
