// Whatever comes from a job goes into the page through textContent or onto the canvas, never as markup.
"use strict";

const COLOURS = [[0, 0, 4], [29, 17, 71], [81, 18, 124], [131, 38, 129], [183, 55, 121],
  [231, 82, 99], [252, 137, 97], [254, 196, 136], [252, 253, 191]];
const NOT_YET = [217, 221, 228];
const UNITS = { x: "m", y: "m", z: "m", velocity: "m/s" };
const cards = new Map();

function colour(level) {
  if (level === 0) return NOT_YET;
  const position = ((level - 1) / 254) * (COLOURS.length - 1);
  const below = Math.min(Math.floor(position), COLOURS.length - 2);
  return COLOURS[below].map((value, i) => value + (COLOURS[below + 1][i] - value) * (position - below));
}

function ticks(first, last) {
  const [low, high] = [Math.min(first, last), Math.max(first, last)];
  if (low === high) return [low];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= 7);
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

function draw(canvas, map, targets) {
  const pen = canvas.getContext("2d");
  const [left, top, width, height] = [130, 20, canvas.width - 180, canvas.height - 110];
  const [x0, x1, z0, z1] = map.extent;
  // The extent runs between the middles of the outermost cells.
  const share = (value, first, last, cells) => (0.5 + ((value - first) / (last - first) || 0) * (cells - 1)) / cells;
  const across = (x) => left + width * share(x, x0, x1, map.shape[1]);
  const down = (z) => top + height * share(z, z0, z1, map.shape[0]);
  pen.reset();
  pen.imageSmoothingEnabled = false;
  pen.drawImage(picture(map), left, top, width, height);
  Object.assign(pen, { font: "24px system-ui, sans-serif", textBaseline: "middle", textAlign: "center", fillStyle: "#1c2230" });
  for (const x of ticks(x0, x1)) {
    pen.fillRect(across(x) - 1, top + height, 2, 8);
    pen.fillText(x, across(x), top + height + 28);
  }
  pen.fillText("x (m)", left + width / 2, top + height + 66);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText("depth z (m)", -top - height / 2, 18);
  pen.restore();
  pen.textAlign = "right";
  for (const z of ticks(z0, z1)) {
    pen.fillRect(left - 8, down(z) - 1, 8, 2);
    pen.fillText(z, left - 14, down(z));
  }
  Object.assign(pen, { strokeStyle: "#35e0d0", fillStyle: "#35e0d0", lineWidth: 3, textAlign: "left" });
  targets.forEach((target, n) => {
    pen.beginPath();
    pen.arc(across(target.x), down(target.z), 24, 0, 2 * Math.PI);
    pen.stroke();
    pen.fillText(n + 1, across(target.x) + 28, down(target.z) - 22);
  });
}

function row(tag, texts) {
  const line = document.createElement("tr");
  line.append(...texts.map((text) => Object.assign(document.createElement(tag), { textContent: text })));
  return line;
}

function fill(card, job) {
  const part = (selector) => card.querySelector(selector);
  const running = job.state === "running";
  const texts = {
    ".name": job.name,
    ".state": job.state,
    ".percent": `${Math.floor(100 * job.fraction + 1e-9)}%`,
    ".blocks": `${job.blocks_done} of ${job.blocks}`,
    ".rate": running && job.rate ? `${Number(job.rate.toPrecision(2))} tasks/s` : "-",
    ".spent": job.elapsed,
    ".left": (running && job.time_left) || "-",
    ".history": job.history,
    ".peaks h2": job.state === "finished" ? "Best targets" : "Best targets so far",
  };
  for (const [selector, text] of Object.entries(texts)) {
    if (part(selector).textContent !== text) part(selector).textContent = text; // Keeps a selection.
  }
  part(".name").title = job.path;
  part(".state").dataset.state = job.state;
  part("progress").value = job.fraction;
  part("figure").hidden = !job.map;
  part(".peaks").hidden = !job.targets.length;
  if (job.map) {
    draw(part("canvas"), job.map, job.targets);
    const rest = job.state === "finished" ? "" : " Grey is still to come.";
    part("figcaption").textContent = `The highest ${job.map.name} in each cell.${rest}`;
  }
  const keys = Object.keys(job.targets[0] ?? {});
  const shown = (key, value) => (key in UNITS ? Number(value.toPrecision(8)) : value.toPrecision(3));
  part("thead").replaceChildren(row("th", ["", ...keys.map((key) => (key in UNITS ? `${key} (${UNITS[key]})` : key))]));
  part("tbody").replaceChildren(...job.targets.map((each, n) => row("td", [n + 1, ...keys.map((key) => shown(key, each[key]))])));
}

async function refresh() {
  const cluster = document.getElementById("cluster");
  let state;
  try {
    state = await (await fetch("daskseis.json")).json();
  } catch {
    cluster.textContent = "The scheduler no longer answers. This is the last state that it sent.";
    return;
  } finally {
    setTimeout(refresh, 1000);
  }
  cluster.textContent = `${state.workers} worker${state.workers === 1 ? "" : "s"}`;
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
