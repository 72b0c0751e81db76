// The region to reconstruct: a box drawn on the slice, its thickness and its voxels.

import { $, isPressed, press, rounded, showError } from "./dom.js";

const FIELDS = ["voxel", "z", "thickness"];

export class Region {
  // `height()` is the slice's. `onChange(redraws)` is told whether the slice itself changes.
  constructor(viewer, scan, height, onChange) {
    Object.assign(this, { viewer, scan, height, onChange });
    const { across, up, voxel_mm = rounded(scan.voxel_mm), z = 0, thickness = 1 } = scan.region ?? {}, isAsLoaded = Boolean(scan.region);
    this.state = { box: isAsLoaded ? { across, up } : null, fields: [voxel_mm, z, thickness], isShown: isAsLoaded, isAsLoaded };
    for (const name of ["z", "thickness"]) $(`region-${name}`).parentElement.hidden = scan.shape[1] === 1;
    for (const name of FIELDS) $(`region-${name}`).onchange = () => this.edit();
    $("region-draw").onclick = () => this.setDrawing(!isPressed($("region-draw")));
    $("region-show").onclick = () => this.update(this.box, !this.isShown);
    $("region-clear").onclick = () => this.update(null, false);
  }

  get isShown() {
    return isPressed($("region-show"));
  }

  get fields() {
    return FIELDS.map((name) => $(`region-${name}`).valueAsNumber);
  }

  // The choice that asks for no region.
  get whole() {
    return this.scan.region ? "whole" : null;
  }

  // As the server takes it. Null leaves the loaded config's volume as it is.
  get choice() {
    if (!this.box) return this.whole;
    if (this.isAsLoaded) return null;
    const [voxel_mm, z, thickness] = this.accepted, spans = [this.box.up, this.box.across];
    const unit = 10 ** Math.floor(Math.log10(voxel_mm / 10));
    return {
      center_mm: [z, ...spans.map(([low, high]) => rounded(Math.round((low + high) / 2 / unit) * unit, 10))],
      size_mm: [thickness, ...spans.map(([low, high]) => high - low)],
      voxel_mm,
    };
  }

  fill(values) {
    FIELDS.forEach((name, index) => ($(`region-${name}`).value = rounded(values[index], 6)));
    this.accepted = this.fields;
  }

  get state() {
    return { box: this.box, fields: this.accepted, isShown: this.isShown, isAsLoaded: this.isAsLoaded };
  }

  set state({ box, fields, isShown, isAsLoaded }) {
    this.fill(fields);
    this.isAsLoaded = isAsLoaded;
    this.display(box, isShown);
  }

  setDrawing(isDrawing) {
    press($("region-draw"), isDrawing);
    this.viewer.root.classList.toggle("drawing", isDrawing);
    this.viewer.onBox = isDrawing ? (box) => this.take(box) : null;
  }

  // A new box is about as thick as it is wide, where the scan reaches that far.
  take(box) {
    const { min, max, step } = this.scan.heights, z = this.height();
    const side = Math.min(box.across[1] - box.across[0], box.up[1] - box.up[0]);
    this.fill([this.fields[0], z, rounded(Math.min(side, 2 * Math.min(z - min, max - z) + step), 3)]);
    this.isAsLoaded = false;
    this.setDrawing(false);
    this.update(box, this.isShown);
  }

  edit() {
    const [voxel, z, thickness] = this.fields;
    if (!(voxel > 0 && thickness > 0 && Number.isFinite(z))) {
      this.fill(this.accepted);
      return showError("A region needs a height, and a voxel and a thickness above zero.");
    }
    this.accepted = this.fields;
    this.isAsLoaded = false;
    this.onChange(this.isShown);
  }

  display(box, isShown) {
    this.box = box;
    this.viewer.box = isShown ? null : box;
    press($("region-show"), isShown);
    for (const name of ["show", "clear", "fields"]) $(`region-${name}`).hidden = !box;
  }

  update(box, isShown) {
    const redraws = isShown || this.isShown;
    this.display(box, isShown);
    if (redraws) this.viewer.view = null; // the next slice is fitted to the panel
    this.viewer.draw();
    this.onChange(redraws);
  }
}
