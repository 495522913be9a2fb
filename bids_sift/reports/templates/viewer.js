// A scan beside others on the same slices. Its edges, or the scan itself up to a slider, can be laid over them.
const FRAME = { height: 520, width: Math.round(520 * data.aspect) };
const EDGE_COLOUR = [255, 90, 0];
const EDGE_SHARE = 0.42;
const RIM = 14; // pixels
const BLINK_MS = 550;

// All are loaded with the page, since printing cannot wait for one. A browser decodes a picture only to draw it.
const pictures = data.pictures.map((src) => Object.assign(new Image(), { src }));

function drawFrame(context, image, slice, mirror) {
  const width = image.height * data.aspect;
  context.save();
  context.imageSmoothingQuality = "high";
  if (mirror) context.setTransform(-1, 0, 0, 1, FRAME.width, 0);
  context.drawImage(image, slice * width, 0, width, image.height, 0, 0, FRAME.width, FRAME.height);
  context.restore();
}

// A box filter along rows (step 1) or columns (step FRAME.width). The frames' borders are black, so wrapping is harmless.
function smoothed(values, step, radius) {
  const sums = new Float32Array(values.length);
  for (let i = radius * step; i < values.length - radius * step; i++) {
    for (let k = -radius; k <= radius; k++) sums[i] += values[i + k * step];
  }
  return sums;
}

// Canny's ridges of the gradient, of which the stronger part is kept. The rim of the mask is no anatomy, and is left out.
function edgesOf(image, slice) {
  const { width, height } = FRAME;
  const canvas = Object.assign(document.createElement("canvas"), FRAME);
  const context = canvas.getContext("2d", { willReadFrequently: true });
  drawFrame(context, image, slice, false);
  const pixels = context.getImageData(0, 0, width, height).data;
  let grey = new Float32Array(width * height).map((_, i) => pixels[4 * i]);
  const outside = smoothed(smoothed(grey.map((value) => (value < 14 ? 1 : 0)), 1, RIM), width, RIM);
  for (const step of [1, width, 1, width]) grey = smoothed(grey, step, 2);
  const slope = (i, step) => grey[i + step] - grey[i - step];
  const steep = new Float32Array(grey.length);
  for (let i = width; i < grey.length - width; i++) steep[i] = Math.sqrt(slope(i, 1) ** 2 + slope(i, width) ** 2);
  const ridges = [];
  for (let i = 2 * width; i < grey.length - 2 * width; i++) {
    if (!steep[i] || outside[i] > 4 * RIM) continue;
    const next = Math.round(slope(i, 1) / steep[i]) + width * Math.round(slope(i, width) / steep[i]);
    if (steep[i] >= steep[i + next] && steep[i] > steep[i - next]) ridges.push(i);
  }
  ridges.sort((a, b) => steep[b] - steep[a]);
  const lines = context.createImageData(width, height);
  for (const i of ridges.slice(0, ridges.length * EDGE_SHARE)) {
    for (const pixel of [i + 1, i + width]) lines.data.set([...EDGE_COLOUR, Math.max(130, lines.data[4 * pixel + 3])], 4 * pixel);
    lines.data.set([...EDGE_COLOUR, 255], 4 * i);
  }
  context.putImageData(lines, 0, 0);
  return canvas;
}

function addInput(controls, label, name, properties) {
  const holder = add(controls, "label");
  const input = Object.assign(add(holder, "input"), { name, ...properties });
  holder[properties.type === "range" ? "prepend" : "append"](` ${label} `);
  return input;
}

