// Whatever comes from a job goes into the page through textContent or onto the canvas, never as markup.
"use strict";

const COLOURS = [[0, 0, 4], [29, 17, 71], [81, 18, 124], [131, 38, 129], [183, 55, 121],
  [231, 82, 99], [252, 137, 97], [254, 196, 136], [252, 253, 191]];
const NOT_YET = [217, 221, 228];
const UNITS = { x: "m", y: "m", z: "m", velocity: "m/s" };
const INK = "#1c2230";
const TRACKS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#555555"];
const WORKERS_SHOWN = 10;
const cards = new Map();

function colour(level) {
  if (level === 0) return NOT_YET;
  const position = ((level - 1) / 254) * (COLOURS.length - 1);
  const below = Math.min(Math.floor(position), COLOURS.length - 2);
  return COLOURS[below].map((value, i) => value + (COLOURS[below + 1][i] - value) * (position - below));
}

function ticks(first, last, most = 7) {
  const [low, high] = [Math.min(first, last), Math.max(first, last)];
  if (low === high) return [low];
  const decade = 10 ** Math.floor(Math.log10((high - low) / (most - 1)));
  const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= most);
  const found = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) found.push(Number((n * step).toPrecision(12)));
  return found;
}

function picture(map) {
  const [rows, columns] = map.shape;
  const pixels = new ImageData(columns, rows);
  [...atob(map.levels)].forEach((level, i) => pixels.data.set([...colour(level.charCodeAt(0)), 255], 4 * i));
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

function short(value) {
  const size = Math.abs(value);
  return size && (size < 0.01 || size >= 1e7) ? Number(value.toPrecision(3)).toExponential() : String(value);
}

// Clears a canvas and labels two axes round a box. Each axis is { first, last, title, place }.
function frame(canvas, [left, top, width, height], across, down, most) {
  const pen = canvas.getContext("2d");
  pen.reset();
  Object.assign(pen, { font: "24px system-ui, sans-serif", textBaseline: "middle", textAlign: "center", fillStyle: INK });
  for (const value of ticks(across.first, across.last, most).filter(across.keep ?? (() => true))) {
    pen.fillRect(across.place(value) - 1, top + height, 2, 8);
    pen.fillText(short(value), across.place(value), top + height + 28);
  }
  pen.fillText(across.title, left + width / 2, top + height + 66);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(down.title, -top - height / 2, 18);
  pen.restore();
  pen.textAlign = "right";
  for (const value of ticks(down.first, down.last, most)) {
    pen.fillRect(left - 8, down.place(value) - 1, 8, 2);
    pen.fillText(short(value), left - 14, down.place(value));
  }
  pen.textAlign = "left";
  return pen;
}

function drawScale(pen, map, left, top, height) {
  for (let level = 1; level <= 255; level++) {
    pen.fillStyle = `rgb(${colour(level).join()})`;
    pen.fillRect(left, top + (height * (255 - level)) / 255, 26, height / 255 + 1);
  }
  pen.fillStyle = INK;
  for (const value of ticks(0, map.top, 6)) {
    const at = top + height * (1 - (value / map.top || 0));
    pen.fillRect(left + 26, at - 1, 8, 2);
    pen.fillText(short(value), left + 40, at);
  }
  pen.fillText(map.name, left, top + height + 66);
}

function drawMap(canvas, map, targets, tiles) {
  const box = [130, 20, canvas.width - 310, canvas.height - 110];
  const [left, top, width, height] = box;
  const [x0, x1, z0, z1] = map.extent;
  // The extent runs between the middles of the outermost cells.
  const share = (value, first, last, cells) => (0.5 + ((value - first) / (last - first) || 0) * (cells - 1)) / cells;
  const across = (x) => left + width * share(x, x0, x1, map.shape[1]);
  const down = (z) => top + height * share(z, z0, z1, map.shape[0]);
  const pen = frame(canvas, box, { first: x0, last: x1, title: "x (m)", place: across },
    { first: z0, last: z1, title: "depth z (m)", place: down });
  pen.imageSmoothingEnabled = false;
  pen.drawImage(picture(map), ...box);
  drawScale(pen, map, left + width + 30, top, height);
  for (const [from, to, upper, lower, done] of tiles) {
    const tile = [left + width * from, top + height * upper, width * (to - from), height * (lower - upper)];
    Object.assign(pen, { strokeStyle: "#2f7de1", fillStyle: "#2f7de1", lineWidth: 3 });
    pen.setLineDash([10, 8]);
    pen.strokeRect(...tile);
    pen.fillRect(tile[0], tile[1] + tile[3] - 12, tile[2] * done, 12);
    if (tile[2] > 70) pen.fillText(`${Math.floor(100 * done)}%`, tile[0] + 8, tile[1] + tile[3] - 32);
  }
  pen.setLineDash([]);
  Object.assign(pen, { strokeStyle: "#35e0d0", fillStyle: "#35e0d0", lineWidth: 3 });
  targets.forEach((target, n) => {
    pen.beginPath();
    pen.arc(across(target.x), down(target.z), 24, 0, 2 * Math.PI);
    pen.stroke();
    pen.fillText(n + 1, across(target.x) + 28, down(target.z) - 22);
  });
}

// Lines of [x, y] points, over a y axis that starts at zero. With a threshold, the lines are numbered.
function drawChart(canvas, lines, titles, threshold, end) {
  const box = [125, 20, canvas.width - 175, canvas.height - 110];
  const [left, top, width, height] = box;
  const [xs, ys] = [0, 1].map((axis) => lines.flat().map((point) => point[axis]));
  const [first, last] = end ? [0, end] : [Math.min(...xs), Math.max(...xs)];
  const highest = 1.05 * Math.max(...ys, 2 * (threshold ?? 0)) || 1;
  const across = (x) => left + (width * (x - first)) / (last - first || 1);
  const down = (y) => top + height * (1 - Math.max(y, 0) / highest);
  const pen = frame(canvas, box, { first, last, title: titles[0], place: across, keep: end && Number.isInteger },
    { first: 0, last: highest, title: titles[1], place: down }, 5);
  Object.assign(pen, { strokeStyle: "#c5cad3", lineWidth: 2 });
  pen.strokeRect(...box);
  const stroke = (points) => {
    pen.beginPath();
    points.forEach(([x, y]) => pen.lineTo(across(x), down(y)));
    pen.stroke();
  };
  if (threshold !== undefined) {
    pen.strokeStyle = INK;
    pen.setLineDash([8, 8]);
    stroke([[first, threshold], [last, threshold]]);
    pen.setLineDash([]);
  }
  lines.forEach((line, n) => {
    Object.assign(pen, { strokeStyle: TRACKS[n], fillStyle: TRACKS[n], lineWidth: 3 });
    stroke(line);
    if (line.length <= 60) line.forEach(([x, y]) => pen.fillRect(across(x) - 4, down(y) - 4, 8, 8));
    if (end && line.length) pen.fillText(n + 1, across(line.at(-1)[0]) + 12, down(line.at(-1)[1]));
  });
}

function row(tag, texts) {
  const line = document.createElement("tr");
  line.append(...texts.map((text) => Object.assign(document.createElement(tag), { textContent: text })));
  return line;
}

function fillWorkers(part, workers) {
  const size = (bytes) => (bytes < 2 ** 30 ? `${Math.round(bytes / 2 ** 20)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`);
  const worry = (worker) => (worker.state !== "running") + (worker.limit ? worker.memory / worker.limit : 0);
  const many = workers.length > WORKERS_SHOWN;
  const shown = many ? [...workers].sort((a, b) => worry(b) - worry(a)).slice(0, WORKERS_SHOWN) : workers;
  const rows = shown.map((worker) => {
    const memory = size(worker.memory) + (worker.limit ? ` of ${size(worker.limit)}` : "");
    const line = row("td", [worker.name.replace(/^\w+:\/\//, ""), worker.threads, memory, worker.state]);
    const meter = Object.assign(document.createElement("meter"), { high: 0.8, optimum: 0, value: worry(worker) % 1 });
    if (worker.limit) line.children[2].append(meter);
    return line;
  });
  part(".crew").hidden = !workers.length;
  part(".crew table").replaceChildren(row("th", ["", "threads", "memory", ""]), ...rows);
  part(".crew p").textContent = many ? `The ${WORKERS_SHOWN} fullest of ${workers.length}.` : "";
}

function fill(card, job) {
  const part = (selector) => card.querySelector(selector);
  const running = job.state === "running";
  const whole = job.fraction === 1;
  const tiles = job.tiles ?? [];
  const texts = {
    ".name": job.name,
    ".state": job.state,
    ".note": job.note,
    ".percent": `${Math.floor(100 * job.fraction + 1e-9)}%`,
    ".blocks": `${job.blocks_done} of ${job.blocks}`,
    ".rate": running && job.rate ? `${Number(job.rate.toPrecision(2))} tasks/s` : "-",
    ".spent": job.elapsed,
    ".left": (running && job.time_left) || "-",
    ".lost": String(job.lost),
    ".shots": String(job.growth?.shots ?? ""),
    ".history": job.history,
    ".peaks h2": job.growth ? "Targets" : whole ? "Best targets" : "Best targets so far",
  };
  for (const [selector, text] of Object.entries(texts)) {
    if (part(selector).textContent !== text) part(selector).textContent = text; // Keeps a selection.
  }
  part(".name").title = job.path;
  part(".state").dataset.state = job.state;
  part("progress").value = job.fraction;
  const present = { ".note": job.note, ".pictures": job.map, ".curve": job.map?.curve.length > 1, ".growth": job.growth,
    ".grown": job.growth, ".peaks": job.targets.length, ".peaks p": !job.growth };
  for (const [selector, shown] of Object.entries(present)) part(selector).hidden = !shown;
  if (job.map) {
    drawMap(part(".map canvas"), job.map, job.targets, tiles);
    const grey = whole || job.growth ? "" : " Grey is still to come.";
    const dashed = tiles.length ? ` Dashed tiles are partial: ${tiles.length} under way.` : "";
    part(".map figcaption").textContent = `The highest ${job.map.name} in each cell.${grey}${dashed}`;
  }
  if (present[".curve"]) {
    drawChart(part(".curve canvas"), [job.map.curve], ["velocity (m/s)", job.map.name]);
    part(".curve figcaption").textContent = `The highest ${job.map.name} at each velocity.`;
  }
  if (job.growth) {
    const { tracks, threshold, shots } = job.growth;
    drawChart(part(".growth canvas"), tracks, ["shots", "significance"], threshold, shots);
  }
  const keys = Object.keys(job.targets[0] ?? {});
  const shown = (key, value) => Number(value.toPrecision(key in UNITS ? 8 : 3));
  part("thead").replaceChildren(row("th", ["", ...keys.map((key) => (key in UNITS ? `${key} (${UNITS[key]})` : key))]));
  part("tbody").replaceChildren(...job.targets.map((each, n) => row("td", [n + 1, ...keys.map((key) => short(shown(key, each[key])))])));
  fillWorkers(part, job.state === "stopped" ? [] : job.workers);
}

async function refresh() {
  const cluster = document.getElementById("cluster");
  let state;
  try {
    state = await (await fetch("daskseis.json")).json();
  } catch {
    cluster.textContent = "The server no longer answers. This is the last state that it sent.";
    return;
  } finally {
    setTimeout(refresh, 1000);
  }
  cluster.textContent = "workers" in state ? `${state.workers} worker${state.workers === 1 ? "" : "s"}` : "";
  document.querySelector("nav").hidden = !("workers" in state);
  document.getElementById("idle").hidden = state.jobs.length > 0;
  for (const [path, card] of cards) {
    if (!state.jobs.some((job) => job.path === path)) cards.delete(path) && card.remove();
  }
  for (const job of state.jobs.reverse()) {
    if (!cards.has(job.path)) {
      cards.set(job.path, document.getElementById("job").content.firstElementChild.cloneNode(true));
      document.getElementById("jobs").prepend(cards.get(job.path));
    }
    fill(cards.get(job.path), job);
  }
}

refresh();
