// Saving a table or a plot. A file is made from what the page shows, so it holds nothing that the page hides.

const LINE = 17;  // in pixels

// `textOf` is given the name, and makes the file's contents.
function addDownload(parent, suffix, name, textOf) {
  const button = add(parent, "button", { class: "download", "aria-label": `Download ${name} as ${suffix}` }, suffix.toUpperCase());
  button.addEventListener("click", () => {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([textOf(name)]));
    link.download = `${name.replace(/[^A-Za-z0-9]+/g, "-").slice(0, 80).replace(/^-|-$/g, "") || "plot"}.${suffix}`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  });
}

// As in the run's own tables, an apostrophe keeps a spreadsheet from taking text for a formula.
function tsvCell(cell) {
  const text = cell.textContent.replace(/\s+/g, " ").trim();
  if (cell.matches("td.number")) return text.replaceAll(",", "") || "NA";
  const safe = (/^[=+@-]/.test(text) ? `'${text}` : text) || "NA";
  return safe.includes('"') ? `"${safe.replaceAll('"', '""')}"` : safe;
}

// The rows that pass the search, in their present order, with all their columns.
function asTsv(table) {
  return [...table.rows].filter(row => !row.hidden).map(row => [...row.cells].map(tsvCell).join("\t") + "\n").join("");
}

function wrapped(text, length) {
  return text.match(new RegExp(`\\S.{0,${length - 1}}(?=\\s|$)|\\S{${length}}`, "gu")) ?? [];
}

// The plot, below its caption.
function asSvg({ svg, width, height }, title, note) {
  const lines = [title, note].flatMap(text => wrapped(text, Math.floor(width / CHARACTER))), top = LINE * lines.length + 6;
  const file = add(document.createElement("div"), "svg", { width, height: height + top, "font-family": "sans-serif", "font-size": 12 });
  add(file, "rect", { width: "100%", height: "100%", fill: "#fff" });
  lines.forEach((line, k) => add(file, "text", { x: 2, y: LINE * (k + 1) - 3 }, line));
  file.appendChild(svg.cloneNode(true)).setAttribute("y", top);
  return new XMLSerializer().serializeToString(file).replace(/[\0-\x1f]/g, " ");  // XML forbids control characters
}
