// Shared keypoints against edge lead for every compared pair. Pairs that keypoints decided alone lie in a band below.
const SYMBOLS = {
  different: ["#7d8791", (c, x, y, r) => (c.moveTo(x - r, y - r), c.lineTo(x + r, y + r), c.moveTo(x + r, y - r), c.lineTo(x - r, y + r))],
  undetermined: ["#c98a00", (c, x, y, r) => (c.moveTo(x - r, y), c.lineTo(x + r, y), c.moveTo(x, y - r), c.lineTo(x, y + r))],
  same: ["#00785a", (c, x, y, r) => c.arc(x, y, r, 0, 2 * Math.PI)],
  possibly_same: ["#b0508a", (c, x, y, r) => (c.moveTo(x - r, y), c.lineTo(x, y - r), c.lineTo(x + r, y), c.lineTo(x, y + r), c.closePath())],
  mirrored: ["#0072b2", (c, x, y, r) => (c.moveTo(x - r, y - r), c.lineTo(x + r, y - r), c.lineTo(x, y + r), c.closePath())],
  identical: ["#1c2329", (c, x, y, r) => c.rect(x - r, y - r, 2 * r, 2 * r)],
  finding: ["#c8401a", (c, x, y, r) => c.arc(x, y, 2 * r, 0, 2 * Math.PI)],
};
const REACH = 14; // pixels within which a click finds a point

function drawSymbol(context, name, x, y, radius = 3.5) {
  context.strokeStyle = SYMBOLS[name][0];
  context.lineWidth = 1.4;
  context.beginPath();
  SYMBOLS[name][1](context, x, y, radius);
  context.stroke();
}

function showPair(holder, [a, b, fraction, lead, code, caseId]) {
  const [verdict, words] = data.pairs.verdicts[code];
  holder.replaceChildren();
  const edges = lead === null ? "keypoints decided alone" : `the edge lead is ${lead.toFixed(2)}`;
  const line = add(holder, "p");
  add(line, "b", `${scans[a].scan} and ${scans[b].scan}. `);
  line.append(`${words}: they share ${Math.round(100 * fraction)}% of their keypoints, and ${edges}. `);
  if (caseId && document.getElementById(caseId)) addLink(line, "Go to its case", `#${caseId}`, "plot case");
  if (data.stored.pictures.length) {
    const role = ({ owner, participant_id }) => (owner === participant_id ? `Filed under ${owner}` : "Without an id");
    const panel = (n) => ({ role: role(scans[n]), scan: scans[n].scan, picture: data.stored.pictures[n] });
    const second = verdict === "mirrored" ? { ...panel(b), role: `${panel(b).role}, mirrored`, mirror: true } : panel(b);
    showViewer(add(holder, "div", "", "viewer"), [{ panels: [panel(a), second], frames: data.stored.frames }]);
  } else {
    for (const [id, name] of new Map([a, b].map((n) => [scans[n].participant_id, scans[n].owner]))) {
      if (reports.has(id)) addLink(add(holder, "p"), `Pictures of ${name}`, pageOf(id), `plot ${id}`);
    }
  }
}

function showPlot(holder) {
  const { rows, verdicts } = data.pairs;
  const [legend, canvas, chosen] = holder.children;
  const present = new Set(rows.map((row) => row[4]));
  for (const [name, words] of [...verdicts.filter((_, code) => present.has(code)), ["finding", "In a case"]]) {
    const entry = add(legend, "span");
    drawSymbol(Object.assign(add(entry, "canvas"), { width: 18, height: 18 }).getContext("2d"), name, 9, 9);
    entry.append(` ${words}`);
  }
  const leads = rows.map((row) => row[3]).filter((lead) => lead !== null);
  const [low, high] = [leads.reduce((a, b) => Math.min(a, b), -0.1) - 0.04, leads.reduce((a, b) => Math.max(a, b), 0.4) + 0.04];
  let points = [];
  let selected = -1;

  function draw() {
    if (!canvas.clientWidth) return;
    const [width, height, left, top] = [canvas.clientWidth, canvas.clientHeight, 52, 10];
    const bottom = height - 42;
    const floor = !leads.length ? top : leads.length < rows.length ? bottom - 50 : bottom;
    const xOf = (fraction) => left + 8 + Math.sqrt(fraction) * (width - left - 32);
    const yOf = (lead) => floor - ((lead - low) / (high - low)) * (floor - top);
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(context, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    const write = (text, x, y) => ((context.fillStyle = "#56616b"), context.fillText(text, x, y));
    const rule = (...box) => ((context.fillStyle = "#e9ecef"), context.fillRect(...box));
    for (const percent of [0, 1, 5, 10, 25, 50, 100]) {
      rule(xOf(percent / 100), top, 1, bottom - top);
      write(`${percent}%`, xOf(percent / 100), bottom + 12);
    }
    for (let tick = Math.ceil(low * 5); leads.length && tick < high * 5; tick++) {
      rule(left, yOf(tick / 5), width - left, 1);
      write((tick / 5).toFixed(1), left - 16, yOf(tick / 5));
    }
    write("Shared keypoints", (left + width) / 2, height - 9);
    if (floor < bottom) {
      rule(left, floor, width - left, 2);
      write("Keypoints alone: the height means nothing", width - 140, floor + 11);
    }
    context.save();
    context.rotate(-Math.PI / 2);
    if (leads.length) write("Edge lead", -(top + floor) / 2, 8);
    context.restore();
    points = rows.map((row, i) => [xOf(row[2]), row[3] === null ? floor + 24 + ((i * 0.618) % 1) * (bottom - floor - 30) : yOf(row[3])]);
    const drawn = new Set(); // of like points on one pixel, only the first
    points.forEach(([x, y], i) => {
      const key = (Math.round(x) * 4096 + Math.round(y)) * 8 + rows[i][4];
      if (!drawn.has(key)) drawSymbol(context, verdicts[rows[i][4]][0], x, y);
      drawn.add(key);
    });
    points.forEach(([x, y], i) => rows[i][5] && drawSymbol(context, "finding", x, y));
    if (selected >= 0) drawSymbol(context, "identical", ...points[selected], 10);
  }

  function select(i) {
    selected = i;
    draw();
    showPair(chosen, rows[i]);
  }

  remembered.plot = { get: () => selected, set: (i) => rows[i] && i !== selected && select(i) };

  canvas.onclick = ({ offsetX, offsetY }) => {
    const away = points.map(([x, y], i) => Math.hypot(x - offsetX, y - offsetY) - (rows[i][5] ? 2 : 0));
    const nearest = away.reduce((best, distance, i) => (distance < away[best] ? i : best), 0);
    if (away[nearest] < REACH) select(nearest), chosen.scrollIntoView({ block: "nearest" });
  };
  canvas.onkeydown = ({ key }) => {
    const step = { ArrowRight: 1, ArrowLeft: -1 }[key];
    if (!step || !rows.length) return;
    const order = [...rows.keys()].sort((a, b) => rows[a][2] - rows[b][2]);
    select(order.at(selected < 0 ? Math.min(step, 0) : (order.indexOf(selected) + step) % order.length));
  };
  new ResizeObserver(draw).observe(canvas);
}

showPlot(document.getElementById("plot"));
