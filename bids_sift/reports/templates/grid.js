// Participants by sessions and contrasts, one page at a time, those with cases and doubts first.
const scans = data.scans.map(([name, participant, session, contrast, status, caseId]) => ({ name, participant, session, contrast, status, caseId }));
const MOST_SESSION_LABELS = 12; // with more, as when labels are dates, the columns are each participant's visits in order
const GRID_ROWS = 7;

function showGrid(holder) {
  const filter = holder.querySelector("input");
  const [back, next] = holder.querySelectorAll(".controls button");
  const [counter, grids] = [holder.querySelector(".controls span"), holder.querySelector(".grids")];
  const buttons = [...document.querySelectorAll("[data-status]")];
  const urgency = (scan) => (scan.status === "contradicted" ? 3 : scan.caseId ? 2 : scan.status === "unconfirmed" ? 1 : 0);
  const byId = new Map();
  for (const scan of scans) {
    if (!byId.has(scan.participant)) byId.set(scan.participant, { id: scan.participant, scans: [], urgency: 0 });
    const person = byId.get(scan.participant);
    person.scans.push(scan);
    person.urgency = Math.max(person.urgency, urgency(scan));
  }
  const people = [...byId.values()].sort((a, b) => b.urgency - a.urgency);
  const labelled = new Set(scans.map((scan) => scan.session)).size <= MOST_SESSION_LABELS;
  const starts = [0]; // of the pages up to the one shown
  let end = 0;

  function visitOf(scan, person) {
    if (labelled) return scan.session === null ? "" : `ses-${scan.session}`;
    person.sessions ??= [...new Set(person.scans.map((own) => own.session))].sort(compare);
    return `visit ${person.sessions.indexOf(scan.session) + 1}`;
  }

  function addMarks(cell, own) {
    for (const status of new Set(own.map((scan) => scan.status))) {
      const alike = own.filter((scan) => scan.status === status);
      const caseId = alike.find((scan) => scan.caseId)?.caseId;
      const mark = add(cell, "button", alike.length > 1 ? alike.length : "", `mark ${status.replace(" ", "-")}${caseId ? " in-case" : ""}`);
      mark.title = mark.ariaLabel = `${alike.slice(0, 10).map((scan) => scan.name).join(", ")}: ${status}`;
      mark.onclick = () => (caseId && goToCase(caseId)) || goToRows(alike[0].participant);
    }
  }

  function addTable(some) {
    const columns = new Map();
    for (const person of some) {
      for (const scan of person.scans) {
        const visit = visitOf(scan, person);
        columns.set(visit, (columns.get(visit) ?? new Set()).add(scan.contrast));
      }
    }
    const table = add(grids, "table");
    const head = add(table, "thead");
    const [top, second] = [add(head, "tr"), add(head, "tr")];
    add(top, "th").rowSpan = 2;
    const cells = [...columns.keys()].sort(compare).flatMap((visit) => {
      const contrasts = [...columns.get(visit)].sort((a, b) => (b === "T1w") - (a === "T1w") || compare(a, b));
      add(top, "th", visit).colSpan = contrasts.length;
      return contrasts.map((contrast) => (add(second, "th", contrast), [visit, contrast]));
    });
    const body = add(table, "tbody");
    for (const person of some) {
      const line = add(body, "tr");
      add(line, "th", person.id).scope = "row";
      for (const [visit, contrast] of cells) {
        addMarks(add(line, "td"), person.scans.filter((scan) => scan.contrast === contrast && visitOf(scan, person) === visit));
      }
    }
    return table;
  }

  // A page is as many tables as fit side by side.
  function draw() {
    const text = filter.value.trim().toLowerCase();
    const status = buttons.find((button) => button.ariaPressed === "true")?.dataset.status;
    const wanted = (scan) => (!status || scan.status === status) && scan.name.toLowerCase().includes(text);
    const shown = people.filter((person) => person.scans.some(wanted));
    const first = starts.at(-1);
    grids.replaceChildren();
    for (end = first; end < shown.length; end = Math.min(end + GRID_ROWS, shown.length)) {
      const table = addTable(shown.slice(end, end + GRID_ROWS));
      if (end > first && grids.scrollWidth > grids.clientWidth) {
        table.remove();
        break;
      }
    }
    back.disabled = first === 0;
    next.disabled = end >= shown.length;
    counter.textContent = `Participants ${Math.min(first + 1, shown.length)} to ${end} of ${shown.length}`;
  }

  const restart = () => ((starts.length = 1), draw());
  filter.oninput = restart;
  back.onclick = () => (starts.pop(), draw());
  next.onclick = () => (starts.push(end), draw());
  for (const button of buttons) {
    button.onclick = () => {
      for (const other of buttons) other.ariaPressed = other === button && button.ariaPressed !== "true";
      restart();
    };
  }
  draw();
}

function goToRows(text) {
  const filter = document.querySelector("[data-table=scans] input");
  filter.value = text;
  filter.oninput();
  document.getElementById("scans").scrollIntoView();
}

showGrid(document.getElementById("grid"));
