// Making elements. Text is only ever set as text.

const SVG = "http://www.w3.org/2000/svg";
const INK = "#1c2530";

const byId = (id) => document.getElementById(id);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function draw(parent, tag, attributes = {}, content = null) {
  const node = document.createElementNS(SVG, tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  if (content !== null) node.textContent = content;
  parent.append(node);
  return node;
}

function addButton(parent, textContent, action) {
  add(parent, "button", { type: "button", textContent }).addEventListener("click", action);
}

function addCheckbox(parent, words, checked, action) {
  const label = add(parent, "label");
  const box = add(label, "input", { type: "checkbox", checked, autocomplete: "off" });
  label.append(` ${words}`);
  box.addEventListener("change", () => action(box.checked));
}
