// Where the data are, and which places were picked, on top of a figure.

const PICKED = "#c1121f";
const OUTLINED = { stroke: "#fff", "stroke-width": 2.5, "paint-order": "stroke" };

function hasData(map) {
  return Boolean(map.marks.length || map.dots);
}

function drawPlaces(box, map, [across, up]) {
  const inFrame = (points) => points
    .map((point) => ({ name: point.name, x: box.x(point[across]), y: box.y(point[up]) }))
    .filter(({ x, y }) => box.holds(x, y));
  if (!map.bare) {
    drawMarks(box, inFrame(map.marks), map.marks.length);
    if (map.dots) drawDots(box, map.dots[across].map(box.x), map.dots[up].map(box.y));
  }
  drawPicks(box, inFrame(map.picks));
}

function placeKeys(map) {
  const keys = [];
  if (hasData(map) && !map.bare) keys.push([map.dots ? "•" : "◇", INK, "where the data are"]);
  if (map.picks.length) keys.push(["◯", PICKED, "the picks, numbered in the order of the table"]);
  return keys;
}

function drawMarks(box, marks, count) {
  const r = count > 40 ? 2 : 3.2;
  for (const { name, x, y } of marks) {
    const d = `M${x - r},${y}l${r},${-r}l${r},${r}l${-r},${r}z`;
    const shape = draw(box.svg, "path", { d, fill: "#fff", stroke: INK, class: "sensor" });
    draw(shape, "title", {}, name || "a sensor");
    if (count <= 16) draw(box.svg, "text", { x: x + 5, y: y - 3, fill: INK, ...OUTLINED }, name);
  }
}

// Dark on light, so that they show on every colour of the map.
function drawDots(box, xs, ys) {
  const d = xs.map((x, i) => (box.holds(x, ys[i]) ? `M${x.toFixed(1)},${ys[i].toFixed(1)}h0` : ""));
  const path = { d: d.join(""), "stroke-linecap": "round" };
  const size = xs.length > 400 ? 1.2 : 2.2;
  draw(box.svg, "path", { ...path, stroke: "#fff", opacity: 0.6, "stroke-width": size + 1 });
  draw(box.svg, "path", { ...path, stroke: INK, "stroke-width": size, class: "data" });
}

function drawPicks(box, picks) {
  for (const { name, x, y } of picks) {
    const ring = { d: `M${x - 10},${y}a10,10 0 0 0 20,0a10,10 0 0 0 -20,0`, fill: "none" };
    draw(box.svg, "path", { ...ring, stroke: "#fff", "stroke-width": 4 });
    draw(box.svg, "path", { ...ring, stroke: PICKED, "stroke-width": 2, class: "pick" });
    const style = { fill: PICKED, "font-weight": "bold", class: "pick-name", ...OUTLINED };
    draw(box.svg, "text", { x: x + 10, y: y - 7, ...style }, name);
  }
}

// The data of a profile, as ticks along its foot.
function drawRug(box, places) {
  const foot = box.top + box.h;
  const ticks = places.map(box.x).filter((x) => box.holds(x, foot)).map((x) => `M${x},${foot}v-6`);
  draw(box.svg, "path", { d: ticks.join(""), stroke: INK, class: "data" });
}
