// Going from place to place in the page. Each entry of the browser's history keeps the filters, the focus and the
// place on the screen, so that Back returns there, also from a participant's page.
const remembered = {}; // by name, each part's {get, set} of its state
const routes = {}; // by the word in #word=value, what shows that value and returns the element to go to
const REMEMBER_MS = 150;

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  if (text !== undefined) element.textContent = text;
  return element;
}

// The key finds the link again once its table has been drawn anew.
function addLink(parent, text, href, key) {
  const link = Object.assign(add(parent, "a", text), { href });
  if (key) link.dataset.key = key;
  return link;
}

const pageOf = (participant) => `./${encodeURIComponent(participant)}.html`;
const routeTo = (word, value) => `#${word}=${encodeURIComponent(value)}`;
const byKey = (key) => (key ? document.getElementById(key) ?? document.querySelector(`[data-key="${CSS.escape(key)}"]`) : null);

function remember(element = document.activeElement) {
  const top = (own) => own.getBoundingClientRect().top;
  const focus = element?.dataset.key;
  const isInView = focus && top(element) >= 0 && top(element) < innerHeight;
  const anchor = isInView ? element : [...document.querySelectorAll("header, h2[id], .case")].findLast((own) => own.offsetParent && top(own) < innerHeight / 2);
  const parts = Object.fromEntries(Object.entries(remembered).map(([name, part]) => [name, part.get()]));
  history.replaceState({ parts, focus, anchor: anchor && (anchor.dataset.key ?? anchor.id), top: anchor && top(anchor) }, "");
}

function restore({ parts, focus, anchor, top }) {
  for (const [name, state] of Object.entries(parts)) remembered[name]?.set(state);
  const element = byKey(anchor);
  const card = element?.parentNode.closest(".case");
  if (card) card.open = true;
  element?.scrollIntoView();
  showViewersNearby();
  if (element) scrollBy(0, element.getBoundingClientRect().top - top);
  byKey(focus)?.focus({ preventScroll: true });
}

function follow(hash) {
  const [word, value] = hash.slice(1).split("=");
  const target = Object.hasOwn(routes, word) && value ? routes[word](decodeURIComponent(value)) : document.getElementById(word);
  if (!target) return;
  if (target.matches("details")) target.open = true;
  target.scrollIntoView();
  showViewersNearby();
  target.scrollIntoView();
  const focus = target.querySelector("summary, input") ?? Object.assign(target, { tabIndex: -1 });
  focus.focus({ preventScroll: true });
}

function go(hash, from) {
  remember(from);
  history.pushState(null, "", hash);
  follow(hash);
  remember();
}

function startPlaces() {
  const arrive = () => (history.state ? restore(history.state) : follow(location.hash));
  let timer;
  history.scrollRestoration = "manual";
  addEventListener("popstate", () => (clearTimeout(timer), arrive()));
  addEventListener("load", arrive);
  for (const event of ["scroll", "input", "click"]) {
    addEventListener(event, () => (clearTimeout(timer), (timer = setTimeout(remember, REMEMBER_MS))));
  }
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a[href]");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
    if (!link.getAttribute("href").startsWith("#")) return remember(link);
    event.preventDefault();
    go(link.getAttribute("href"), link);
  });
}
