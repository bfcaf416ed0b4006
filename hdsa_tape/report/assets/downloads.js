// Saving a figure as SVG or PNG, and a table as CSV, with nothing but the page itself.

const LINE = 18, MARGIN = 10, PNG_SCALE = 3;
const FAMILY = "Helvetica, Arial, sans-serif", TITLE_FONT = `bold 14px ${FAMILY}`;
const TEXT_FONT = `12px ${FAMILY}`;

function download(blob, title, extension) {
  const stem = title.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 80).replace(/^-|-$/g, "");
  const href = URL.createObjectURL(blob);
  const link = add(document.body, "a", { href, download: `${stem || "report"}.${extension}` });
  link.click();
  link.remove();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function textWidth(words, font) {
  const context = document.createElement("canvas").getContext("2d");
  context.font = font;
  return context.measureText(words).width;
}

function wrapped(words, font, width) {
  const lines = [];
  for (const word of words.split(" ").filter(Boolean)) {
    const longer = `${lines.at(-1)} ${word}`;
    if (lines.length && textWidth(longer, font) <= width) lines[lines.length - 1] = longer;
    else lines.push(word);
  }
  return lines;
}

// One picture with a figure's title, a remark, its panels and its legend.
function standalone(drawing, title, remark) {
  const panels = [...drawing.querySelectorAll("svg")];
  const inner = Math.max(320, panels.reduce((sum, own) => sum + own.viewBox.baseVal.width, 0));
  const svg = draw(document.createDocumentFragment(), "svg", { "font-family": FAMILY });
  draw(svg, "rect", { width: "100%", height: "100%", fill: "#fff" });
  let y = MARGIN;
  const write = (line, style) => {
    y += LINE;
    draw(svg, "text", { x: MARGIN, y: y - 5, fill: INK, ...style }, line);
  };
  for (const line of wrapped(title, TITLE_FONT, inner)) {
    write(line, { "font-size": 14, "font-weight": "bold" });
  }
  for (const line of wrapped(remark, TEXT_FONT, inner)) write(line, { "font-size": 12 });
  y = copyPanels(svg, panels, y + 4);
  y = copyLegend(svg, drawing.querySelectorAll(".legend span"), y, inner);
  const [width, height] = [Math.ceil(inner + 2 * MARGIN), Math.ceil(y + MARGIN)];
  svg.setAttribute("width", width);
  svg.setAttribute("height", height);
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  // XML has no way to write these characters, and a name may hold them.
  const source = new XMLSerializer().serializeToString(svg).replace(/[\0-\x08\v\f\x0e-\x1f]/g, " ");
  return { source, width, height };
}

function copyPanels(svg, panels, top) {
  let x = MARGIN, bottom = top;
  for (const panel of panels) {
    const { width, height } = panel.viewBox.baseVal;
    const style = { fill: panel.getAttribute("fill"), "font-size": 12 };
    const group = draw(svg, "g", { transform: `translate(${x},${top})`, ...style });
    group.append(...panel.cloneNode(true).children);
    for (const image of group.querySelectorAll("image")) {
      // Some drawing programs know only this older form.
      image.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", image.getAttribute("href"));
      image.removeAttributeNS(null, "href");
    }
    x += width;
    bottom = Math.max(bottom, top + height);
  }
  return bottom;
}

function copyLegend(svg, keys, top, width) {
  let x = Infinity, y = top;
  for (const key of keys) {
    const [symbol, name] = [key.firstChild, key.lastChild.textContent];
    const room = 32 + textWidth(name, TEXT_FONT);
    if (x + room > width) [x, y] = [MARGIN, y + LINE];
    const place = { y: y - 5, "font-size": 12 };
    draw(svg, "text", { ...place, x, fill: symbol.style.color }, symbol.textContent);
    draw(svg, "text", { ...place, x: x + 16, fill: INK }, name);
    x += room;
  }
  return y;
}

function saveSvg({ source }, title) {
  download(new Blob([source], { type: "image/svg+xml" }), title, "svg");
}

async function savePng({ source, width, height }, title) {
  const image = new Image();
  image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(source)}`;
  await image.decode();
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [PNG_SCALE * width, PNG_SCALE * height];
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((blob) => download(blob, title, "png"));
}

// A cell whose text is rounded, or could pass for a formula, has its full form in data-csv.
function saveCsv(table, title) {
  const quoted = (value) => (/[",;\r\n]/.test(value) ? `"${value.replaceAll('"', '""')}"` : value);
  const line = (row) => [...row.cells].map((cell) => quoted(cell.dataset.csv ?? cell.textContent));
  const lines = [...table.rows].map((row) => `${line(row).join(",")}\r\n`);
  // Without the byte order mark, Excel garbles θ and the units.
  download(new Blob(["\ufeff", ...lines], { type: "text/csv" }), title, "csv");
}

function offerTables(root) {
  for (const holder of root.querySelectorAll(".table")) {
    const above = holder.previousElementSibling;
    const title = above?.matches("h3, summary") ? above : holder.closest("section").querySelector("h2");
    const tools = Object.assign(document.createElement("div"), { className: "tools" });
    addButton(tools, "Save CSV", () => saveCsv(holder.firstChild, title.textContent));
    holder.after(tools);
  }
}
