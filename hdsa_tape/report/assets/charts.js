// Curves and points on common axes.

// Okabe and Ito's colours, which readers with any kind of colour vision tell apart.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#444444", "#d55e00"];

function drawChart(parent, chart, width, state) {
  const series = chart.series.filter((curve) => curve.x.length);
  const mark = chart.threshold && { x: state.rank, y: state.threshold }[chart.threshold];
  const heights = series.flatMap((s) => [inView(s.y, state), s.low ?? [], s.high ?? []].flat());
  const xAxis = axis(series.flatMap((curve) => curve.x), { log: chart.logx });
  const yAxis = axis(
    chart.threshold === "y" ? [...heights, mark] : heights, { log: chart.logy, zero: chart.zero });
  const box = frame(parent, xAxis, yAxis, { ...chart, width, height: 220 });
  if (chart.threshold) {
    const d = chart.threshold === "x"
      ? `M${box.x(mark)},${box.top}v${box.h}` : `M${box.left},${box.y(mark)}h${box.w}`;
    draw(box.svg, "path", { d, stroke: "#d55e00", "stroke-dasharray": "5 3", class: "mark" });
  }
  series.forEach((curve, number) => {
    const y = atStop(curve.y, state);
    const shown = [...y.keys()].filter((i) => xAxis.holds(curve.x[i]) && yAxis.holds(y[i]));
    drawCurve(box, { ...curve, y }, shown, colourOf(curve, number), yAxis);
  });
  if (series.length > 1 || chart.threshold) drawLegend(parent, series, chart.threshold);
}

function colourOf(curve, number) {
  return curve.colour ?? (curve.style === "hollow" ? "#77828d" : COLOURS[number % COLOURS.length]);
}

function drawCurve(box, curve, shown, stroke, yAxis) {
  const x = (i) => box.x(curve.x[i]), y = (i) => box.y(curve.y[i]);
  const path = (d, more) => d && draw(box.svg, "path", { d, stroke, fill: "none", ...more });
  const joined = curve.style === "line" || curve.style === "both";
  if (joined) {
    path(shown.map((i, k) => `${k ? "L" : "M"}${x(i)},${y(i)}`).join(""), { "stroke-width": 1.7 });
  }
  if (curve.style === "stems") path(shown.map((i) => `M${x(i)},${box.y(0)}V${y(i)}`).join(""));
  if (curve.low && curve.high) {
    const end = (value) => (yAxis.holds(value) ? box.y(value) : box.top + box.h);
    path(shown.map((i) => `M${x(i)},${end(curve.low[i])}V${end(curve.high[i])}`).join(""));
  }
  if (curve.style === "line" || (joined && shown.length > 100)) return;
  const r = shown.length > 100 ? 1.5 : 2.6, fill = curve.style === "hollow" ? "#fff" : stroke;
  for (const i of shown) {
    const dot = draw(box.svg, "circle", { cx: x(i), cy: y(i), r, stroke, fill });
    draw(dot, "title", {}, `${brief(curve.x[i], 6)}: ${brief(curve.y[i])}`);
  }
}

function drawLegend(parent, series, threshold) {
  const legend = Object.assign(document.createElement("div"), { className: "legend" });
  const symbols = { line: "━", hollow: "○" };
  const keys = series.map((s, number) => [symbols[s.style] ?? "●", colourOf(s, number), s.name]);
  if (threshold) keys.push(["╌", "#d55e00", "threshold"]);
  for (const [symbol, colour, name] of keys.filter((key) => key[2])) {
    const key = legend.appendChild(document.createElement("span"));
    key.append(Object.assign(document.createElement("i"), { textContent: symbol }), name);
    key.firstChild.style.color = colour;
  }
  parent.append(legend);
}
