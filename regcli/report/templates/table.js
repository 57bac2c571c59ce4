// Sorting and filtering of the table of results. Empty cells always sort last.

function startTable() {
  const body = document.querySelector("#rows tbody"), rows = [...body.rows];
  const words = new Intl.Collator(undefined, { numeric: true });

  for (const button of all("#rows th button")) {
    const header = button.parentElement;
    const compare = header.classList.contains("number") ? (a, b) => a - b : words.compare;
    button.addEventListener("click", () => {
      const sign = header.ariaSort === "ascending" ? -1 : 1;
      for (const other of all("#rows th")) other.removeAttribute("aria-sort");
      header.ariaSort = sign > 0 ? "ascending" : "descending";
      const keyed = rows.map(row => {
        const cell = row.cells[header.cellIndex];
        return [cell.dataset.key ?? cell.textContent.trim(), row];
      });
      keyed.sort(([a], [b]) => a && b ? sign * compare(a, b) : !a - !b);
      body.replaceChildren(...keyed.map(([, row]) => row));
    });
  }

  input("filter")?.addEventListener("input", ({ target }) => {
    const wanted = target.value.toLowerCase();
    for (const row of rows) {
      row.hidden = !all("td:not(.number)", row).some(cell => cell.textContent.toLowerCase().includes(wanted));
    }
  });
}

startTable();
