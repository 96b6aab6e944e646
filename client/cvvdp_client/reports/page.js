"use strict";

// Sorts a table by the column whose heading is clicked. Empty cells go last either way.
for (const button of document.querySelectorAll("th button")) {
  const heading = button.parentElement;
  heading.addEventListener("click", () => {
    const table = heading.closest("table"), sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (first, second) => {
      const a = first.cells[heading.cellIndex], b = second.cells[heading.cellIndex];
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      if ("value" in a.dataset) return sign * (a.dataset.value - b.dataset.value);
      return sign * a.textContent.localeCompare(b.textContent, undefined, { numeric: true });
    };
    for (const row of [...table.tBodies[0].rows].sort(compare)) table.tBodies[0].append(row);
  });
}

// A link to a pair opens its section.
const openLinked = () => document.getElementById(location.hash.slice(1))?.setAttribute("open", "");
addEventListener("hashchange", openLinked);
openLinked();

// Flips a crop between its pictures: by a click on it or on a button, or all crops at once by a key.
const KEYS = { r: 0, t: 1, h: 2, 1: 0, 2: 1, 3: 2 };
const stills = [...document.querySelectorAll(".still")];
function flip(still, index) {
  still.querySelectorAll(".crop img").forEach((image, at) => (image.hidden = at !== index));
  still.querySelectorAll("button").forEach((button, at) => button.setAttribute("aria-pressed", at === index));
}
for (const still of stills) {
  const images = [...still.querySelectorAll(".crop img")];
  still.querySelector(".crop").addEventListener("click", () => {
    flip(still, (images.findIndex((image) => !image.hidden) + 1) % images.length);
  });
  still.querySelectorAll("button").forEach((button, at) => button.addEventListener("click", () => flip(still, at)));
}
addEventListener("keydown", (event) => {
  const index = KEYS[event.key.toLowerCase()];
  if (index !== undefined && !(event.ctrlKey || event.metaKey || event.altKey)) stills.forEach((s) => flip(s, index));
});

// Each reader takes a place in a plot, as shares of its width and height, and gives the nearest value and its place.
const nearest = (items, distance) => items.reduce((best, item) => (distance(item) < distance(best) ? item : best));

function readMarks(plot, x, y) {
  const { width, height } = plot.getBoundingClientRect();
  const marks = [...plot.querySelectorAll(".mark")].map((mark) => ({
    x: parseFloat(mark.parentElement.getAttribute("x")) / 100,
    y: parseFloat(mark.parentElement.getAttribute("y")) / 100,
    text: mark.textContent,
  }));
  return nearest(marks, (mark) => Math.hypot((mark.x - x) * width, (mark.y - y) * height));
}

function readTimeline(plot, x) {
  const { axes, fps } = plot.parentElement.dataset, [left, right, top, bottom] = JSON.parse(axes);
  const found = [...plot.querySelectorAll("polyline")].map((line) => {
    const box = line.parentElement.viewBox.baseVal;
    const point = nearest([...line.points], (each) => Math.abs(each.x / box.width - x));
    const place = { x: point.x / box.width, y: point.y / box.height }, time = left + place.x * (right - left);
    const value = `frame ${Math.round(time * fps)}, ${time.toFixed(2)} s: ${(top + place.y * (bottom - top)).toFixed(2)} JOD`;
    return { ...place, frame: Math.round(time * fps), text: line.dataset.label ? `${line.dataset.label}, ${value}` : value };
  });
  const shots = JSON.parse(plot.querySelector(".shots")?.dataset.shots ?? "[]");
  const shot = shots.find(([, first, frames]) => first <= found[0].frame && found[0].frame < first + frames);
  if (shot) found.push({ text: `shot ${shot[0]}, from frame ${shot[1]}: ${shot[3].toFixed(2)} JOD` });
  return { ...found[0], text: found.map((each) => each.text).join("\n") };
}

function readDistogram(plot, x, y) {
  const cells = JSON.parse(plot.dataset.cells), { frames } = plot.closest("figure").dataset;
  const index = (share, count) => Math.max(Math.min(Math.floor(share * count), count - 1), 0);
  const row = index(y, cells.length), column = index(x, cells[0].length);
  const label = plot.previousElementSibling.children[row].textContent;
  const where = label === "base" ? "base band" : `${label} cycles per degree`;
  const when = frames ? `frame ${JSON.parse(frames)[column]}, ` : "";
  const text = `${when}${where}: ${(cells[row][column] / 100).toFixed(2)}`;
  return { x: (column + 0.5) / cells[0].length, y: (row + 0.5) / cells.length, text };
}

// Shows the value under the pointer or the finger. The arrow keys move along a chart that has the focus.
const tip = Object.assign(document.createElement("output"), { className: "tip" });
const spot = Object.assign(document.createElement("i"), { className: "spot" });
function show(plot, x, y) {
  const kind = plot.closest("figure").classList;
  const read = plot.querySelector(".mark") ? readMarks : kind.contains("timeline") ? readTimeline : readDistogram;
  const found = read(plot, x, y), { width, height } = plot.getBoundingClientRect();
  tip.textContent = found.text;
  plot.append(spot, tip);
  Object.assign(spot.style, { left: `${found.x * 100}%`, top: `${found.y * 100}%` });
  tip.style.left = "0";
  const left = Math.max(Math.min(found.x * width - tip.offsetWidth / 2, width - tip.offsetWidth), 0);
  Object.assign(tip.style, { left: `${left}px`, bottom: `${(1 - found.y) * height + 12}px` });
}
for (const plot of document.querySelectorAll(".plot")) {
  let along = 0;
  const point = (event) => {
    const box = plot.getBoundingClientRect();
    show(plot, (along = (event.clientX - box.left) / box.width), (event.clientY - box.top) / box.height);
  };
  const hide = (event) => event.pointerType === "touch" || (tip.remove(), spot.remove());
  plot.addEventListener("pointermove", point);
  plot.addEventListener("pointerdown", point);
  plot.addEventListener("pointerleave", hide);
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -0.01, ArrowRight: 0.01 }[event.key];
    if (step) show(plot, (along = Math.max(Math.min(along + step, 1), 0)), 1 - along);
  });
}
