// Participants by sessions and contrasts, one page at a time, those with cases and doubts first.
const MOST_SESSION_LABELS = 12; // with more, as when labels are dates, the columns are each participant's visits in order
const GRID_ROWS = 7;

function showGrid(holder) {
  const filter = holder.querySelector("input");
  const [back, next] = holder.querySelectorAll(".controls button");
  const [counter, grids] = [holder.querySelector(".controls span"), holder.querySelector(".grids")];
  const buttons = [...document.querySelectorAll("[data-status]")];
  const urgency = (scan) => (scan.identity === "contradicted" ? 3 : scan.cases.length ? 2 : scan.identity === "unconfirmed" ? 1 : 0);
  const byId = new Map();
  for (const scan of scans) {
    if (!byId.has(scan.participant_id)) byId.set(scan.participant_id, { id: scan.participant_id, name: scan.owner ?? "other files", scans: [], urgency: 0 });
    const person = byId.get(scan.participant_id);
    person.scans.push(scan);
    person.urgency = Math.max(person.urgency, urgency(scan));
  }
  const people = [...byId.values()].sort((a, b) => b.urgency - a.urgency);
  const labelled = new Set(scans.map((scan) => scan.session)).size <= MOST_SESSION_LABELS;
  let starts = [0]; // of the pages up to the one shown
  let end = 0;

  function visitOf(scan, person) {
    if (labelled) return scan.session === null ? "" : `ses-${scan.session}`;
    person.sessions ??= [...new Set(person.scans.map((own) => own.session))].sort(compare);
    return `visit ${person.sessions.indexOf(scan.session) + 1}`;
  }

  function addMarks(cell, own) {
    for (const status of new Set(own.map((scan) => scan.identity))) {
      const alike = own.filter((scan) => scan.identity === status);
      const ids = alike.flatMap((scan) => scan.cases);
      const caseId = ids.find((id) => document.getElementById(id));
      const mark = add(cell, "button", alike.length > 1 ? alike.length : "", `mark ${status.replace(" ", "-")}${ids.length ? " in-case" : ""}`);
      mark.title = mark.ariaLabel = `${alike.slice(0, 10).map((scan) => scan.scan).join(", ")}: ${status}`;
      mark.dataset.key = `grid ${alike[0].file} ${alike[0].scan}`;
      mark.onclick = () => go(caseId ? `#${caseId}` : routeTo("rows", alike[0].owner ?? status), mark);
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
      const title = Object.assign(add(line, "th"), { scope: "row" });
      reports.has(person.id) ? addLink(title, person.name, pageOf(person.id), `grid ${person.id}`) : title.append(person.name);
      for (const [visit, contrast] of cells) {
        addMarks(add(line, "td"), person.scans.filter((scan) => scan.contrast === contrast && visitOf(scan, person) === visit));
      }
    }
    return table;
  }

  const chosenStatus = () => buttons.find((button) => button.ariaPressed === "true")?.dataset.status;
  const choose = (status) => buttons.forEach((button) => (button.ariaPressed = button.dataset.status === status));

  // A page is as many tables as fit side by side. In print they follow one another.
  function draw(printing = false) {
    const [status, matches] = [chosenStatus(), filter.value.trim() && scanMatcher(filter.value)];
    const shown = people.filter((person) => person.scans.some((scan) => (!status || scan.identity === status) && (!matches || matches(scan))));
    const first = printing ? 0 : starts.at(-1);
    grids.replaceChildren();
    for (end = first; end < Math.min(shown.length, first + MOST_PRINTED); end = Math.min(end + GRID_ROWS, shown.length)) {
      const table = addTable(shown.slice(end, end + GRID_ROWS));
      if (!printing && end > first && grids.scrollWidth > grids.clientWidth) {
        table.remove();
        break;
      }
    }
    enablePaging(back, next, first > 0, end < shown.length);
    counter.textContent = `Participants ${Math.min(first + 1, shown.length)} to ${end} of ${shown.length}`;
  }

  const restart = () => ((starts = [0]), draw());
  filter.oninput = restart;
  back.onclick = () => (starts.pop(), draw());
  next.onclick = () => (starts.push(end), draw());
  for (const button of buttons) button.onclick = () => (choose(chosenStatus() === button.dataset.status ? null : button.dataset.status), restart());
  forPrint.push(draw);
  remembered.grid = {
    get: () => [filter.value, chosenStatus(), starts],
    set: ([text, status, pages]) => ((filter.value = text), choose(status), (starts = [...pages]), draw()),
  };
  routes.grid = (text) => (remembered.grid.set([text, null, [0]]), holder);
  draw();
}

if (data.hasIds) showGrid(document.getElementById("grid"));
routes.participant = (id) => (routes.grid ?? routes.rows)(scans.find((scan) => scan.participant_id === id)?.owner ?? id);
