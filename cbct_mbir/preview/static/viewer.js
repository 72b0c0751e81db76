// Shows images side by side, with one grey window and one zoom, and the values under the pointer.

import { $, element, rounded } from "./dom.js";

const LEAST_BOX_PIXELS = 4;

// Limits that a few extreme values do not spoil.
function usualWindow(values) {
  const step = Math.ceil(values.length / 50000) | 1;
  const sorted = values.filter((_, index) => index % step === 0).sort();
  const [low, high] = [0.005, 0.998].map((share) => sorted[Math.floor(share * (sorted.length - 1))]);
  return [low, high > low ? high : low + 1];
}

function greyBitmap(image, [low, high]) {
  const { width, height, values } = image, pixels = new ImageData(width, height), data = pixels.data;
  const scale = 255 / (high - low);
  for (let line = 0; line < height; line++)
    for (let from = line * width, to = 4 * (height - 1 - line) * width; from < (line + 1) * width; from++, to += 4) {
      data[to] = data[to + 1] = data[to + 2] = (values[from] - low) * scale;
      data[to + 3] = 255;
    }
  const bitmap = element("canvas", { width, height });
  bitmap.getContext("2d").putImageData(pixels, 0, 0);
  return bitmap;
}

function valueAt({ across, up, width, height, values }, x, y) {
  const column = Math.floor(((x - across[0]) / (across[1] - across[0])) * width);
  const line = Math.floor(((y - up[0]) / (up[1] - up[0])) * height);
  return column >= 0 && column < width && line >= 0 && line < height ? values[line * width + column] : null;
}

export class Viewer {
  panels = [];
  window = null;
  view = null; // the middle x and y, and the width and height that must be visible
  box = null; // {across, up}, drawn over every panel
  onBox = null; // while this is set, a drag draws a box
  onWindow = () => {};

  // `describe(x, y, values)` gives the text for the pointer's place.
  constructor(root, describe) {
    root.classList.add("viewer");
    root.append($("viewer").content.cloneNode(true));
    const part = (name) => root.querySelector(`.${name}`);
    Object.assign(this, { root, describe, grid: part("panels"), readout: part("readout"), ends: [part("low"), part("high")] });
    for (const end of this.ends) end.onchange = () => this.setWindow(this.ends.map((each) => each.valueAsNumber));
    part("auto").onclick = () => this.firstImage && this.setWindow(usualWindow(this.firstImage.values));
    part("fit").onclick = () => this.fit();
    new ResizeObserver(() => this.arrange()).observe(this.grid);
  }

  get firstImage() {
    return this.panels.find((panel) => panel.image)?.image;
  }

  // Panels that are there already keep their images, marked as stale, until new ones come.
  setCount(count) {
    for (const { figure } of this.panels.splice(count)) figure.remove();
    while (this.panels.length < count) {
      const canvas = element("canvas"), caption = element("figcaption");
      const panel = { canvas, caption, figure: element("figure", {}, canvas, caption) };
      this.listen(panel);
      this.panels.push(panel);
      this.grid.append(panel.figure);
    }
    for (const { figure } of this.panels) figure.classList.add("stale");
    this.arrange();
  }

  show(index, image, ...caption) {
    const panel = Object.assign(this.panels[index], { image, bitmap: null });
    panel.figure.classList.remove("stale");
    panel.caption.replaceChildren(...caption);
    if (!this.window) this.setWindow(usualWindow(image.values));
    if (this.view) this.draw();
    else this.fit(image);
  }

  setWindow([low, high]) {
    if (high > low) {
      const unit = 10 ** Math.floor(Math.log10((high - low) / 100));
      this.window = [low, high].map((end) => rounded(Math.round(end / unit) * unit, 10));
      for (const panel of this.panels) panel.bitmap = null;
      this.draw();
      this.onWindow();
    }
    this.ends.forEach((end, index) => (end.value = this.window?.[index] ?? ""));
  }

  fit(bounds = this.firstImage) {
    if (!bounds) return;
    const { across: [left, right], up: [bottom, top] } = bounds;
    this.view = { x: (left + right) / 2, y: (bottom + top) / 2, width: right - left, height: top - bottom };
    this.draw();
  }

