// The colours of a map, and the bar that explains them.

// Samples of viridis (van der Walt and Smith) and of ColorBrewer's RdBu (Brewer).
const SEQUENTIAL = "440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725";
const DIVERGING = "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f";

function colourScale(map, state, shown) {
  const some = inView(map.values, state).filter((_, i) => shown(i));
  const all = some.length > 1 ? some : inView(map.values, state);
  const [low, high] = extent(all) ?? [0, 0];
  const { signed } = map, size = Math.max(-low, high);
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
