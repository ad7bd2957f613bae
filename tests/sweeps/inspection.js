// Runs in report.html as a reader would use it, and replaces the page with what it saw.
addEventListener("load", async () => {
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  const pictures = () => all(".picture > svg").filter(picture => picture.checkVisibility());
  const press = (element, key) => element.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  const shownValues = () => document.getElementById("tip").innerText;
  const seen = {};

  const [main] = pictures();
  seen.firstScreen = {
    findings: all("li").filter(item => item.checkVisibility()).length,
    hasFinding: box(all("#headlines li")[0]).bottom < innerHeight,
    hasFigure: box(main).top < innerHeight * 0.6,
    unfolded: all("details[open]").length,
  };

  const datum = box(all(".data > rect", main)[1]);
  main.dispatchEvent(new PointerEvent("pointermove", { clientX: datum.left + datum.width / 2, clientY: datum.top + datum.height / 2 }));
  seen.pointed = shownValues();
  main.dispatchEvent(new PointerEvent("pointerleave"));

  const data = main.querySelector(".data");
  seen.byKeys = ["Home", "ArrowRight"].map(key => (press(data, key), shownValues()));
  const entry = main.querySelector(".switch");
  seen.switched = ["Enter", " "].map(key => {
    press(entry, key);
    press(data, "Home");
    const isDrawn = getComputedStyle(main.querySelector("g[data-series='0']")).display !== "none";
    return [entry.getAttribute("aria-checked"), isDrawn, shownValues().split("\n")[0]];
  });

  document.querySelector(".notice a").click();
  seen.linkUnfolds = document.getElementById("warnings").checkVisibility();
  all("details").forEach(fold => fold.open = true);
  seen.backticks = all("li, p, figcaption").filter(text => text.textContent.includes("`")).length;
  const fonts = await Promise.allSettled([...document.fonts].map(font => font.load()));
  seen.failedFonts = fonts.length === 0 ? "none is embedded" : fonts.filter(font => font.status !== "fulfilled").length;

  const isClipped = picture => text => {
    const [own, whole] = [text, picture].map(box);
    return own.left < whole.left - 1 || own.right > whole.right + 1 || (own.top + own.bottom) / 2 < whole.top || (own.top + own.bottom) / 2 > whole.bottom;
  };
  const table = document.querySelector("table");
  const column = at => [...table.tBodies[0].rows].map(row => row.cells[at].textContent);
  const click = at => table.tHead.rows[0].cells[at].querySelector("button").click();
  const isSorted = sign => column(4).map(parseFloat).every((value, at, values) => at == 0 || sign * (value - values[at - 1]) >= 0);
  Object.assign(seen, {
    title: document.title,
    images: document.images.length,
    names: [...new Set(column(0))],
    loaded: performance.getEntriesByType("resource").length,
    overflows: document.documentElement.scrollWidth > innerWidth,
    widths: pictures().map(picture => picture.getAttribute("width")),
    clipped: pictures().flatMap(picture => all("text", picture).filter(isClipped(picture))).length,
    sorted: [isSorted(1), (click(4), isSorted(1)), (click(4), isSorted(-1))],
  });
  document.body.textContent = "SEEN " + [...new TextEncoder().encode(JSON.stringify(seen))].join(" ") + " END";
});
