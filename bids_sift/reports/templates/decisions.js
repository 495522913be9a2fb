// What is ticked on the cards. The browser keeps it across a reload, and it is saved and loaded as a table for --reviewed.
const OPEN = ["open", "", ""]; // a decision, its note and its choice of way
const given = new Map(data.decisions.map(([id, decision, note, choice]) => [id, [decision, note, `${choice ?? ""}`]]));
const decisions = new Map(given);
const saving = document.getElementById("saving");
const STORAGE_KEY = `bids_sift decisions ${location.pathname}`;
let file = null; // the name and the text of the table that was last saved or loaded

// As in the program's own tables, an apostrophe keeps a spreadsheet from running text as a formula.
function tsvCell(text) {
  const line = text.replace(/[\s\x00-\x1f\x7f\x85]+/g, " ").trim().replace(/^[=+@-]/, "'$&");
  return line.includes('"') ? `"${line.replaceAll('"', '""')}"` : line || "n/a";
}

function asTable(some) {
  const ids = new Set([...cards.map((card) => card.id), ...[...some.keys()].sort()]);
  const rows = [...ids].map((id) => [id, ...(some.get(id) ?? OPEN)]);
  return [["case", "decision", "note", "choice"], ...rows].map((row) => `${row.map(tsvCell).join("\t")}\n`).join("");
}

