// Sorts a table by the column whose heading is clicked. Empty cells go last either way.
for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => {
    const table = heading.closest("table"), sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (first, second) => {
      const a = first.cells[heading.cellIndex], b = second.cells[heading.cellIndex];
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      if ("value" in a.dataset) return sign * (a.dataset.value - b.dataset.value);
      return sign * a.textContent.localeCompare(b.textContent, undefined, { numeric: true });
    };
    for (const row of [...table.tBodies[0].rows].sort(compare)) table.tBodies[0].append(row);
  });
}
// A link to a pair opens its section.
addEventListener("hashchange", () => document.getElementById(location.hash.slice(1))?.setAttribute("open", ""));
