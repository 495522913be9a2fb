// Every image that was found, with its cases and its evidence: the rows of the last table, and what the grid shows.
const scans = data.scans.rows.map((row) => Object.fromEntries(data.scans.columns.map((name, i) => [name, row[i]])));
const reports = new Set(data.reports);
const TELLING = ["identical", "mirrored", "same", "possibly_same", "different", "undetermined"]; // the most first
const PHRASES = { identical: "One image with", mirrored: "Mirror image of", same: "One person with", possibly_same: "Possibly one person with", different: "Another person than", undetermined: "Undetermined against" };

for (const scan of scans) {
  scan.cases = scan.cases?.split(" ") ?? [];
  scan.owner ??= scan.participant_id; // what to call the participant, whose id may be made up
}

// Of the pairs under a scan's id the most telling, and of those with other ids the most telling that matches or is in a case.
function addEvidence() {
  const rank = data.pairs.verdicts.map(([verdict]) => TELLING.indexOf(verdict));
  const isBetter = (pair, best) => !best || rank[pair[4]] < rank[best[4]] || (pair[4] === best[4] && (pair[3] ?? pair[2]) > (best[3] ?? best[2]));
  const [own, foreign] = [new Map(), new Map()];
  for (const pair of data.pairs.rows) {
    const isOwn = scans[pair[0]].participant_id === scans[pair[1]].participant_id;
    if (!isOwn && !pair[5] && rank[pair[4]] > TELLING.indexOf("same")) continue;
    const best = isOwn ? own : foreign;
    for (const number of pair.slice(0, 2)) if (isBetter(pair, best.get(number))) best.set(number, pair);
  }
  scans.forEach((scan, number) => {
    const lines = [own.get(number), foreign.get(number)].filter(Boolean).map(([a, b, fraction, lead, code]) => {
      const measures = `${lead === null ? "" : `lead ${lead.toFixed(2)}, `}${Math.round(100 * fraction)}% shared`;
      return `${PHRASES[data.pairs.verdicts[code][0]]} ${scans[a === number ? b : a].scan} (${measures})`;
    });
    if (scan.identity === "confirmed" && !own.has(number)) lines.unshift("Its sketch matches another scan of its id");
    if (!lines.length && scan.identity !== "not checked") lines.push("No match was found");
    if (scan.notes) lines.push(`${scan.status === "ok" ? "Note" : scan.status[0].toUpperCase() + scan.status.slice(1)}: ${scan.notes}`);
    scan.evidence = lines.join("\n");
  });
}

// All words must be found. One that is a whole id or session finds just that, and a longer path finds its file.
const labels = new Set(scans.flatMap((scan) => [plainText(scan.participant_id ?? ""), plainText(`ses-${scan.session}`)]));
function scanMatcher(text) {
  const words = wordsOf(text);
  return (scan) => {
    scan.labels ??= [plainText(scan.participant_id ?? ""), plainText(`ses-${scan.session}`)];
    scan.text ??= plainText([scan.scan, scan.file, scan.owner, scan.identity, scan.status, ...scan.cases, scan.notes].join(" "));
    const isFound = (word) => (labels.has(word) ? scan.labels.includes(word) : scan.text.includes(word));
    return words.every((word) => isFound(word) || (scan.file && word.endsWith(`/${plainText(scan.file)}`)));
  };
}

function fillScanCell(cell, column, { scan }) {
  const key = `table ${scan.file} ${scan.scan} ${column}`;
  if (column === "case") {
    for (const id of scan.cases) document.getElementById(id) ? addLink(add(cell, "div"), id, `#${id}`, `${key} ${id}`) : add(cell, "div", id);
    return true;
  }
  const isLinked = column === (scan.owner === scan.participant_id ? "participant_id" : "scan") && reports.has(scan.participant_id);
  if (isLinked) addLink(cell, scan[column], pageOf(scan.participant_id), key);
  if (column !== "scan") return isLinked;
  if (!isLinked) cell.append(scan.scan);
  if (data.tables.people && scan.file && !scan.file.includes(scan.scan)) add(cell, "div", scan.file, "quiet"); // outside BIDS
  cell.title = scan.file ?? "";
  return true;
}

function showScans(holder) {
  addEvidence();
  const cellOf = (scan, name) => {
    if (name === "participant_id") return scan.owner === scan.participant_id ? scan.owner : null;
    return name === "case" ? scan.cases.join(" ") || null : scan[name];
  };
  const wanted = ["scan", "participant_id", "identity", "case", "evidence", "belongs_to", "anatomy", "n_keypoints"];
  const isTelling = (name) => name === "case" || scans.some((scan) => cellOf(scan, name) !== null);
  const columns = wanted.filter(isTelling);
  const rows = scans.map((scan) => Object.assign(columns.map((name) => cellOf(scan, name)), { scan }));
  rows.sort((a, b) => (a[0] < b[0] ? -1 : +(a[0] > b[0])));
  const matcher = (text) => {
    const matches = scanMatcher(text);
    return (row) => matches(row.scan);
  };
  showTable(holder, { columns, rows, matcher, fill: fillScanCell });
}

routes.rows = (text) => {
  remembered.scans.set([text, null, 0]);
  return document.getElementById("scans").parentNode;
};
routes.scan = (name) => {
  const scan = scans.find((own) => own.scan === name);
  return scan?.cases.map((id) => document.getElementById(id)).find(Boolean) ?? routes.rows(name);
};

showScans(document.querySelector("[data-table=scans]"));
