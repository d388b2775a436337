"use strict";
// Sorts and filters the tables of `sortable` in page.html. It moves and hides rows, and never writes markup.
const collator = new Intl.Collator(undefined, { numeric: true });
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...box.querySelectorAll("th")];
  const numeric = headings.map((heading) => heading.style.textAlign === "right");
  const texts = rows.map((row) =>
    folded([...row.cells].filter((_, column) => !numeric[column]).map((cell) => cell.textContent).join("\n")),
  );
  const search = box.querySelector("input");

  const filter = () => {
    const words = folded(search.value).split(/\s+/);
    rows.forEach((row, index) => (row.hidden = !words.every((word) => texts[index].includes(word))));
    const shown = rows.filter((row) => !row.hidden).length;
    box.querySelector("[role=status]").textContent = `${shown} of ${rows.length}`;
  };

  // Numbers start from the largest and text from A. Empty cells come last either way.
  const sort = (column) => {
    const before = headings[column].getAttribute("aria-sort");
    const ascending = before ? before === "descending" : !numeric[column];
    const compare = numeric[column] ? (a, b) => a - b : collator.compare;
    const keyed = rows.map((row) => {
      const text = row.cells[column].textContent;
      return { row, empty: text === "", key: numeric[column] && text ? Number(text) : text };
    });
    keyed.sort((a, b) => a.empty - b.empty || (ascending ? 1 : -1) * compare(a.key, b.key));
    body.replaceChildren();
    for (const { row } of keyed) body.append(row);
    for (const heading of headings) heading.removeAttribute("aria-sort");
    headings[column].setAttribute("aria-sort", ascending ? "ascending" : "descending");
  };

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sort(column));
    heading.append(button);
  });
  search.addEventListener("input", filter);
  search.closest("p").hidden = false;
  filter();
}