function addPanel(row, panel, image) {
  const figure = add(row, "figure");
  const caption = add(figure, "figcaption");
  add(caption, "b", panel.role);
  caption.append(panel.scan);
  const canvas = image && Object.assign(add(figure, "canvas"), FRAME, { role: "img", ariaLabel: `A slice of ${panel.scan}` });
  if (!image) add(figure, "p", "The picture of this scan is not in the output folder.", "quiet");
  const below = add(figure, "div");
  if (panel.verdict) {
    const line = add(below, "p");
    add(line, "span", panel.verdict, `tag ${panel.tone}`);
    line.append(` ${panel.grounds}`);
  }
  for (const { title, facts } of panel.records ?? []) {
    const line = add(below, "p", "", "quiet facts");
    add(line, "b", `${title} \u2013 `);
    facts.forEach(([name, value, differs], i) => {
      if (i) line.append(" \u00b7 ");
      add(line, differs ? "mark" : "span", `${name}: ${value}${differs ? " (differs)" : ""}`);
    });
  }
  return canvas?.getContext("2d");
}

function showViewer(holder, views, chosen = 0, withEdges = true) {
  const { panels, frames, registered } = views[chosen];
  if (document.readyState !== "complete") return addEventListener("load", () => showViewer(holder, views, chosen, withEdges));
  const images = panels.map((panel) => (pictures[panel.picture]?.naturalWidth ? pictures[panel.picture] : null));
  holder.replaceChildren();
  const controls = add(holder, "div", "", "controls");
  if (views.length > 1) {
    const choice = add(add(controls, "label", "Show "), "select");
    for (const view of views) add(choice, "option", view.panels.map((panel) => panel.scan).slice(0, view.panels.length === 2 ? 2 : 1).join(" and "));
    choice.selectedIndex = chosen;
    choice.onchange = () => {
      showViewer(holder, views, choice.selectedIndex);
      holder.querySelector("select").focus();
    };
  }
  const slice = addInput(controls, "Slice", "slice", { type: "range", max: frames - 1, value: Math.round((frames - 1) * (registered ? 0.72 : 0.5)) });
  const wipe = addInput(controls, "Wipe", "wipe", { type: "range", value: 0 });
  const blink = addInput(controls, "Blink", "blink", { type: "checkbox" });
  const edges = addInput(controls, "Edges", "edges", { type: "checkbox", checked: withEdges });
  const compared = images[0] && images.slice(1).some(Boolean);
  for (const input of [wipe, blink, edges]) input.parentNode.hidden = !compared;
  const row = add(holder, "div", "", "panels");
  const contexts = panels.map((panel, i) => addPanel(row, panel, images[i]));
  const placed = registered ? "Registered to the first scan" : "Each is aligned to the atlas, not to the other";
  const hint = "Orange: the first scan's edges, which fit the same person only.";
  if (compared) add(holder, "p", `${withEdges ? hint : ""} ${placed}; a brain's left is on the left.`, "quiet");
  const outlines = [];
  let blinked = false;

  function draw() {
    const at = slice.valueAsNumber;
    const covered = FRAME.width * (blink.checked ? blinked : wipe.valueAsNumber / 100);
    contexts.forEach((context, i) => {
      if (!context) return;
      drawFrame(context, images[i], at, panels[i].mirror && !registered);
      if (i === 0 || !compared) return;
      if (covered) context.drawImage(contexts[0].canvas, 0, 0, covered, FRAME.height, 0, 0, covered, FRAME.height);
      if (edges.checked && !blink.checked) context.drawImage((outlines[at] ??= edgesOf(images[0], at)), 0, 0);
      context.fillStyle = "white";
      if (covered && covered < FRAME.width) context.fillRect(covered - 1, 0, 2, FRAME.height);
    });
  }

  let timer;
  blink.onchange = () => {
    clearInterval(timer);
    blinked = blink.checked;
    if (blinked) timer = setInterval(() => (blink.isConnected ? ((blinked = !blinked), draw()) : clearInterval(timer)), BLINK_MS);
    draw();
  };
  slice.oninput = edges.onchange = draw;
  wipe.oninput = () => ((blink.checked = false), blink.onchange());
  // Blinking or wiped, a printed panel would show the first scan under another's name.
  holder.showPlainly = () => (blink.checked || wipe.valueAsNumber) && ((wipe.value = 0), wipe.oninput());
  draw();
}

forPrint.push((printing) => printing && document.querySelectorAll(".viewer").forEach((holder) => holder.showPlainly?.()));
