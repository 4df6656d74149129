// Making, sorting and filtering tables.

const collator = new Intl.Collator("en", { numeric: true });
const headersOf = table => [...table.tHead.rows[0].cells];

// A cell takes its column's class, and its heading for the narrow screen on which a row is not a line.
function markCells(table) {
  const headers = headersOf(table);
  for (const row of table.tBodies[0].rows) {
    [...row.cells].forEach((cell, column) => {
      cell.classList.add(...headers[column].classList);
      if (cell.textContent.trim()) cell.dataset.heading = headers[column].textContent;
    });
  }
}

function makeSortable(table) {
  const headers = headersOf(table), body = table.tBodies[0];
  headers.forEach((header, column) => header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headers.forEach(other => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    body.append(...[...body.rows].sort((first, second) => {
      const a = first.cells[column], b = second.cells[column];
      if (!a.textContent.trim() || !b.textContent.trim()) return !a.textContent.trim() - !b.textContent.trim();
      return sign * ("sort" in a.dataset ? a.dataset.sort - b.dataset.sort : collator.compare(a.textContent, b.textContent));
    }));
  }));
}

const searchOf = table => document.querySelector(`[data-table="${table.id}"]`);

function filterRows(table) {
  const rows = [...table.tBodies[0].rows], words = searchOf(table).value.toLowerCase().split(/\s+/);
  for (const row of rows) {
    const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
    const isOfOtherMask = row.dataset.mask && ![undefined, row.dataset.mask].includes(chosenMask());
    row.hidden = isOfOtherMask || !words.every(word => text.includes(word));
  }
  byId(`${table.id}-count`).textContent = `${rows.filter(row => !row.hidden).length} of ${rows.length} rows`;
}

// For the tables that page.html has.
function equip(table) {
  markCells(table);
  makeSortable(table);
  byId(`${table.id}-columns`)?.addEventListener("change", ({ target }) => table.classList.toggle("all", target.checked));
  searchOf(table).addEventListener("input", () => filterRows(table));
  addDownload(searchOf(table).parentNode, "tsv", table.id, () => asTsv(table));
}

// A row has a {text, sort} under each heading, and only numbers have a `sort`. An empty column is left out.
function fillTable(parent, title, rows) {
  const headings = Object.keys(rows[0] ?? {}).filter(heading => rows.some(row => row[heading].text));
  addDownload(add(parent, "h3", {}, title), "tsv", title, () => asTsv(table));
  const table = add(add(parent, "div", { class: "scroll" }), "table"), header = table.createTHead().insertRow(), body = table.createTBody();
  for (const heading of headings) add(add(header, "th", "sort" in rows[0][heading] ? { class: "number" } : {}), "button", {}, heading);
  for (const row of rows) {
    const line = body.insertRow();
    for (const { text, sort } of headings.map(heading => row[heading])) add(line, "td", sort === undefined ? {} : { "data-sort": sort }, text);
  }
  markCells(table);
  makeSortable(table);
}
