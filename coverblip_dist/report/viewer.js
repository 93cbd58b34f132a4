// Draws the maps and signals that viewer.py packed. A place is three indices in the volume.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const sliders = [...document.querySelectorAll(".plane")];
const figures = [...document.querySelectorAll("[data-map]")];
const windows = data.maps.map((map) => [map.low, map.high]);
let shown = null; // for each view: its plane's index, mask and maps
let chosen = null; // the place last clicked
let signals = null;
let turn = 0; // tells a plane that was overtaken while it was unpacked

async function unpack(text) {
  const binary = atob(text);
  const packed = new Uint8Array(binary.length);
  for (let i = 0; i < packed.length; i++) packed[i] = binary.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const words = new Uint32Array(bytes.length / 3);
  for (let i = 0, n = words.length; i < n; i++) {
    words[i] = (bytes[i] << 8) | (bytes[n + i] << 16) | (bytes[2 * n + i] << 24);
  }
  return new Float32Array(words.buffer);
}

function digits(value, count = 4) {
  if (Number.isNaN(value)) return "none";
  const rounded = Number(value.toPrecision(count));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return plain ? String(rounded) : rounded.toExponential();
}

function roundTicks(low, high) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = decade * [1, 2, 5, 10, 20].find((n) => (high - low) / (n * decade) <= 6);
  const first = Math.ceil(low / step - 1e-6);
  const length = Math.floor(high / step + 1e-6) - first + 1;
  return Array.from({ length }, (_, n) => (first + n) * step);
}

function nearest(list, value) {
  const gaps = list.map((item) => Math.abs(item - value));
  return gaps.indexOf(Math.min(...gaps));
}

function planeName(axis, index) {
  if (axis < 2) return `Axis ${axis}: ${index}`;
  const slice = data.order[Math.floor(index / data.depth)];
  if (data.depth === 1) return `Slice ${slice}`;
  return `${data.order.length > 1 ? `Slab ${slice}, axis` : "Axis"} 2: ${index % data.depth}`;
}

function placeName([first, second, third]) {
  const voxel = data.depth > 1 ? [first, second, third % data.depth] : [first, second];
  const slice = data.order[Math.floor(third / data.depth)];
  return `${data.order.length > 1 ? `Slice ${slice}, voxel` : "Voxel"} (${voxel.join(", ")})`;
}

// The maps

async function showPlanes() {
  const mine = ++turn;
  document.body.dataset.ready = false;
  const planes = await Promise.all(data.views.map(async (view, v) => {
    const plane = Number(sliders[v].value);
    if (shown?.[v].plane === plane) return shown[v];
    const packed = [data.masks[v], ...data.maps.map((map) => map.planes[v])];
    const [mask, ...maps] = await Promise.all(packed.map((list) => unpack(list[plane])));
    return { plane, mask, maps };
  }));
  if (mine !== turn) return;
  shown = planes;
  data.views.forEach((view, v) => {
    const label = sliders[v].parentNode.querySelector("output");
    label.textContent = planeName(view.axes[2], view.indices[2][shown[v].plane]);
  });
  data.maps.forEach((_, m) => paint(m));
  showValues(chosen);
  document.body.dataset.ready = true;
}

function paint(m) {
  const [low, high] = windows[m];
  const { colours } = data.maps[m];
  const hide = byId("hide-background").checked;
  figures[m].querySelectorAll(".picture").forEach((picture, v) => {
    const canvas = picture.querySelector("canvas");
    const image = new ImageData(canvas.width, canvas.height);
    shown[v].maps[m].forEach((value, i) => {
      image.data[4 * i + 3] = 255;
      if (Number.isNaN(value) || (hide && !shown[v].mask[i])) return;
      const level = Math.floor(((value - low) / (high - low)) * colours.length);
      image.data.set(colours[Math.max(0, Math.min(colours.length - 1, level))], 4 * i);
    });
    canvas.getContext("2d").putImageData(image, 0, 0);
    const pixel = chosen && pixelOf(chosen, v);
    const marker = picture.querySelector(".marker");
    marker.hidden = !pixel;
    if (pixel) {
      marker.style.top = `${(100 * (pixel[0] + 0.5)) / canvas.height}%`;
      marker.style.left = `${(100 * (pixel[1] + 0.5)) / canvas.width}%`;
    }
  });
}

