// The threshold: the text that follows it, and keeping it over Back and a reload.

class Threshold {
  constructor(description, onMove) {
    Object.assign(this, description);
    this.onMove = onMove;
    this.state = { ...this.stops[this.start], position: this.start, start: this.start };
  }

  listen() {
    if (this.stops.length === 1) return;
    byId("threshold").addEventListener("input", (event) => this.slideTo(event.target.valueAsNumber));
    byId("threshold").addEventListener("change", () => this.remember());
    byId("lambda").addEventListener("change", () => {
      this.takeTyped();
      this.remember();
    });
    for (const id of ["reset", "reset-above"]) {
      byId(id).addEventListener("click", () => {
        this.slideTo(this.start);
        this.remember();
      });
    }
    // Each link that is followed within the page has an entry of its own in the history.
    window.addEventListener("hashchange", () => this.remember());
    window.addEventListener("pageshow", () => this.recall());
    this.recall();
  }

  // The value, and not the position: the page may be written again with other stops.
  remember() {
    const typed = byId("lambda").valueAsNumber;
    history.replaceState({ threshold: typed > 0 ? typed : this.state.threshold }, "");
  }

  recall() {
    byId("lambda").value = history.state?.threshold ?? this.stops[this.start].threshold;
    this.takeTyped();
  }

  slideTo(position) {
    byId("lambda").value = this.stops[position].threshold;
    this.moveTo(position, "");
  }

  // What was typed stays in its box. Where the page shows another value, a remark says so.
  takeTyped() {
    const typed = byId("lambda").valueAsNumber;
    if (!(typed > 0)) {
      const remark = `Type a number above 0. The page still shows ${this.state.threshold}.`;
      return this.moveTo(this.state.position, remark);
    }
    const least = Math.max(typed, this.floor) * (1 - this.tie);
    const rank = this.eigenvalues.filter((value) => value >= least).length;
    const distances = this.stops.map((stop) => Math.abs(stop.rank - rank));
    const position = distances.indexOf(Math.min(...distances));
    return this.moveTo(position, this.remarkOn(typed, rank, this.stops[position]));
  }

  remarkOn(typed, rank, stop) {
    if (typed === stop.threshold) return "";
    const shows = `The page shows ${stop.threshold}`;
    if (typed < this.floor) {
      return `${typed} is below what was computed: this run holds nothing below ${this.floor}. ` +
        `${shows}${rank === stop.rank ? `, which keeps the same directions as ${this.floor}` : ""}.`;
    }
    if (rank === stop.rank) return `${shows}, which keeps the same directions as ${typed}.`;
    return `${typed} would keep ${rank} directions. ${shows}, the nearest that it holds.`;
  }

  moveTo(position, remark) {
    const stop = this.stops[position], hasMoved = position !== this.state.position;
    this.state = { ...stop, position, start: this.start };
    byId("threshold").value = position;
    byId("threshold").setAttribute("aria-valuetext", `${stop.threshold}: ${stop.words}`);
    byId("reading").textContent = stop.words;
    byId("typed").textContent = remark;
    byId("moved-to").textContent = stop.threshold;
    byId("reset").disabled = position === this.start && !remark;
    holdingStill(byId("threshold"), () => {
      byId("typed-above").textContent = remark && `On the threshold that you typed: ${remark}`;
      if (!hasMoved) return;
      document.body.classList.toggle("moved", position !== this.start);
      for (const [id, markup] of Object.entries(stop.parts)) replacePart(byId(id), markup);
      this.onMove();
    });
  }
}

function replacePart(part, markup) {
  const open = part.querySelector("details")?.open;
  part.innerHTML = markup;  // escaped when the page was written
  if (open) part.querySelector("details")?.setAttribute("open", "");
  offerTables(part);
}

// Text above the slider changes its length, which must not move it from under the reader's finger.
function holdingStill(element, change) {
  const before = element.getBoundingClientRect();
  change();
  const isInView = before.bottom > 0 && before.top < window.innerHeight;
  if (isInView) window.scrollBy(0, element.getBoundingClientRect().top - before.top);
}
