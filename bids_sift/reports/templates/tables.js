// Sortable, filterable tables that put one page of rows in the document. Cells are only ever set as text.
const PAGE = 100;
const MOST_PRINTED = 2000; // rows of a table, or participants of the grid
const collator = new Intl.Collator("en", { numeric: true });
const forPrint = []; // each is called with true before the page is printed, and with false after

function compare(a, b) {
  if (a === null || b === null) return (a === null) - (b === null);
  return typeof a === "number" ? a - b : collator.compare(a, b);
}

const plainText = (text) => text.normalize().toLowerCase();
const classOf = (column) => (column === "case" ? "in-cases" : column); // a "case" is a card
const wordsOf = (text) => plainText(text).split(/\s+/).filter(Boolean);

// A button that is disabled drops the focus, so that goes to its partner.
function enablePaging(back, next, hasEarlier, hasLater) {
  const focused = document.activeElement;
  [back.disabled, next.disabled] = [!hasEarlier, !hasLater];
  if ((focused === back || focused === next) && focused.disabled) (focused === back ? next : back).focus();
}

// `matcher` turns the filter's text into a test of a row, and `fill` may draw a cell in its own way.
function showTable(holder, { columns, rows, matcher, fill }) {
  const controls = add(holder, "div", "", "controls");
  const filter = Object.assign(add(controls, "input"), { type: "search", placeholder: "Filter", ariaLabel: "Filter" });
  const [back, next, status] = [add(controls, "button", "Previous"), add(controls, "button", "Next"), add(controls, "span")];
  const table = add(holder, "table");
  const head = add(add(table, "thead"), "tr");
  const body = add(table, "tbody");
  let [first, order, sorted] = [0, null, rows];
  matcher ??= (text) => (row) => wordsOf(text).every((word) => plainText(row.join(" ")).includes(word));

  function draw(from, count = PAGE) {
    const shown = filter.value.trim() ? sorted.filter(matcher(filter.value)) : sorted;
    body.replaceChildren();
    for (const row of shown.slice(from, from + count)) {
      const line = add(body, "tr");
      columns.forEach((name, column) => {
        const cell = add(line, "td", undefined, classOf(name));
        if (!fill?.(cell, name, row)) cell.textContent = row[column] ?? "n/a";
      });
    }
    enablePaging(back, next, from > 0, from + count < shown.length);
    status.textContent = `${Math.min(from + 1, shown.length)} to ${Math.min(from + count, shown.length)} of ${shown.length}`;
  }

  function sort(wanted) {
    const [column, sign] = (order = wanted) ?? [];
    [...head.children].forEach((cell, i) => (cell.ariaSort = i !== column ? null : sign > 0 ? "ascending" : "descending"));
    const inOrder = (a, b) => (a === null || b === null ? 1 : sign) * compare(a, b); // what is missing comes last
    sorted = order ? [...rows].sort((a, b) => inOrder(a[column], b[column])) : rows;
  }

  const turnTo = (from) => draw((first = from));
  columns.forEach((name, column) => {
    add(add(head, "th", undefined, classOf(name)), "button", name.replaceAll("_", " ")).onclick = () => {
      sort([column, order?.[0] === column ? -order[1] : 1]);
      turnTo(0);
    };
  });
  filter.oninput = () => turnTo(0);
  back.onclick = () => turnTo(first - PAGE);
  next.onclick = () => turnTo(first + PAGE);
  forPrint.push((printing) => (printing ? draw(0, MOST_PRINTED) : draw(first)));
  remembered[holder.dataset.table] = {
    get: () => [filter.value, order, first],
    set: ([text, wanted, from]) => ((filter.value = text), sort(wanted), turnTo(from)),
  };
  draw(0);
}

for (const [name, table] of Object.entries(data.tables)) {
  const holder = document.querySelector(`[data-table=${name}]`);
  if (holder) showTable(holder, table);
}
