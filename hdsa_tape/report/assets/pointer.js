// The value under the pointer, or under a finger.

const pointed = add(document.body, "output", { id: "pointed", hidden: true });

// `wordsAt` takes a point in the frame's own coordinates, and gives text or null.
function answerPointer(box, wordsAt) {
  const answer = (event) => {
    const onScreen = new DOMPoint(event.clientX, event.clientY);
    const { x, y } = onScreen.matrixTransform(box.svg.getScreenCTM().inverse());
    showPointed(box.holds(x, y) ? wordsAt(x, y) : null, event);
  };
  box.svg.addEventListener("pointermove", answer);
  box.svg.addEventListener("pointerdown", answer);
  box.svg.addEventListener("pointerleave", (event) => {
    // A finger leaves as it lifts, which is when the value can be read.
    if (event.pointerType !== "touch") hidePointed();
  });
}

function showPointed(words, { clientX, clientY }) {
  pointed.hidden = !words;
  if (!words) return;
  pointed.textContent = words;
  const room = document.documentElement.clientWidth - pointed.offsetWidth - 4;
  pointed.style.left = `${Math.max(4, Math.min(clientX + 12, room))}px`;
  pointed.style.top = `${Math.max(4, clientY - pointed.offsetHeight - 14)}px`;
}

function hidePointed() {
  pointed.hidden = true;
}