// A place's row and column in the plane that a view shows, or null.
function pixelOf(place, v) {
  const { axes, indices } = data.views[v];
  const [row, column, plane] = axes.map((axis, n) => indices[n].indexOf(place[axis]));
  return row >= 0 && column >= 0 && plane === shown[v].plane ? [row, column] : null;
}

function placeAt(event, canvas, v) {
  const box = canvas.getBoundingClientRect();
  const { axes, indices } = data.views[v];
  const shares = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
  const place = [];
  shares.forEach((share, n) => {
    const count = indices[n].length;
    place[axes[n]] = indices[n][Math.max(0, Math.min(count - 1, Math.floor(share * count)))];
  });
  place[axes[2]] = indices[2][shown[v].plane];
  return place;
}

function showValues(place) {
  const v = place ? data.views.findIndex((_, n) => pixelOf(place, n)) : -1;
  const pixel = v < 0 ? null : pixelOf(place, v);
  const at = pixel && pixel[0] * data.views[v].indices[1].length + pixel[1];
  const background = pixel && !shown[v].mask[at] ? ", background" : "";
  byId("place").textContent = pixel ? placeName(place) + background : "Point at a map";
  document.querySelectorAll("#values td").forEach((cell, m) => {
    const value = pixel ? shown[v].maps[m][at] : NaN;
    let text = Number.isNaN(value) ? "" : `${digits(value)} ${data.maps[m].unit}`;
    figures[m].querySelector("output").textContent = text;
    if (text && data.maps[m].name === "fit") {
      text += ` (fit ${Math.sqrt(1 - (value / 100) ** 2).toFixed(4)})`;
    }
    cell.textContent = text || (pixel ? "none" : "");
  });
}

function setWindow(m, low, high) {
  if (high > low && Number.isFinite(high - low)) windows[m] = [low, high];
  [low, high] = windows[m];
  figures[m].querySelectorAll("input").forEach((box, end) => (box.value = digits(windows[m][end])));
  figures[m].querySelector(".ticks").replaceChildren(...roundTicks(low, high).map((tick) => {
    const label = document.createElement("span");
    label.style.left = `${(100 * (tick - low)) / (high - low)}%`;
    label.textContent = digits(tick);
    return label;
  }));
  if (shown) paint(m);
}

function choose(place) {
  chosen = place;
  data.views.forEach((view, v) => (sliders[v].value = nearest(view.indices[2], place[view.axes[2]])));
  if (signals) showSignal(place);
  return showPlanes();
}

function listen(canvas, m, v) {
  let drag = null;
  canvas.onpointerdown = (event) => {
    drag = { x: event.clientX, y: event.clientY, window: windows[m], moved: false };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!shown) return;
    const [right, down] = drag ? [event.clientX - drag.x, event.clientY - drag.y] : [0, 0];
    if (!drag || !(drag.moved ||= Math.hypot(right, down) > 4)) {
      showValues(placeAt(event, canvas, v));
      return;
    }
    const [low, high] = drag.window;
    const centre = (low + high) / 2 + (down / 300) * (high - low);
    const half = ((high - low) / 2) * Math.exp(right / 200);
    setWindow(m, centre - half, centre + half);
  };
  canvas.onpointerup = (event) => {
    if (shown && drag && !drag.moved) choose(placeAt(event, canvas, v));
    drag = null;
  };
  canvas.onpointercancel = () => (drag = null);
  canvas.onpointerleave = () => shown && showValues(chosen);
  canvas.ondblclick = () => setWindow(m, data.maps[m].low, data.maps[m].high);
}

// The signals

