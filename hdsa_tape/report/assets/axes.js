// Scales, ticks and labelled frames in SVG.

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (value === null || value === undefined) continue;
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return low <= high ? [low, high] : null;
}

// The row of `values` that belongs to the threshold's position, if they move with it.
function atStop(values, state) {
  return Array.isArray(values[0]) ? values[state.position] : values;
}

// What a scale must cover: the analysed values too, so that a change from them shows as one.
function inView(values, state) {
  return Array.isArray(values[0]) ? [...values[state.position], ...values[state.start]] : values;
}

function brief(value, digits = 4) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  const short = Number(value.toPrecision(digits));
  const plain = size >= 1e-4 && size < 10 ** Math.max(5, digits + 4);
  return (plain ? String(short) : short.toExponential().replace("e+", "e")).replaceAll("-", "−");
}

function linearTicks(low, high, count, whole) {
  const rough = (high - low) / count, unit = 10 ** Math.floor(Math.log10(rough));
  const round = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough * 0.75);
  const step = whole ? Math.max(1, round) : round, first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  const digits = Math.ceil(Math.log10(Math.max(Math.abs(low), Math.abs(high)) / step)) + 1;
  return Array.from({ length }, (_, i) => (first + i) * step).map((value) => (
    { value, label: brief(value, Math.min(Math.max(digits, 1), 15)) }));
}

function logTicks(low, high, count) {
  const decades = Math.log10(high) - Math.log10(low), ticks = [];
  if (decades < 1) return linearTicks(low, high, count, false);
  const stride = Math.ceil(decades / count / 1.3);
  for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power++) {
    if (power % stride) continue;
    for (const factor of decades < 2.5 ? [1, 2, 5] : [1]) {
      const value = factor * 10 ** power;
      if (value >= low && value <= high) ticks.push({ value, label: brief(value, 1) });
    }
  }
  return ticks;
}

// A number of days since 1970-01-01 as a date, with its time unless that is midnight.
function dateOf(days) {
  const written = new Date(Math.round(days * 86400) * 1000).toISOString().slice(0, 19);
  return written.replace("T00:00:00", "").replace(/(T..:..):00/, "$1").replace("T", " ");
}

// Ticks on whole years, months, days or hours, between two such numbers.
function dateTicks(low, high, count) {
  const rough = (high - low) / count;
  const every = (step, from, to) => Array.from(
    { length: Math.floor(to / step) - Math.ceil(from / step) + 1 },
    (_, i) => (Math.ceil(from / step) + i) * step);
  if (rough < 20) {
    const steps = [1 / 86400, 1 / 8640, 1 / 1440, 1 / 144, 1 / 24, 1 / 4, 1 / 2, 1, 2, 7, 14, 28];
    const step = steps.find((own) => own >= 0.75 * rough);
    return every(step, low, high).map((value) => ({ value, label: dateOf(value) }));
  }
  const steps = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000];
  const step = steps.find((months) => 30.44 * months >= 0.75 * rough) ?? 12000;
  const month = (days) => 12 * 1970 + days / 30.436875;
  return every(step, month(low) - 1, month(high) + 1)
    .map((months) => Date.UTC(1970, months - 12 * 1970) / 864e5)
    .filter((value) => value >= low && value <= high)
    .map((value) => ({ value, label: dateOf(value).slice(0, step < 12 ? 7 : 4) }));
}

// An axis over some values: `share` maps a value to [0, 1].
function axis(values, { log = false, zero = false, margin = 0.04 } = {}) {
  const warp = log ? Math.log10 : (value) => value;
  const usable = values.filter((value) => value !== null && (!log || value > 0));
  let [low, high] = (extent(zero && !log ? [...usable, 0] : usable) ?? [1, 1]).map(warp);
  const grounded = zero && !log && low === 0;
  const flat = high - low <= 1e-12 * Math.abs(high);
  const pad = flat ? (log ? 0.5 : Math.abs(high) / 10 || 1) : margin * (high - low);
  [low, high] = [grounded ? 0 : low - pad, high + pad];
  const whole = !flat && margin > 0 && usable.every(Number.isInteger) && high - low > 1.5;
  return {
    span: high - low,
    holds: (value) => value !== null && (!log || value > 0),
    share: (value) => (warp(value) - low) / (high - low),
    value: (share) => (log ? 10 ** (low + share * (high - low)) : low + share * (high - low)),
    ticks: (count) => (
      log ? logTicks(10 ** low, 10 ** high, count) : linearTicks(low, high, count, whole)),
  };
}

function labelWidth(ticks) {
  return 7.2 * Math.max(1, ...ticks.map((tick) => tick.label.length));
}

// Draw a frame within `width`. It is `height` tall, or else as tall as `aspect` makes it.
function frame(parent, xAxis, yAxis, { width, height, aspect, xlabel, ylabel, right = 14 }) {
  const yTicks = yAxis.ticks(aspect < 0.5 ? 3 : 5), left = 28 + labelWidth(yTicks), top = 8;
  let w = Math.max(width - left - right, 40), h = height;
  if (aspect) {
    h = Math.min(height, Math.max(w * aspect, 90));
    w = Math.min(w, h / aspect);
  }
  const size = [left + w + right, top + h + 42];
  const svg = draw(parent, "svg", {
    width: size[0], viewBox: `0 0 ${size.join(" ")}`, fill: "#55616e", "font-size": 12,
  });
  const x = (value) => left + w * xAxis.share(value);
  const y = (value) => top + h * (1 - yAxis.share(value));
  const room = Math.max(60, 2 * labelWidth(xAxis.ticks(5)));
  const middle = { "text-anchor": "middle" }, stroke = "#9aa5b0";
  for (const { value, label } of xAxis.ticks(Math.max(2, Math.min(8, w / room)))) {
    draw(svg, "path", { d: `M${x(value)},${top + h}v4`, stroke });
    draw(svg, "text", { x: x(value), y: top + h + 17, ...middle }, label);
  }
  for (const { value, label } of yTicks) {
    if (!aspect) draw(svg, "path", { d: `M${left},${y(value)}h${w}`, stroke: "#e9edf0" });
    draw(svg, "path", { d: `M${left},${y(value)}h-4`, stroke });
    draw(svg, "text", { x: left - 7, y: y(value) + 4, "text-anchor": "end" }, label);
  }
  draw(svg, "rect", { x: left, y: top, width: w, height: h, fill: "none", stroke });
  draw(svg, "text", { x: left + w / 2, y: top + h + 35, ...middle }, xlabel);
  draw(svg, "text", { transform: `translate(12,${top + h / 2}) rotate(-90)`, ...middle }, ylabel);
  const holds = (px, py) => Math.min(px - left, left + w - px, py - top, top + h - py) > -0.5;
  const valuesAt = (px, py) => [xAxis.value((px - left) / w), yAxis.value(1 - (py - top) / h)];
  return { svg, x, y, left, top, w, h, holds, valuesAt };
}
