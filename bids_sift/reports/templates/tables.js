// Sortable, filterable tables that put one page of rows in the document. Cells are only ever set as text.
const PAGE = 100;
const collator = new Intl.Collator("en", { numeric: true });

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  if (text !== undefined) element.textContent = text;
  return element;
}

function compare(a, b) {
  if (a === null || b === null) return (a === null) - (b === null);
  return typeof a === "number" ? a - b : collator.compare(a, b);
}

function showTable(holder, { columns, rows, reports = [] }) {
  const linked = new Set(reports);
  const controls = add(holder, "div", "", "controls");
  const filter = Object.assign(add(controls, "input"), { type: "search", placeholder: "Filter", ariaLabel: "Filter" });
  const [back, next, status] = [add(controls, "button", "Previous"), add(controls, "button", "Next"), add(controls, "span")];
  const table = add(holder, "table");
  const head = add(add(table, "thead"), "tr");
  const body = add(table, "tbody");
  let first = 0;

  function draw(from) {
    const wanted = filter.value.toLowerCase();
    const shown = !wanted ? rows : rows.filter((row) => row.join(" ").toLowerCase().includes(wanted));
    first = from;
    body.replaceChildren();
    for (const row of shown.slice(first, first + PAGE)) {
      const line = add(body, "tr");
      row.forEach((value, column) => {
        const cell = add(line, "td");
        if (columns[column] === "participant_id" && linked.has(value)) {
          add(cell, "a", value).href = `./${encodeURIComponent(value)}.html`;
        } else {
          cell.textContent = value ?? "n/a";
        }
      });
    }
    back.disabled = first === 0;
    next.disabled = first + PAGE >= shown.length;
    status.textContent = `${Math.min(first + 1, shown.length)} to ${Math.min(first + PAGE, shown.length)} of ${shown.length}`;
  }

  columns.forEach((name, column) => {
    const cell = add(head, "th");
    add(cell, "button", name.replaceAll("_", " ")).onclick = () => {
      const sign = cell.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.children) other.ariaSort = null;
      cell.ariaSort = sign > 0 ? "ascending" : "descending";
      rows.sort((a, b) => sign * compare(a[column], b[column]));
      draw(0);
    };
  });
  filter.oninput = () => draw(0);
  back.onclick = () => draw(first - PAGE);
  next.onclick = () => draw(first + PAGE);
  draw(0);
}

for (const holder of document.querySelectorAll("[data-table]")) showTable(holder, data.tables[holder.dataset.table]);