  // The number of columns that leaves the panels largest.
  arrange() {
    const { clientWidth, clientHeight } = this.grid, count = this.panels.length;
    const side = (columns) => Math.min(clientWidth / columns, clientHeight / Math.ceil(count / columns));
    let best = 1;
    for (let columns = 2; columns <= count; columns++) if (side(columns) > side(best)) best = columns;
    this.grid.style.gridTemplateColumns = `repeat(${best}, 1fr)`;
    this.draw();
  }

  // The screen's pixels for each unit of the image.
  scale({ canvas }) {
    return Math.min(canvas.clientWidth / this.view.width, canvas.clientHeight / this.view.height);
  }

  placeOf(panel, event) {
    const { left, top, width, height } = panel.canvas.getBoundingClientRect(), scale = this.scale(panel);
    return {
      x: this.view.x + (event.clientX - left - width / 2) / scale,
      y: this.view.y - (event.clientY - top - height / 2) / scale,
    };
  }

  draw() {
    for (const panel of this.panels) {
      const { canvas, image } = panel, { clientWidth: width, clientHeight: height } = canvas;
      if (!(image && this.view && width && height)) continue;
      Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
      const context = canvas.getContext("2d"), scale = this.scale(panel);
      const rectangle = ({ across: [left, right], up: [bottom, top] }) => [
        width / 2 + (left - this.view.x) * scale,
        height / 2 - (top - this.view.y) * scale,
        (right - left) * scale,
        (top - bottom) * scale,
      ];
      context.scale(devicePixelRatio, devicePixelRatio);
      context.imageSmoothingEnabled = rectangle(image)[2] < 2 * image.width; // from there on, voxels show as squares
      context.imageSmoothingQuality = "high";
      context.drawImage((panel.bitmap ??= greyBitmap(image, this.window)), ...rectangle(image));
      Object.assign(context, { strokeStyle: "#ffb020", lineWidth: 2 });
      if (this.box) context.strokeRect(...rectangle(this.box));
    }
  }

  drag(panel, start, event) {
    const now = this.placeOf(panel, event), ordered = (a, b) => [Math.min(a, b), Math.max(a, b)];
    if (start.event.button === 2) {
      const [low, high] = start.window, width = (high - low) * Math.exp((event.clientX - start.event.clientX) / 200);
      const level = (low + high) / 2 + ((high - low) * (event.clientY - start.event.clientY)) / 400;
      return this.setWindow([level - width / 2, level + width / 2]);
    }
    if (this.onBox) this.box = { across: ordered(start.x, now.x), up: ordered(start.y, now.y) };
    else Object.assign(this.view, { x: this.view.x + start.x - now.x, y: this.view.y + start.y - now.y });
    this.draw();
  }

  zoom(panel, event) {
    const { x, y } = this.placeOf(panel, event), { view } = this;
    const factor = Math.exp(Math.max(-0.3, Math.min(0.3, event.deltaY * (event.deltaMode ? 0.08 : 0.002))));
    this.view = { x: x + (view.x - x) * factor, y: y + (view.y - y) * factor, width: view.width * factor, height: view.height * factor };
    this.draw();
  }

  listen(panel) {
    const { canvas } = panel;
    let start = null;
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.onpointerleave = () => (this.readout.value = "");
    canvas.onpointerdown = (event) => {
      if (!this.view) return;
      canvas.setPointerCapture(event.pointerId);
      start = { ...this.placeOf(panel, event), event, window: this.window, box: this.box };
    };
    canvas.onpointermove = (event) => {
      if (!this.view) return;
      if (start) this.drag(panel, start, event);
      const { x, y } = this.placeOf(panel, event);
      const values = this.panels.map(({ image }) => (image ? valueAt(image, x, y) : null));
      const shown = values.map((value) => (value === null ? "none" : rounded(value))).join(" | ");
      this.readout.value = values.some((value) => value !== null) ? this.describe(x, y, shown) : "";
    };
    canvas.onpointerup = (event) => {
      if (start && this.onBox && start.event.button !== 2) {
        const reach = Math.min(Math.abs(event.clientX - start.event.clientX), Math.abs(event.clientY - start.event.clientY));
        if (reach >= LEAST_BOX_PIXELS) this.onBox(this.box);
        else this.box = start.box;
        this.draw();
      }
      start = null;
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      if (this.view) this.zoom(panel, event);
    };
  }
}
