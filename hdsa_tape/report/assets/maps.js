// Values in the plane: fields on triangles, and separate points.

// Samples of viridis (van der Walt and Smith) and of ColorBrewer's RdBu (Brewer).
const SEQUENTIAL = "440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725";
const DIVERGING = "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f";

// The range of each coordinate to show, with a margin; null for all of the mesh.
function zoomed(map) {
  if (!map.view || map.whole) return null;
  const margin = 0.08 * Math.max(...Object.values(map.view).map(([low, high]) => high - low));
  return margin ? Object.fromEntries(Object.entries(map.view).map(([name, [low, high]]) => {
    const [first, last] = extent(map.coordinates[name]);
    return [name, [Math.max(low - margin, first), Math.min(high + margin, last)]];
  })) : null;
}

function zoomSwitch(map, redraw) {
  const label = Object.assign(document.createElement("label"), { className: "zoom" });
  const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: map.whole });
  box.addEventListener("change", () => { map.whole = box.checked; redraw(); });
  label.append(box, " Show the whole mesh");
  return label;
}

function colourScale(map, state, shown) {
  const some = inView(map.values, state).filter((_, i) => shown(i));
  const all = some.length > 1 ? some : inView(map.values, state);
  const [low, high] = extent(all) ?? [0, 0];
  // The sign of a separate value is a direction of effect; that of a field need mean nothing.
  const signed = map.signed || (!map.field && low < 0 && high > 0), size = Math.max(-low, high);
  const scale = axis(signed ? [-size, size] : all, { margin: 0, zero: !map.field });
  const stops = (signed ? DIVERGING : SEQUENTIAL).split(" ");
  const channels = stops.map((hex) => [0, 2, 4].map((i) => parseInt(hex.slice(i, i + 2), 16)));
  const palette = Array.from({ length: 256 }, (_, level) => {
    const at = (level / 255) * (stops.length - 1), i = Math.min(Math.floor(at), stops.length - 2);
    return channels[i].map((c, k) => Math.round(c + (at - i) * (channels[i + 1][k] - c)));
  });
  const level = (value) => Math.min(255, Math.max(0, Math.round(255 * scale.share(value))));
  return { scale, palette, rgb: (value) => palette[level(value)] };
}

function drawMap(parent, map, width, state) {
  const view = zoomed(map), shown = (i) => !view || Object.entries(view).every(
    ([name, [low, high]]) => low <= map.coordinates[name][i] && map.coordinates[name][i] <= high);
  const values = atStop(map.values, state), colours = colourScale(map, state, shown);
  const ticks = colours.scale.ticks(4), right = 50 + labelWidth(ticks);
  const across = width > 900 ? map.views.length : 1;
  for (const [xlabel, ylabel] of map.views) {
    const [xs, ys] = [map.coordinates[xlabel], map.coordinates[ylabel]];
    const margin = map.cells ? 0 : xs.length > 400 ? 0.015 : 0.06;
    const [xAxis, yAxis] = [view?.[xlabel] ?? xs, view?.[ylabel] ?? ys].map(
      (range) => axis(range, { margin }));
    // True proportions, unless the domain is too thin to read so.
    const aspect = Math.min(Math.max(yAxis.span / xAxis.span, 0.2), 3);
    const box = frame(parent, xAxis, yAxis,
      { width: width / across - 1, height: 320, aspect, xlabel, ylabel, right });
    const [px, py] = [xs.map(box.x), ys.map(box.y)];
    if (map.cells) {
      paint(box, (context, ratio) => shade(context, map.cells, values, colours.rgb,
        px.map((x) => (x - box.left) * ratio), py.map((y) => (y - box.top) * ratio)));
    } else {
      drawPoints(box, xs, ys, values.map((v, i) => (shown(i) ? v : null)), colours.rgb, map.field);
    }
    drawMarks(box, map.marks, xlabel, ylabel);
    drawColourBar(box, colours, ticks, map.label);
  }
}

function drawMarks(box, marks, xlabel, ylabel) {
  const r = marks.length > 40 ? 2 : 3.2;
  for (const mark of marks) {
    const [x, y] = [box.x(mark[xlabel]), box.y(mark[ylabel])];
    const [across, down] = [(x - box.left) / box.w, (y - box.top) / box.h];
    if (Math.min(across, down, 1 - across, 1 - down) < -1e-3) continue;
    const d = `M${x - r},${y}l${r},${-r}l${r},${r}l${-r},${r}z`;
    const shape = draw(box.svg, "path", { d, fill: "#fff", stroke: "#1c2530", class: "sensor" });
    draw(shape, "title", {}, mark.name || "a sensor");
    if (marks.length <= 16) draw(box.svg, "text", { x: x + 5, y: y - 3, class: "name" }, mark.name);
  }
}

