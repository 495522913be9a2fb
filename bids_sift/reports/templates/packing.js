// Undoes `packed` of reports/pages.py: long tables come as columns of codes, and are used as rows.
function unpackedColumn({ values, width, codes }, count) {
  if (codes === undefined) return values;
  const [bytes, cells] = [atob(codes), new Array(count)];
  for (let row = 0; row < count; row++) {
    let code = 0;
    for (let byte = width - 1; byte >= 0; byte--) code = 256 * code + bytes.charCodeAt(row * width + byte);
    cells[row] = values[code];
  }
  return cells;
}

function unpacked(data) {
  if (data?.constructor !== Object) return data;
  if (!data.$columns) return Object.fromEntries(Object.entries(data).map(([key, value]) => [key, unpacked(value)]));
  const columns = data.$columns.map((column) => unpackedColumn(column, data.$rows));
  return columns[0].map((_, row) => columns.map((cells) => cells[row]));
}
