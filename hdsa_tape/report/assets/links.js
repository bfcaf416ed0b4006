// A link to a folded section opens it.

function unfold(hash) {
  const section = byId(hash.slice(1));
  section?.querySelector(":scope > details:first-child")?.setAttribute("open", "");
}

function followLinks() {
  // On a click as well, since the address does not change when a link is followed twice.
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a[href^='#']");
    if (link) unfold(link.hash);
  });
  window.addEventListener("hashchange", () => unfold(location.hash));
  unfold(location.hash);
}
