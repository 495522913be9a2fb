// The cards: viewers are made as they come into view, and decisions are saved as a table for --reviewed.
const decisions = new Map(data.decisions.map(([id, ...rest]) => [id, rest]));
const saving = document.getElementById("saving");

function goToCase(id) {
  const card = document.getElementById(id);
  if (!card) return false;
  card.open = true;
  card.scrollIntoView();
  return true;
}

// As in the program's own tables, an apostrophe keeps a spreadsheet from running text as a formula.
function tsvCell(text) {
  const line = text.replace(/[\s\x00-\x1f\x7f\x85]+/g, " ").trim().replace(/^[=+@-]/, "'$&");
  return line.includes('"') ? `"${line.replaceAll('"', '""')}"` : line || "n/a";
}

function saveDecisions() {
  const rows = [["case", "decision", "note"], ...[...decisions].map(([id, rest]) => [id, ...rest])];
  const file = new Blob(rows.map((row) => `${row.map(tsvCell).join("\t")}\n`), { type: "text/tab-separated-values" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "reviewed.tsv" }).click();
  saving.classList.remove("unsaved");
}

const nearby = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      if (!isIntersecting) continue;
      nearby.unobserve(target);
      showViewer(target, data.views[target.parentNode.id]);
    }
  },
  { rootMargin: "400px" },
);

for (const card of document.querySelectorAll(".case")) {
  const [accept, note] = card.querySelectorAll(".decide input");
  const record = () => decisions.set(card.id, [accept.checked ? "accepted" : "open", note.value]);
  accept.onchange = note.oninput = () => {
    record();
    card.classList.toggle("accepted", accept.checked);
    saving.classList.add("unsaved");
  };
  record();
  for (const viewer of card.querySelectorAll(".viewer")) nearby.observe(viewer);
}
if (saving) {
  saving.querySelector("button").onclick = saveDecisions;
  onbeforeunload = (event) => void (saving.classList.contains("unsaved") && event.preventDefault());
}
