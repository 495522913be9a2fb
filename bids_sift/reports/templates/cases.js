// The cards: their viewers are made as they come into view, and each links to its participants and prints by itself.
const cards = [...document.querySelectorAll(".case")];
const undrawn = new Set(document.querySelectorAll(".case .viewer"));
const NEARBY = 400; // pixels
const MOST_LINKED = 8; // participants of a card
const MOST_WITH_EDGES = 60; // cards that are drawn only to be printed

function drawViewer(holder, withEdges = true) {
  if (undrawn.delete(holder)) showViewer(holder, data.views[holder.parentNode.id], 0, withEdges);
}

// Before the page is scrolled to a place, so that nothing above it changes its height afterwards.
function showViewersNearby() {
  for (const holder of undrawn) {
    const { top, bottom } = holder.parentNode.getBoundingClientRect();
    if (holder.parentNode.open && bottom > -NEARBY && top < innerHeight + NEARBY) drawViewer(holder);
  }
}

function addCardLinks(card, own) {
  const line = add(card, "p", "", "links");
  const people = [...new Map(own.map((scan) => [scan.participant_id, scan.owner]))].filter(([id]) => reports.has(id));
  for (const [id, name] of people.slice(0, MOST_LINKED)) addLink(line, name, pageOf(id), `${card.id} ${id}`).title = `How the scans of ${name} were processed`;
  if (data.hasIds) addLink(line, "In the grid", routeTo("grid", card.id), `${card.id} grid`);
  addLink(line, "In the table of scans", routeTo("rows", card.id), `${card.id} rows`);
  add(line, "button", "Print this card").onclick = () => {
    card.classList.add("only");
    print();
  };
  card.querySelector(".decide").before(line);
  card.querySelector("summary").dataset.key = `${card.id} summary`;
}

// A printed card shows its pictures, its findings and the plan that was chosen, whatever is folded on the screen.
let unfolded = [];
function prepareCards(printing) {
  for (const details of unfolded) details.open = false;
  const chosen = cards.filter((card) => card.matches(".only"));
  const printed = !printing ? [] : chosen.length ? chosen : cards;
  unfolded = printed.flatMap((card) => [card, ...card.querySelectorAll(".findings")]).filter((details) => !details.open);
  for (const details of unfolded) details.open = true;
  printed.forEach((card, place) => card.querySelectorAll(".viewer").forEach((holder) => drawViewer(holder, place < MOST_WITH_EDGES)));
  if (!printing) for (const card of chosen) card.classList.remove("only");
}

const scansOfCase = new Map(cards.map((card) => [card.id, []]));
for (const scan of scans) for (const id of scan.cases) scansOfCase.get(id)?.push(scan);
for (const card of cards) addCardLinks(card, scansOfCase.get(card.id));
const nearby = new IntersectionObserver((entries) => entries.forEach((entry) => entry.isIntersecting && drawViewer(entry.target)), { rootMargin: `${NEARBY}px` });
for (const holder of undrawn) nearby.observe(holder);
forPrint.push(prepareCards);
