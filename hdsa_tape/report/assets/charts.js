// Curves and points on common axes.

const THRESHOLD_COLOUR = "#1c2530";

function drawChart(parent, chart, width, state) {
  const series = chart.series.filter((curve) => curve.x.length);
  const mark = chart.threshold && { x: state.rank, y: state.threshold }[chart.threshold];
  const heights = series.flatMap((s) => [inView(s.y, state), s.low ?? [], s.high ?? []].flat());
  const xAxis = axis(series.flatMap((curve) => curve.x), { log: chart.logx });
  if (chart.dates) xAxis.ticks = (count) => dateTicks(xAxis.value(0), xAxis.value(1), count);
  const yAxis = axis(
    chart.threshold === "y" ? [...heights, mark] : heights, { log: chart.logy, zero: chart.zero });
  const box = frame(parent, xAxis, yAxis, { ...chart, width, height: 220 });
  if (chart.threshold) {
    const d = chart.threshold === "x"
      ? `M${box.x(mark)},${box.top}v${box.h}` : `M${box.left},${box.y(mark)}h${box.w}`;
    draw(box.svg, "path", { d, stroke: THRESHOLD_COLOUR, "stroke-dasharray": "5 3", class: "mark" });
  }
  const points = [];
  for (const band of series.filter((curve) => curve.style === "band").reverse()) {
    drawBand(box, band, xAxis, yAxis);
    for (const [i, x] of band.x.entries()) {
      const range = `${brief(band.low[i])} to ${brief(band.high[i])}`;
      for (const y of [band.low[i], band.high[i]]) points.push({ name: band.name, x, y, range });
    }
  }
  for (const curve of series.filter(({ style }) => style !== "band")) {
    const y = atStop(curve.y, state);
    const shown = [...y.keys()].filter((i) => xAxis.holds(curve.x[i]) && yAxis.holds(y[i]));
    drawCurve(box, { ...curve, y }, shown, curve.colour, yAxis);
    for (const i of shown) points.push({ name: curve.name, x: curve.x[i], y: y[i] });
  }
  const symbols = { line: "━", hollow: "○", band: "■" };
  const keys = series.length > 1 || chart.threshold
    ? series.map((curve) => [symbols[curve.style] ?? "●", curve.colour, curve.name]) : [];
  if (chart.threshold) keys.push(["╌", THRESHOLD_COLOUR, "threshold"]);
  if (chart.dots) {
    drawRug(box, chart.dots);
    keys.push(["╵", INK, "where the data are"]);
  }
  drawLegend(parent, keys);
  answerPointer(box, (px, py) => nearestOnChart(box, chart, points, px, py));
}

function nearestOnChart(box, chart, points, px, py) {
  // Mostly by the horizontal distance, so that a curve can be read without following it exactly.
  const distance = (point) => Math.hypot(box.x(point.x) - px, 0.2 * (box.y(point.y) - py));
  if (!points.length) return null;
  const { name, x, y, range } = points.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  const where = chart.dates ? dateOf(x) : `${chart.xlabel || "x"} = ${brief(x, 6)}`;
  return `${name ? `${name}: ` : ""}${range ?? brief(y)} at ${where}`;
}

function drawBand(box, { x, low, high, colour }, xAxis, yAxis) {
  const shown = [...x.keys()].filter((i) => xAxis.holds(x[i]) && yAxis.holds(high[i]));
  const height = (value) => (yAxis.holds(value) ? box.y(value) : box.top + box.h);
  const edge = (values) => shown.map((i) => `${box.x(x[i])},${height(values[i])}`);
  const points = [...edge(high), ...edge(low).reverse()].join(" ");
  draw(box.svg, "polygon", { points, fill: colour, class: "band" });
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

// Each key is a symbol, its colour and a name.
function drawLegend(parent, keys) {
  const named = keys.filter(([, , name]) => name);
  if (!named.length) return;
  const legend = add(parent, "div", { className: "legend" });
  for (const [symbol, colour, name] of named) {
    const key = add(legend, "span");
    add(key, "i", { textContent: symbol }).style.color = colour;
    key.append(name);
  }
}
