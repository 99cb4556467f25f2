// Draws the plots that reports/plot.py describes, and lets the reader zoom them. Plots over time share one view.
// Text reaches the page only through textContent and fillText, so nothing in the data is ever read as markup.
"use strict";

const INK = "#1f2933", MUTED = "#52606d", GRID = "#e9edf1", SHADE = "rgba(123, 135, 148, 0.17)";
const ALERT = "rgba(220, 38, 38, 0.16)";
const RAMP = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [240, 200, 20]];
const MARGIN = { left: 54, right: 12, top: 6, bottom: 36, between: 12, modes: 18 };

const data = JSON.parse(document.getElementById("plots").textContent);
const arrays = data.arrays.map((text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer));

function extent(lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) {
    for (const value of list) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : [0, 1];
}

function padded([low, high], share) {
  const pad = (high - low) * share || Math.max(Math.abs(high) * 0.01, 1e-6);
  return [low - pad, high + pad];
}

// The extent of the values without those far outside their bulk, so that one outlier does not flatten an axis.
function robustExtent(values) {
  const sorted = Float64Array.from(values).sort(), last = sorted.length - 1;
  if (last < 0) return [0, 1];
  const low = sorted[Math.round(0.025 * last)], high = sorted[Math.round(0.975 * last)], reach = 2 * (high - low);
  return extent([reach ? sorted.filter((value) => value >= low - reach && value <= high + reach) : sorted]);
}

function ticks([low, high], count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const digits = Math.min(Math.max(0, -Math.floor(Math.log10(step))), 12), found = [];
  for (let i = Math.ceil(low / step); i * step <= high && found.length < 30; i++) {
    found.push([i * step, Math.abs(i * step) < 1e7 ? (i * step).toFixed(digits) : (i * step).toExponential(0)]);
  }
  return found;
}

function rampColour(share) {
  const at = Math.min(Math.max(share || 0, 0), 0.999) * (RAMP.length - 1), i = Math.floor(at);
  return `rgb(${RAMP[i].map((from, k) => Math.round(from + (RAMP[i + 1][k] - from) * (at - i)))})`;
}

function scaled([low, high], factor, share = 0.5) {
  const pivot = low + share * (high - low);
  return [pivot + (low - pivot) * factor, pivot + (high - pivot) * factor];
}

class Plot {
  constructor(figure, spec) {
    this.figure = figure;
    this.spec = spec;
    this.canvas = figure.querySelector("canvas");
    this.readout = figure.querySelector("output");
    this.panels = spec.panels.map((panel) => ({
      ...panel,
      series: panel.series.map((each) => ({ ...each, x: arrays[each.x], y: arrays[each.y], z: arrays[each.z] })),
    }));
    const given = this.panels.flatMap((panel) => panel.series), all = given.filter((each) => each.style !== "cells");
    const pad = all.length < given.length ? 0.3 : 0.06; // cells are a background, of which a margin is enough
    const [x, y] = ["x", "y"].map((axis) => extent(all.map((each) => each[axis])));
    this.whole = spec.kind === "map" ? { x: padded(x, pad), y: padded(y, pad) } : { x: padded(spec.span || x, 0.005) };
    this.view = this.whole;
    this.listen();
  }

  // Show a view in this plot and, if it is over time, in all the others that are.
  show(view) {
    if (view && !(view.x[1] - view.x[0] > 1e-5 * (this.whole.x[1] - this.whole.x[0]))) return;
    for (const plot of this.spec.kind === "time" ? plots.filter((each) => each.spec.kind === "time") : [this]) {
      plot.view = view || plot.whole;
      plot.draw();
    }
  }

  zoom(factor, across = 0.5, up = 0.5) {
    const view = { x: scaled(this.x, factor, across), y: this.view.y && scaled(this.panels[0].y, factor, up) };
    this.show(factor > 1 && view.x[0] < this.whole.x[0] && view.x[1] > this.whole.x[1] ? null : view);
  }

  // Where an event is, as shares of the width and the height of the first panel.
  locate(event) {
    const box = this.canvas.getBoundingClientRect(), { top, height } = this.panels[0];
    return [(event.clientX - box.left - MARGIN.left) / this.width, 1 - (event.clientY - box.top - top) / height];
  }

