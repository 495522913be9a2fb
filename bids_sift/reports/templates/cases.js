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
  const rows = [["case", "decision", "note", "choice"]];
  for (const [id, [decision, note, choice = ""]] of decisions) rows.push([id, decision, note, choice]);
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
  const boxes = [...card.querySelectorAll(".decide input[type=checkbox]")];
  const note = card.querySelector(".decide input[type=text]");
  const ways = [...card.querySelectorAll(".way input")];
  const record = () => {
    const decision = boxes.find((box) => box.checked)?.value ?? "open";
    const choice = ways.find((way) => way.checked)?.value ?? "";
    decisions.set(card.id, [decision, note.value, decision === "repair" ? choice : ""]);
    for (const box of boxes) card.classList.toggle(box.value, box.checked);
    card.classList.toggle("unchosen", decision === "repair" && ways.length > 0 && !choice);
  };
  const changed = () => {
    record();
    saving.classList.add("unsaved");
  };
  const decide = (decision) => {
    for (const box of boxes) box.checked = box.value === decision;
    changed();
  };
  note.oninput = changed;
  for (const box of boxes) box.onchange = () => decide(box.checked ? box.value : "open");
  for (const way of ways) {
    way.onchange = () => {
      for (const other of ways) other.closest(".way").querySelector(".plan").open = other.checked;
      decide("repair");
    };
  }
  record();
  for (const viewer of card.querySelectorAll(".viewer")) nearby.observe(viewer);
}
if (saving) {
  saving.querySelector("button").onclick = saveDecisions;
  onbeforeunload = (event) => void (saving.classList.contains("unsaved") && event.preventDefault());
}