// The table may have been through a spreadsheet, and have commas or semicolons.
function parsedTable(text) {
  const start = text.search(/^"?case(?:[ _]id)?"?[\t,;]|[\t,;]"?case(?:[ _]id)?"?(?:[\t,;]|$)/im);
  const body = text.slice(text.lastIndexOf("\n", start) + 1);
  const separator = body.match(/[\t,;]/)?.[0] ?? "\t";
  const cells = body.matchAll(new RegExp(`(?:"((?:[^"]|"")*)"|([^${separator}\r\n]*))(${separator}|\r?\n|\r|$)`, "g"));
  const rows = [[]];
  for (const [, quoted, bare, end] of cells) {
    rows.at(-1).push((quoted?.replaceAll('""', '"') ?? bare).trim().replace(/^(n\/a|NA)$/, ""));
    if (end !== separator) rows.push([]);
  }
  const header = rows.shift().map((name) => name.toLowerCase());
  const columns = [/^case([ _]id)?$/, /^decision$/, /^(notes?|comment)$/, /^choice$/].map((name) => header.findIndex((own) => name.test(own)));
  if (columns[0] < 0 || columns[1] < 0) throw new Error("it has no columns case and decision");
  return rows.map((row) => columns.map((column) => row[column] ?? "")).filter(([id]) => id).map(([id, word, note, choice]) => {
    const decision = word.toLowerCase().replace(/^accept$/, "accepted") || "open";
    if (!["open", "accepted", "repair"].includes(decision)) throw new Error(`the decision "${word}" is neither accepted, repair nor open`);
    return [id.toLowerCase(), [decision, note.replace(/^'(?=[=+@-])/, ""), decision === "repair" ? `${parseInt(choice) || ""}` : ""]];
  });
}

// Beside each decision is kept what the report then said. If a later run says otherwise, the run is right.
function keep() {
  const changed = [...decisions].filter(([id, own]) => `${own}` !== `${given.get(id) ?? OPEN}`);
  const kept = { file, cases: cards.map((card) => card.id).join(), rows: changed.map(([id, own]) => [id, own, `${given.get(id) ?? OPEN}`]) };
  try {
    changed.length ? localStorage.setItem(STORAGE_KEY, JSON.stringify(kept)) : localStorage.removeItem(STORAGE_KEY);
  } catch {} // the browser may forbid it, and then warns before the page is left
}

function isKept() {
  try {
    return localStorage.getItem(STORAGE_KEY) !== null;
  } catch {
    return false;
  }
}

function recall() {
  try {
    const kept = JSON.parse(localStorage.getItem(STORAGE_KEY));
    const isSameRun = kept.cases === cards.map((card) => card.id).join();
    for (const [id, own, then] of kept.rows) {
      if (then === `${given.get(id) ?? OPEN}` && (isSameRun || document.getElementById(id))) decisions.set(id, own);
    }
    if (isSameRun) file = kept.file;
  } catch {} // nothing was kept
}

const waysOf = (card) => [...card.querySelectorAll(".way input")];
const boxesOf = (card) => [...card.querySelectorAll(".decide input[type=checkbox]")];
const noteOf = (card) => card.querySelector(".decide input[type=text]");

function showDecision(card) {
  const [decision, note, choice] = decisions.get(card.id) ?? OPEN;
  for (const box of boxesOf(card)) box.checked = box.value === decision;
  for (const name of ["accepted", "repair"]) card.classList.toggle(name, name === decision);
  const ways = waysOf(card);
  for (const way of choice ? ways : []) way.closest(".way").querySelector(".plan").open = way.checked = way.value === choice;
  card.classList.toggle("unchosen", decision === "repair" && ways.length > 0 && !ways.some((way) => way.checked));
  if (noteOf(card).value !== note) noteOf(card).value = note;
  const record = card.querySelector(".record");
  const words = { open: "none yet", accepted: "accepted, with no repair", repair: choice ? `repair, in way ${choice}` : "repair" };
  record.replaceChildren();
  for (const [title, text] of [["Decision", words[decision]], ["Note", note || "none"]]) add(record, "p", ` ${text}`).prepend(Object.assign(document.createElement("b"), { textContent: `${title}:` }));
  add(record, "p", `Case ${card.id}, of ${data.title}.`, "quiet");
  add(record, "p", "Checked by, and on:", "signature");
}

const quoted = (name) => (/^[\w.+][\w.+-]*$/.test(name) ? name : `'${name.replace(/^-/, "./-").replaceAll("'", "'\\''")}'`);
const counted = (number) => `${number} case${number === 1 ? "" : "s"}`;

function advise(first = "") {
  const status = saving.querySelector("[role=status]");
  const [toRepair, accepted, unchosen] = ["repair", "accepted", "unchosen"].map((name) => cards.filter((card) => card.classList.contains(name)).length);
  const text = asTable(decisions);
  const isSaved = text === file?.text;
  saving.classList.toggle("unsaved", !isSaved && text !== asTable(given));
  status.replaceChildren(first);
  status.append(toRepair || accepted ? `${toRepair} to repair, ${accepted} accepted, ${cards.length - toRepair - accepted} open. ` : "No case is decided yet. ");
  if (unchosen) status.append(`Choose a way for ${counted(unchosen)}, or the repair is refused. `);
  if (!isSaved) return status.append(saving.matches(".unsaved") ? "Not saved yet." : "");
  if (toRepair && !unchosen) {
    status.append(`To repair, put ${file.name} ${data.command.includes("BIDS_DIR") ? "where you work" : "in the folder that holds the dataset and these outputs"}, and run there: `);
    add(status, "code", `${data.command} --reviewed ${quoted(file.name)} --apply`, "command");
  }
  if (accepted || !toRepair) {
    status.append(accepted ? "To close what you accepted, add to the next run: " : "To keep your notes, add to the next run: ");
    add(status, "code", `--reviewed ${quoted(file.name)}`);
  }
}

// Each table gets a name of its own. The browser would number a second reviewed.tsv, and the advice name the first.
function save() {
  const text = asTable(decisions);
  const time = new Date(Date.now() - new Date().getTimezoneOffset() * 60e3).toISOString().replace(/[-:]/g, "");
  const stem = `reviewed-${time.slice(0, 8)}-${time.slice(9, 15)}`;
  const name = file?.name.startsWith(stem) ? file.name.replace(".tsv", "x.tsv") : `${stem}.tsv`;
  if (text !== file?.text || !/^reviewed-\d{8}-/.test(file.name)) file = { name, text };
  const href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  Object.assign(document.createElement("a"), { href, download: file.name }).click();
  keep();
  advise();
}

function load(name, text) {
  try {
    const rows = new Map(parsedTable(text));
    for (const [id, own] of rows) decisions.set(id, own);
    cards.forEach(showDecision);
    file = { name, text: asTable(rows) };
    const others = [...rows.keys()].filter((id) => !document.getElementById(id)).length;
    keep();
    advise(`Loaded ${name}${others ? `, with ${counted(others)} that this page does not show` : ""}. `);
  } catch (error) {
    advise(`${name} was not loaded: ${error.message}. `);
  }
}

function watch(card) {
  const decide = (decision) => {
    const chosen = waysOf(card).find((way) => way.checked)?.value ?? (decisions.get(card.id) ?? OPEN)[2];
    decisions.set(card.id, [decision, noteOf(card).value, decision === "repair" ? chosen : ""]);
    showDecision(card);
    keep();
    advise();
  };
  noteOf(card).oninput = () => decide((decisions.get(card.id) ?? OPEN)[0]);
  for (const box of boxesOf(card)) box.onchange = () => decide(box.checked ? box.value : "open");
  for (const way of waysOf(card)) {
    way.onclick = () => decide("repair"); // also on the way that is selected already, which sends no change
    way.onkeyup = ({ key }) => key === " " && way.checked && decide("repair");
  }
  card.querySelector("summary").after(add(card, "div", "", "record"));
  showDecision(card);
}

if (saving) {
  const [saveButton, loadButton] = saving.querySelectorAll("button");
  const picker = saving.querySelector("input");
  recall();
  cards.forEach(watch);
  advise();
  saveButton.onclick = save;
  loadButton.onclick = () => picker.click();
  picker.onchange = () => {
    const [chosen, reader] = [picker.files[0], new FileReader()];
    reader.onload = () => (load(chosen.name, reader.result), (picker.value = ""));
    if (chosen) reader.readAsText(chosen);
  };
  onbeforeunload = (event) => void (saving.matches(".unsaved") && !isKept() && event.preventDefault());
}