  listen() {
    const { canvas } = this, at = ([low, high], share) => low + share * (high - low);
    let press = null;
    canvas.addEventListener("pointerdown", (event) => {
      press = { from: this.locate(event), pans: event.shiftKey, x: this.x, y: this.panels[0].y };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      const to = this.locate(event);
      if (!press) return this.describe(at(this.x, to[0]), at(this.panels[0].y, to[1]));
      if (!press.pans) return this.draw([press.from, to]);
      const moved = (range, k) => [0, 1].map((edge) => at(range, edge + press.from[k] - to[k]));
      this.show({ x: moved(press.x, 0), y: this.view.y && moved(press.y, 1) });
    });
    canvas.addEventListener("pointerup", (event) => {
      const to = this.locate(event), began = press;
      press = null;
      if (!began || began.pans || Math.abs(to[0] - began.from[0]) * this.width < 5) return this.draw();
      const between = (range, k) => [began.from[k], to[k]].sort((a, b) => a - b).map((share) => at(range, share));
      this.show({ x: between(began.x, 0), y: this.view.y && between(began.y, 1) });
    });
    canvas.addEventListener("pointercancel", () => (press = null));
    canvas.addEventListener("pointerleave", () => (this.readout.textContent = ""));
    canvas.addEventListener("dblclick", () => this.show(null));
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page; a pinch arrives with Ctrl
      event.preventDefault();
      this.zoom(event.deltaY > 0 ? 1.25 : 0.8, ...this.locate(event));
    }, { passive: false });
    for (const button of this.figure.querySelectorAll("button")) {
      button.addEventListener("click", () => (button.value ? this.zoom(Number(button.value)) : this.show(null)));
    }
    new ResizeObserver(() => this.draw()).observe(this.figure);
  }

  // Say what lies under the pointer.
  describe(x, y) {
    const { kind, shades, alerts, modes } = this.spec, number = (value) => Number(value.toPrecision(3));
    if (kind !== "time") return (this.readout.textContent = `${number(x)}, ${number(y)}`);
    const shade = [...alerts, ...shades].find(([start, end]) => start <= x && x <= end);
    const words = [`${x.toFixed(2)} s`, modes.filter(([start]) => start <= x).pop()?.[1], shade?.[2]];
    for (const { label, series: [first] } of this.panels) {
      const i = first.x.findIndex((time) => time >= x);
      if (i > 0 && Number.isFinite(first.y[i])) words.push(`${label} ${number(first.y[i])}`);
    }
    this.readout.textContent = words.filter(Boolean).join(" · ");
  }

  // Fix the ranges of the axes and the place of each panel, for a canvas of a size in CSS pixels.
  layOut(width, height) {
    const top = MARGIN.top + (this.spec.modes.length ? MARGIN.modes : 0), count = this.panels.length;
    const each = (height - top - MARGIN.bottom - MARGIN.between * (count - 1)) / count;
    this.width = width - MARGIN.left - MARGIN.right;
    this.x = this.view.x;
    this.panels.forEach((panel, i) => {
      Object.assign(panel, { top: top + i * (each + MARGIN.between), height: each });
      if (this.view.y) { // a map has the same scale along both axes
        const [across, up] = [this.view.x, this.view.y].map(([low, high]) => Math.max(high - low, 1e-9));
        const unit = Math.max(across / this.width, up / each);
        const around = ([low, high], length) => [(low + high - length) / 2, (low + high + length) / 2];
        [this.x, panel.y] = [around(this.view.x, unit * this.width), around(this.view.y, unit * each)];
        return;
      }
      const edges = ({ y, z }) => (panel.whole ? [-1, 1].map((side) => y.map((value, k) => value + side * z[k])) : []);
      const parts = panel.series.flatMap((series) => (series.style === "band" ? edges(series) : [series.y])
        .map((values) => values.filter((y, k) => series.x[k] >= this.x[0] && series.x[k] <= this.x[1])));
      const known = parts.map((part) => part.filter(Number.isFinite)).filter((part) => part.length);
      const extents = panel.whole ? known : known.map(robustExtent);
      panel.y = padded(extent(panel.from_zero ? [[0], ...extents] : extents), 0.08);
    });
    this.figure.dataset.x = this.x;
    this.figure.dataset.y = this.panels[0].y;
  }

  draw(selection) {
    const { canvas, spec } = this, width = this.figure.clientWidth, ratio = window.devicePixelRatio || 1;
    Object.assign(canvas, { width: width * ratio, height: spec.height * ratio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${spec.height}px` });
    this.layOut(width, spec.height);
    const pen = canvas.getContext("2d"), last = this.panels.at(-1), bottom = last.top + last.height;
    const px = (x) => MARGIN.left + (this.width * (x - this.x[0])) / (this.x[1] - this.x[0]);
    const marks = ticks(this.x, Math.max(this.width / 80, 2));
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
    for (const panel of this.panels) this.drawPanel(pen, panel, px, marks);
    Object.assign(pen, { textAlign: "center", fillStyle: MUTED });
    for (const [x, text] of marks) pen.fillText(text, px(x), bottom + 11);
    pen.fillStyle = INK;
    pen.fillText(spec.label, MARGIN.left + this.width / 2, bottom + 28);
    this.drawModes(pen, px);
    if (!selection) return;
    const [[x0, y0], [x1, y1]] = selection, { top, height } = this.panels[0];
    const [from, size] = this.view.y ? [top + (1 - y0) * height, (y0 - y1) * height] : [top, bottom - top];
    pen.fillStyle = "rgba(37, 99, 235, 0.15)";
    pen.fillRect(MARGIN.left + x0 * this.width, from, (x1 - x0) * this.width, size);
  }

  drawModes(pen, px) {
    const { modes } = this.spec, right = MARGIN.left + this.width;
    pen.textAlign = "left";
    modes.forEach(([start, name], i) => {
      const from = Math.max(px(start), MARGIN.left), to = Math.min(i + 1 < modes.length ? px(modes[i + 1][0]) : right, right);
      if (to <= from) return;
      pen.fillStyle = i % 2 ? "#d7f2e3" : "#dbe7fd";
      pen.fillRect(from, MARGIN.top - 2, to - from, MARGIN.modes - 2);
      pen.fillStyle = INK;
      if (pen.measureText(name).width + 8 < to - from) pen.fillText(name, from + 4, MARGIN.top + 7);
    });
  }

  drawPanel(pen, panel, px, marks) {
    const { top, height, y: range } = panel, py = (y) => top + (height * (range[1] - y)) / (range[1] - range[0]);
    pen.textAlign = "right";
    for (const [y, text] of ticks(range, Math.max(height / 40, 4.5))) {
      pen.fillStyle = GRID;
      pen.fillRect(MARGIN.left, py(y), this.width, 1);
      pen.fillStyle = MUTED;
      pen.fillText(text, MARGIN.left - 5, py(y));
    }
    pen.save();
    pen.translate(8, top + height / 2);
    pen.rotate(-Math.PI / 2);
    Object.assign(pen, { textAlign: "center", fillStyle: INK }).fillText(panel.label, 0, 0);
    pen.restore();

    pen.save();
    pen.beginPath();
    pen.rect(MARGIN.left, top, this.width, height);
    pen.clip();
    pen.fillStyle = GRID;
    for (const [x] of marks) pen.fillRect(px(x), top, 1, height);
    for (const [colour, stretches] of [[SHADE, this.spec.shades], [ALERT, this.spec.alerts]]) {
      pen.fillStyle = colour;
      for (const [start, end] of stretches) pen.fillRect(px(start), top, Math.max(px(end) - px(start), 1), height);
    }
    for (const series of [...panel.series].reverse()) { // the first is on top
      Object.assign(pen, { fillStyle: series.colour, strokeStyle: series.colour, lineWidth: 1.3, globalAlpha: 1 });
      pen.setLineDash(series.style === "dashed" ? [5, 4] : []);
      (STYLES[series.style] || STYLES.line)(pen, series, px, py, panel);
    }
    pen.restore();
  }
}

const STYLES = {
  line(pen, { x, y }, px, py) {
    pen.beginPath();
    y.forEach((value, i) => pen[Number.isFinite(y[i - 1] + value) ? "lineTo" : "moveTo"](px(x[i]), py(value)));
    pen.stroke();
  },
  // A dot beyond the axis becomes a triangle at its edge.
  dots(pen, { x, y }, px, py, { top, height }) {
    y.forEach((value, i) => {
      const left = px(x[i]), at = py(value), edge = Math.min(Math.max(at, top), top + height);
      if (at === edge) return pen.fillRect(left - 1, at - 1, 2, 2);
      const base = edge + (at < edge ? 8 : -8);
      pen.beginPath();
      for (const corner of [[left, edge], [left - 4, base], [left + 4, base]]) pen.lineTo(...corner);
      pen.fill();
    });
  },
  band(pen, { x, y, z }, px, py) {
    pen.globalAlpha = 0.2;
    for (let start = 0, end = 0; start < x.length; start = ++end) {
      while (Number.isFinite(y[end] + z[end])) end++;
      pen.beginPath();
      for (let i = start; i < end; i++) pen.lineTo(px(x[i]), py(y[i] + z[i]));
      for (let i = end - 1; i >= start; i--) pen.lineTo(px(x[i]), py(y[i] - z[i]));
      pen.fill();
    }
  },
  cells(pen, { x, y, z }, px, py, { top, height }) {
    const size = px(x[1]) - px(x[0]), grey = (share) => `hsl(211, 14%, ${100 - 26 * share}%)`;
    pen.fillStyle = grey(1);
    pen.fillRect(0, top, pen.canvas.width, height);
    z.forEach((share, i) => {
      pen.fillStyle = grey(share);
      pen.fillRect(px(x[i]) - size / 2, py(y[i]) - size / 2, size + 1, size + 1);
    });
  },
  coloured(pen, { x, y, z }, px, py) {
    Object.assign(pen, { lineWidth: 3, lineCap: "round" });
    for (let i = 1; i < x.length; i++) {
      pen.strokeStyle = rampColour(z[i]);
      pen.beginPath();
      pen.moveTo(px(x[i - 1]), py(y[i - 1]));
      pen.lineTo(px(x[i]), py(y[i]));
      if (Number.isFinite(y[i - 1] + y[i])) pen.stroke();
    }
  },
};

const plots = [...document.querySelectorAll("figure.plot")].map((figure, i) => new Plot(figure, data.plots[i]));
for (const plot of plots) plot.draw();
