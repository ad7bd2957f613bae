"use strict";
// A link opens the section that it leads to, and paper gets them all.
const unfold = id => document.getElementById(id)?.closest("details")?.setAttribute("open", "");
addEventListener("click", event => unfold(event.target.closest("a")?.hash.slice(1)));
unfold(location.hash.slice(1));
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach(fold => fold.open = true));

const words = new Intl.Collator("en", { numeric: true });
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...table.tBodies[0].rows].map(row => {
      const cell = row.cells[column];
      return { row, text: cell.textContent, order: Number(cell.dataset.order) };
    });
    // What was not measured comes last, in either direction.
    const compare = heading.classList.contains("number")
      ? (a, b) => isNaN(a.order) - isNaN(b.order) || sign * (a.order - b.order) || 0
      : (a, b) => sign * words.compare(a.text, b.text);
    const sorted = document.createElement("tbody");
    rows.sort(compare).forEach(({ row }) => sorted.append(row));
    table.tBodies[0].replaceWith(sorted);
  }));
}