// Cover a frame with a bitmap, which stays quick however much is drawn on it.
function paint(box, painter) {
  const ratio = Math.min(2, Math.max(1.5, window.devicePixelRatio));
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [Math.ceil(box.w * ratio), Math.ceil(box.h * ratio)];
  painter(canvas.getContext("2d", { willReadFrequently: true }), ratio);
  draw(box.svg, "image", {
    x: box.left, y: box.top, width: box.w, height: box.h,
    preserveAspectRatio: "none", href: canvas.toDataURL(),
  });
}

// Colour each pixel by the linear interpolant on its triangle.
function shade(context, cells, values, rgb, x, y) {
  const { width, height } = context.canvas, image = context.createImageData(width, height);
  const within = (v, corners, size) => [
    Math.max(0, Math.floor(Math.min(...corners.map((i) => v[i])))),
    Math.min(size, Math.ceil(Math.max(...corners.map((i) => v[i]))))];
  for (let cell = 0; cell < cells.length; cell += 3) {
    const corners = cells.slice(cell, cell + 3), [a, b, c] = corners;
    const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
    if (!area || corners.some((i) => values[i] === null)) continue;
    const [left, right] = within(x, corners, width), [top, bottom] = within(y, corners, height);
    for (let row = top; row < bottom; row++) {
      for (let column = left; column < right; column++) {
        const dx = column + 0.5 - x[a], dy = row + 0.5 - y[a];
        const s = (dx * (y[c] - y[a]) - dy * (x[c] - x[a])) / area;
        const t = (dy * (x[b] - x[a]) - dx * (y[b] - y[a])) / area;
        if (Math.min(s, t, 1 - s - t) < -1e-9) continue;
        const pixel = 4 * (row * width + column);
        image.data.set(rgb((1 - s - t) * values[a] + s * values[b] + t * values[c]), pixel);
        image.data[pixel + 3] = 255;
      }
    }
  }
  context.putImageData(image, 0, 0);
}

function drawPoints(box, xs, ys, values, rgb, field) {
  const order = [...values.keys()].filter((i) => values[i] !== null);
  // The most extreme values come last, so that nothing hides them.
  const usual = field ? order.map((i) => values[i]).sort((a, b) => a - b)[order.length >> 1] : 0;
  order.sort((i, j) => Math.abs(values[i] - usual) - Math.abs(values[j] - usual));
  const places = new Set(order.map((i) => `${xs[i]} ${ys[i]}`)).size;
  const spacing = Math.sqrt((box.w * box.h) / Math.max(places, 1));
  if (order.length > 400) {
    const r = Math.min(Math.max(0.7 * spacing, 2), 14);
    paint(box, (context, ratio) => {
      context.scale(ratio, ratio);
      for (const i of order) {
        context.fillStyle = `rgb(${rgb(values[i])})`;
        context.beginPath();
        context.arc(box.x(xs[i]) - box.left, box.y(ys[i]) - box.top, r, 0, 2 * Math.PI);
        context.fill();
      }
    });
    return;
  }
  const r = Math.min(Math.max(0.3 * spacing, 3), 9);
  for (const i of order) {
    const dot = draw(box.svg, "circle", {
      cx: box.x(xs[i]), cy: box.y(ys[i]), r, fill: `rgb(${rgb(values[i])})`, stroke: "#0004",
    });
    draw(dot, "title", {}, `(${brief(xs[i], 6)}, ${brief(ys[i], 6)}): ${brief(values[i])}`);
  }
}

function drawColourBar(box, { scale, palette }, ticks, label) {
  const left = box.left + box.w + 14;
  paint({ ...box, left, w: 10 }, (context) => {
    const { width, height } = context.canvas;
    for (let row = 0; row < height; row++) {
      context.fillStyle = `rgb(${palette[Math.round(255 * (1 - row / (height - 1)))]})`;
      context.fillRect(0, row, width, 1);
    }
  });
  for (const tick of ticks) {
    const y = box.top + box.h * (1 - scale.share(tick.value));
    draw(box.svg, "path", { d: `M${left + 10},${y}h3`, stroke: "#9aa5b0" });
    draw(box.svg, "text", { x: left + 15, y: y + 4 }, tick.label);
  }
  const place = `translate(${left + 31 + labelWidth(ticks)},${box.top + box.h / 2}) rotate(-90)`;
  draw(box.svg, "text", { transform: place, "text-anchor": "middle" }, label);
}
