// Lets the long tables be searched, and sorted by a click on a column's heading.
document.querySelectorAll(".searchable").forEach((box) => {
  const body = box.querySelector("tbody");
  const headings = [...box.querySelectorAll("th")];
  const search = box.querySelector("input");
  const collator = new Intl.Collator("en", { numeric: true });
  const rows = [...body.rows];
  const cells = (row) => [...row.cells].map((cell) => cell.textContent);

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const found = rows.filter((row) => cells(row).some((text) => text.toLowerCase().includes(wanted)));
    body.replaceChildren(...found);
    box.querySelector("output").textContent = wanted ? `${found.length} of ${rows.length} rows` : "";
  }

  function sort(heading, column) {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const numeric = heading.classList.contains("number") || rows.every((row) => isFinite(row.cells[column].textContent));
    const key = (text) => (numeric ? parseFloat(text.replaceAll(",", "")) : text);
    const keys = new Map(rows.map((row) => [row, key(row.cells[column].textContent)]));
    // Cells without a number come last, whichever way the column runs.
    const byNumber = (a, b) => Number.isNaN(a) - Number.isNaN(b) || sign * (a - b) || 0;
    const order = numeric ? byNumber : (a, b) => sign * collator.compare(a, b);
    rows.sort((a, b) => order(keys.get(a), keys.get(b)));
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    show();
  }

  search.addEventListener("input", show);
  headings.forEach((heading, column) => heading.addEventListener("click", () => sort(heading, column)));
});
