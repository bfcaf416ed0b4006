// Draws the figures at the reader's width, and moves them with the threshold.

const byId = (id) => document.getElementById(id);
const { start, stops, eigenvalues, floor, tie } = JSON.parse(byId("stops").textContent);
let state = { ...stops[start], position: start, start };

const figures = [...document.querySelectorAll("figure")].map((figure) => {
  const description = JSON.parse(figure.querySelector("script").textContent);
  const rows = description.series?.map((curve) => curve.y) ?? [description.values];
  const moves = description.threshold || rows.some((values) => Array.isArray(values[0]));
  return { description, moves, drawing: figure.querySelector(".drawing"), width: 0 };
});

function redraw(figure) {
  const { description, drawing } = figure, fresh = document.createDocumentFragment();
  figure.width = drawing.clientWidth;
  const width = figure.width || 320;  // while it is folded away
  (description.kind === "map" ? drawMap : drawChart)(fresh, description, width, state);
  if (description.view) fresh.append(zoomSwitch(description, () => redraw(figure)));
  drawing.replaceChildren(fresh);
}

function moveTo(position, threshold = stops[position].threshold) {
  state = { ...stops[position], position, start, threshold };
  byId("threshold").value = position;
  byId("threshold").setAttribute("aria-valuetext", `${threshold}: ${state.words}`);
  byId("lambda").value = threshold;
  byId("reading").textContent = state.words;
  byId("reset").disabled = threshold === stops[start].threshold;
  const open = byId("ranking").querySelector("details")?.open;
  byId("ranking").innerHTML = state.tables;  // escaped when the page was written
  if (open) byId("ranking").querySelector("details").open = true;
  figures.filter((figure) => figure.moves).forEach(redraw);
}

// A threshold whose rank the page does not hold gives way to the nearest one that it does.
function moveToTyped() {
  const typed = byId("lambda").valueAsNumber;
  if (!(typed > 0)) return moveTo(state.position, state.threshold);
  const threshold = Math.max(typed, floor);
  const rank = eigenvalues.filter((value) => value >= threshold * (1 - tie)).length;
  const distances = stops.map((stop) => Math.abs(stop.rank - rank));
  const position = distances.indexOf(Math.min(...distances));
  return moveTo(position, distances[position] ? undefined : threshold);
}

function fit() {
  figures.filter((figure) => figure.width !== figure.drawing.clientWidth).forEach(redraw);
}

if (stops.length > 1) {
  byId("threshold").addEventListener("input", (event) => moveTo(event.target.valueAsNumber));
  byId("lambda").addEventListener("change", moveToTyped);
  byId("reset").addEventListener("click", () => moveTo(start));
  moveTo(start);
}
fit();
window.addEventListener("resize", fit);
document.addEventListener("toggle", fit, true);
window.addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
  fit();
});