// The real and the imaginary parts over the frames, of a kept voxel's measured (0) or matched (1).
function series(voxel, which) {
  const { rank, basis, coefficients } = signals;
  const weights = coefficients.subarray(2 * rank * (2 * voxel + which));
  const frames = basis ? basis.length / (2 * rank) : rank;
  const [real, imaginary] = [Array(frames).fill(0), Array(frames).fill(0)];
  for (let frame = 0; frame < frames; frame++) {
    if (!basis) [real[frame], imaginary[frame]] = weights.subarray(2 * frame);
    for (let n = 0, at = 2 * rank * frame; basis && n < 2 * rank; n += 2) {
      real[frame] += basis[at + n] * weights[n] - basis[at + n + 1] * weights[n + 1];
      imaginary[frame] += basis[at + n] * weights[n + 1] + basis[at + n + 1] * weights[n];
    }
  }
  return [real, imaginary];
}

function showSignal(place) {
  const count = signals.places.length / 3;
  const placeOf = (voxel) => [0, 1, 2].map((axis) => signals.places[axis * count + voxel]);
  let [voxel, least] = [0, Infinity];
  for (let other = 0; other < count && least; other++) {
    const distance = Math.hypot(...placeOf(other).map((index, axis) => index - place[axis]));
    if (distance < least) [voxel, least] = [other, distance];
  }
  const note = least ? ", the nearest whose signal was kept" : "";
  byId("signal-place").textContent = placeName(placeOf(voxel)) + note;

  // Magnitudes would hide an inversion, so the match's main direction is turned to the real axis.
  const dot = (a, b) => a.reduce((sum, value, n) => sum + value * b[n], 0);
  const [x, y] = series(voxel, 1);
  let angle = Math.atan2(2 * dot(x, y), dot(x, x) - dot(y, y)) / 2;
  const along = ([a, b], to) => a.map((value, n) => value * Math.cos(to) + b[n] * Math.sin(to));
  const recovered = along([x, y], angle).slice(x.length >> 1);
  if (recovered.reduce((sum, value) => sum + value) < 0) angle += Math.PI;
  const curves = {};
  ["measured", "matched"].forEach((name, which) => {
    curves[name] = along(series(voxel, which), angle);
    curves[`${name}-imaginary`] = along(series(voxel, which), angle + Math.PI / 2);
  });
  const all = Object.values(curves).flat();
  const [low, high] = [Math.min, Math.max].map((end) => all.reduce((a, b) => end(a, b), 0));
  const up = (value) => (195 - (190 * (value - low)) / (high - low || 1)).toFixed(2);
  for (const [name, values] of Object.entries({ ...curves, zero: [0, 0] })) {
    const across = (n) => ((320 * n) / Math.max(1, values.length - 1)).toFixed(2);
    byId(name).setAttribute("points", values.map((v, n) => `${across(n)},${up(v)}`).join(" "));
  }
  byId("last-frame").textContent = x.length - 1;
}

// The start

async function start() {
  figures.forEach((figure, m) => {
    const colours = data.maps[m].colours.map((colour) => `rgb(${colour})`);
    figure.querySelector(".bar").style.background = `linear-gradient(to right, ${colours})`;
    figure.querySelectorAll("canvas").forEach((canvas, v) => listen(canvas, m, v));
    const boxes = [...figure.querySelectorAll("input")];
    for (const box of boxes) box.onchange = () => setWindow(m, ...boxes.map((b) => b.valueAsNumber));
    setWindow(m, ...windows[m]);
  });
  for (const control of [...sliders, byId("hide-background")]) control.oninput = showPlanes;
  document.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step || ["range", "number"].includes(event.target.type)) return;
    sliders[0].value = Number(sliders[0].value) + step;
    showPlanes();
  };
  if (data.signals) {
    const { places, coefficients, basis, rank } = data.signals;
    const parts = await Promise.all([places, coefficients, basis].map((p) => p && unpack(p)));
    signals = { places: parts[0], coefficients: parts[1], basis: parts[2], rank };
    showSignal(data.shape.map((size) => Math.floor(size / 2)));
  }
  await showPlanes();
}

start();
