// The values of a data point, for the pointer and the keyboard; and the legend's switches.
const tip = Object.assign(document.createElement("div"), { id: "tip", hidden: true });
tip.setAttribute("role", "status");
document.body.append(tip);
// In pixels. A pointer that is farther from every data point means none.
const REACH = 24;
let current = null;

function showValues(datum) {
  current?.classList.remove("current");
  current = datum;
  tip.hidden = !datum;
  if (!datum) return;
  datum.classList.add("current");
  tip.textContent = datum.dataset.values;
  const box = datum.getBoundingClientRect();
  const left = (box.left + box.right - tip.offsetWidth) / 2;
  const above = box.top - tip.offsetHeight - 8;
  tip.style.left = scrollX + Math.max(4, Math.min(left, document.documentElement.clientWidth - tip.offsetWidth - 4)) + "px";
  tip.style.top = scrollY + (above >= 0 ? above : box.bottom + 8) + "px";
}

const shownData = picture => [...picture.querySelectorAll(".data > rect:not(.off)")];

function nearestDatum(picture, event) {
  let nearest = null, least = Infinity;
  for (const datum of shownData(picture)) {
    const box = datum.getBoundingClientRect();
    const outside = Math.hypot(
      Math.max(box.left - event.clientX, 0, event.clientX - box.right),
      Math.max(box.top - event.clientY, 0, event.clientY - box.bottom));
    // Of two that the pointer is inside, the one with the nearer centre wins.
    const toCentre = Math.hypot((box.left + box.right) / 2 - event.clientX, (box.top + box.bottom) / 2 - event.clientY);
    const distance = outside + toCentre / 1000;
    if (outside <= REACH && distance < least) [nearest, least] = [datum, distance];
  }
  return nearest;
}

// The wide and the narrow picture of a figure switch together.
function toggle(entry) {
  const wasOn = entry.getAttribute("aria-checked") === "true";
  for (const part of entry.closest("figure").querySelectorAll(`[data-series="${entry.dataset.series}"]`)) {
    if (part.matches(".switch")) part.setAttribute("aria-checked", !wasOn);
    else part.classList.toggle("off", wasOn);
  }
  showValues(null);
}

// Left and right go from point to point, and up and down to the next curve.
function step(data, key) {
  const at = data.indexOf(current);
  const startsCurve = (datum, index) => index === 0 || datum.dataset.series !== data[index - 1].dataset.series;
  switch (key) {
    case "ArrowRight": return data[at + 1] ?? data[0];
    case "ArrowLeft": return data[at - 1] ?? data.at(-1);
    case "ArrowDown": return data.find((datum, index) => index > at && startsCurve(datum, index)) ?? data[0];
    case "ArrowUp": return data.findLast((datum, index) => index < at && startsCurve(datum, index)) ?? data.at(-1);
    case "Home": return data[0];
    case "End": return data.at(-1);
    case "Escape": return null;
  }
}

for (const picture of document.querySelectorAll(".picture > svg")) {
  const point = event => showValues(event.target.matches(".switch") ? null : nearestDatum(picture, event));
  picture.addEventListener("pointermove", point);
  picture.addEventListener("pointerdown", point);
  // A finger always leaves, and the values must stay.
  picture.addEventListener("pointerleave", event => event.pointerType === "touch" || showValues(null));

  for (const entry of picture.querySelectorAll(".switch")) {
    entry.addEventListener("click", () => toggle(entry));
    entry.addEventListener("keydown", event => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      toggle(entry);
    });
  }

  const group = picture.querySelector(".data");
  group.addEventListener("focus", () => group.contains(current) || showValues(shownData(picture)[0] ?? null));
  group.addEventListener("blur", () => showValues(null));
  group.addEventListener("keydown", event => {
    const next = step(shownData(picture), event.key);
    if (next === undefined) return;
    event.preventDefault();
    next?.scrollIntoView({ block: "nearest", inline: "nearest" });
    showValues(next);
  });
}
