// A figure on the page: drawn at the reader's width once it is unfolded, with its switches.

class Figure {
  // `stateOf` gives the present position of the threshold.
  constructor(element, stateOf) {
    this.element = element;
    this.stateOf = stateOf;
    this.drawing = element.querySelector(".drawing");
    this.caption = element.querySelector("figcaption");
    this.description = JSON.parse(element.querySelector("script").textContent);
    this.chosen = {};
    this.switches = { whole: false, bare: false };
    this.width = null;
    const rows = this.description.series?.map((curve) => curve.y) ?? [this.description.values];
    this.moves = Boolean(this.description.threshold) || rows.some((row) => Array.isArray(row[0]));
    this.addTools(add(element, "div", { className: "tools" }));
  }

  addTools(tools) {
    const { choices, view, kind } = this.description;
    if (choices?.length > 1) this.addChoices(tools);
    if (view) addCheckbox(tools, "Show the whole mesh", false, (whole) => this.set({ whole }));
    if (kind === "map" && hasData(this.description)) {
      addCheckbox(tools, "Mark the data", true, (marked) => this.set({ bare: !marked }));
    }
    addButton(tools, "Save SVG", () => this.save(saveSvg));
    addButton(tools, "Save PNG", () => this.save(savePng));
  }

  addChoices(tools) {
    const { choices, chooses } = this.description;
    const label = add(tools, "label", { textContent: `${chooses} ` });
    const select = add(label, "select", { autocomplete: "off" });
    for (const { name } of choices) add(select, "option", { textContent: name });
    select.addEventListener("change", () => {
      const { title, changed } = choices[select.selectedIndex];
      this.chosen = changed;
      this.caption.textContent = title;
      this.drawing.setAttribute("aria-label", title);
      this.redraw();
    });
  }

  set(switches) {
    Object.assign(this.switches, switches);
    this.redraw();
  }

  redraw() {
    this.width = null;
    this.fit();
  }

  fit() {
    if (this.element.closest("details:not([open])")) return;
    if (this.width === this.drawing.clientWidth) return;
    this.width = this.drawing.clientWidth;
    const shown = { ...this.description, ...this.chosen, ...this.switches };
    const fresh = document.createDocumentFragment();
    (shown.kind === "map" ? drawMap : drawChart)(fresh, shown, this.width || 320, this.stateOf());
    this.drawing.replaceChildren(fresh);
  }

  save(write) {
    const title = this.caption.textContent, { threshold } = this.stateOf();
    // Away from the page, nothing else says which threshold the figure is for.
    const remark = this.moves && threshold ? `For the threshold λ_min = ${threshold}.` : "";
    write(standalone(this.drawing, title, remark), title);
  }
}
