// Brings the page to life.

const threshold = new Threshold(JSON.parse(byId("stops").textContent), () => {
  for (const figure of figures) if (figure.moves) figure.redraw();
});
const figures = [...document.querySelectorAll("figure")].map(
  (element) => new Figure(element, () => threshold.state));

function fitFigures() {
  for (const figure of figures) figure.fit();
}

offerTables(document);
followLinks();
fitFigures();
threshold.listen();
window.addEventListener("resize", fitFigures);
window.addEventListener("scroll", hidePointed);
document.addEventListener("pointerdown", hidePointed, true);
document.addEventListener("toggle", fitFigures, true);
window.addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
  fitFigures();
});
