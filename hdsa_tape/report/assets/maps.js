// Values in the plane: fields on triangles, and separate points.

const OUTLINE = [40, 48, 56];

// The range of each coordinate to show, with a margin; null for all of the mesh.
function zoomed(map) {
  if (!map.view || map.whole) return null;
  const margin = 0.08 * Math.max(...Object.values(map.view).map(([low, high]) => high - low));
  return margin ? Object.fromEntries(Object.entries(map.view).map(([name, [low, high]]) => {
    const [first, last] = extent(map.coordinates[name]);
    return [name, [Math.max(low - margin, first), Math.min(high + margin, last)]];
  })) : null;
}

function drawMap(parent, map, width, state) {
  const view = zoomed(map), shown = (i) => !view || Object.entries(view).every(
    ([name, [low, high]]) => low <= map.coordinates[name][i] && map.coordinates[name][i] <= high);
  const values = atStop(map.values, state), colours = colourScale(map, state, shown);
  const ticks = colours.scale.ticks(4), right = 50 + labelWidth(ticks);
  const across = width > 900 ? map.views.length : 1;
  for (const names of map.views) {
    const [xs, ys] = names.map((name) => map.coordinates[name]);
    const margin = map.cells ? 0 : xs.length > 400 ? 0.015 : 0.06;
    const [xAxis, yAxis] = names.map(
      (name) => axis(view?.[name] ?? map.coordinates[name], { margin }));
    // True proportions, unless the domain is too thin to read so.
    const aspect = Math.min(Math.max(yAxis.span / xAxis.span, 0.2), 3);
    const stretch = aspect * xAxis.span / yAxis.span, isStretched = [stretch < 0.9, stretch > 1.1];
    const [xlabel, ylabel] = names.map(
      (name, i) => map.labels[name] + (isStretched[i] ? ", stretched" : ""));
    const box = frame(parent, xAxis, yAxis,
      { width: width / across - 1, height: 320, aspect, xlabel, ylabel, right });
    const valueAt = map.cells
      ? drawTriangles(box, xs, ys, map.cells, values, colours.rgb)
      : drawPoints(box, xs, ys, values.map((v, i) => (shown(i) ? v : null)), colours.rgb, map.field);
    drawPlaces(box, map, names);
    drawColourBar(box, colours, ticks, map.label);
    answerPointer(box, (px, py) => {
      const found = valueAt(px, py);
      return found && `${brief(found.value)} (${map.label}) at ${placeWords(map, names, found.at)}`;
    });
  }
  drawLegend(parent, placeKeys(map));
}

function placeWords(map, names, at) {
  return names.map((name, k) => {
    // Enough digits to tell places apart far from the origin, as on a map grid.
    const [low, high] = extent(map.coordinates[name]);
    const digits = 3 + Math.ceil(Math.log10(Math.max(Math.abs(at[k]) / (high - low), 1)));
    return `${map.labels[name]} = ${brief(at[k], Math.min(digits, 15))}`;
  }).join(", ");
}

// Draw a field, and return the function that gives its value at a point of the frame.
function drawTriangles(box, xs, ys, cells, values, rgb) {
  const [x, y] = [xs.map(box.x), ys.map(box.y)];
  paint(box, (context, ratio) => shade(context, cells, values, rgb,
    x.map((px) => (px - box.left) * ratio), y.map((py) => (py - box.top) * ratio)));
  return (px, py) => {
    for (let cell = 0; cell < cells.length; cell += 3) {
      const value = interpolant(cells.slice(cell, cell + 3), values, x, y)?.(px, py) ?? null;
      if (value !== null) return { value, at: box.valuesAt(px, py) };
    }
    return null;
  };
}

// The linear function on a triangle, which is null outside it; none if a value is missing.
function interpolant(corners, values, x, y) {
  const [a, b, c] = corners;
  const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
  if (!area || corners.some((i) => values[i] === null)) return null;
  return (px, py) => {
    const dx = px - x[a], dy = py - y[a];
    const s = (dx * (y[c] - y[a]) - dy * (x[c] - x[a])) / area;
    const t = (dy * (x[b] - x[a]) - dx * (y[b] - y[a])) / area;
    if (Math.min(s, t, 1 - s - t) < -1e-9) return null;
    return (1 - s - t) * values[a] + s * values[b] + t * values[c];
  };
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
    const corners = cells.slice(cell, cell + 3), valueAt = interpolant(corners, values, x, y);
    if (!valueAt) continue;
    const [left, right] = within(x, corners, width), [top, bottom] = within(y, corners, height);
    for (let row = top; row < bottom; row++) {
      for (let column = left; column < right; column++) {
        const value = valueAt(column + 0.5, row + 0.5);
        if (value === null) continue;
        const pixel = 4 * (row * width + column);
        image.data.set(rgb(value), pixel);
        image.data[pixel + 3] = 255;
      }
    }
  }
  outline(image);
  context.putImageData(image, 0, 0);
}

// Darken the pixels at the edge of what is coloured, or a field near zero would have no shape.
function outline({ data, width, height }) {
  const isEmpty = (pixel) => data[4 * pixel + 3] === 0;
  for (let row = 1; row < height - 1; row++) {
    for (let pixel = row * width + 1; pixel < (row + 1) * width - 1; pixel++) {
      if (isEmpty(pixel)) continue;
      const beside = [pixel - 1, pixel + 1, pixel - width, pixel + width];
      if (beside.some(isEmpty)) data.set(OUTLINE, 4 * pixel);
    }
  }
}

// Draw separate values, and return the function that gives the one at a point of the frame.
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
    return pointFinder(box, xs, ys, values, order, r);
  }
  const r = Math.min(Math.max(0.3 * spacing, 3), 9);
  for (const i of order) {
    const dot = draw(box.svg, "circle", {
      cx: box.x(xs[i]), cy: box.y(ys[i]), r, fill: `rgb(${rgb(values[i])})`, stroke: "#0004",
    });
    draw(dot, "title", {}, `(${brief(xs[i], 6)}, ${brief(ys[i], 6)}): ${brief(values[i])}`);
  }
  return pointFinder(box, xs, ys, values, order, r);
}

// Of the points that cover a place, the one drawn last is seen. A near miss gives the nearest.
function pointFinder(box, xs, ys, values, order, radius) {
  return (px, py) => {
    const distance = (i) => Math.hypot(box.x(xs[i]) - px, box.y(ys[i]) - py);
    const near = order.filter((i) => distance(i) <= radius + 12);
    const i = near.findLast((j) => distance(j) <= radius)
      ?? near.sort((j, k) => distance(j) - distance(k))[0];
    return i === undefined ? null : { value: values[i], at: [xs[i], ys[i]] };
  };
}
