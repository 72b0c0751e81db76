// The preview page: its three tabs, and how the controls lead to slices and to the config.

import { Control } from "./control.js";
import { $, element, listIn, press, rounded, showError } from "./dom.js";
import { Region } from "./region.js";
import { ask, askImage } from "./requests.js";
import { Slices } from "./slices.js";
import { Viewer } from "./viewer.js";

const MOST_PANELS = 12;
const complain = (error) => showError(error.message);

// Calls `get` for the latest wish only, and never twice at once.
function latestOnly(get) {
  let isRunning = false, isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) return;
    for (isRunning = true; isWanted; ) {
      isWanted = false;
      await get().catch(complain);
    }
    isRunning = false;
  };
}

class SliceTab {
  compared = null; // {control, values}

  constructor(scan) {
    this.scan = scan;
    const digits = Math.max(Math.ceil(-Math.log10(scan.voxel_mm)) + 1, 0);
    this.viewer = new Viewer($("slice-viewer"), (x, y, values) => `x ${x.toFixed(digits)} mm, y ${y.toFixed(digits)} mm: ${values} /mm`);
    if (scan.window) this.viewer.setWindow(scan.window);
    this.slices = new Slices((request, image) => this.show(request, image));
    this.height = new Control($("controls"), { name: "height", label: "Height, mm", ...scan.heights }, () => this.refresh());
    this.height.root.hidden = scan.heights.min === scan.heights.max;
    this.controls = scan.controls.map((description) => {
      const control = new Control($("controls"), description, () => this.changed(control));
      return control;
    });
    this.method = this.named("method");
    this.region = new Region(this.viewer, scan, () => this.shownHeight, (redraws) => (redraws ? this.refresh() : this.showConfig()));
    this.showConfig = latestOnly(async () => {
      this.remember();
      this.display(await ask("config", this.choices()));
    });
    $("keep-window").onchange = this.showConfig;
    this.viewer.onWindow = () => $("keep-window").checked && this.showConfig();
    $("save").textContent = scan.output ? "Save" : "Download";
    $("save").onclick = () => this.save().catch(complain);
    $("compare-what").onchange = () => this.suggest();
    $("compare-end").onclick = () => this.compare(null);
    $("compare").onsubmit = (event) => {
      event.preventDefault();
      this.compareTyped();
    };
    this.recall();
    this.offerControls();
    this.refresh();
  }

  // The choices outlast a reloading of the page. Each run of the command has its own address.
  remember() {
    const chosen = [this.height, ...this.controls].map((control) => control.chosen);
    sessionStorage.setItem(location.pathname, JSON.stringify({ chosen, region: this.region.state, window: this.choices().window }));
  }

  recall() {
    const { chosen = [], region, window } = JSON.parse(sessionStorage.getItem(location.pathname)) ?? {};
    [this.height, ...this.controls].forEach((control, index) => Object.assign(control, { chosen: chosen[index] ?? null }).display());
    if (region) this.region.state = region;
    if (window) this.viewer.setWindow(window);
    $("keep-window").checked = Boolean(window);
  }

  named(name) {
    return this.controls.find((control) => control.description.name === name);
  }

  // Shows the controls that the chosen method heeds.
  offerControls() {
    for (const { root, description } of this.controls) root.hidden = description.methods?.includes(this.method.value) === false;
    const names = this.controls.filter(({ root }) => !root.hidden).map(({ description }) => description.name);
    const before = $("compare-what").value;
    $("compare-what").replaceChildren(...names.map((name) => element("option", { selected: name === before }, name)));
    if (!names.includes(before)) this.suggest();
  }

  suggest() {
    $("compare-values").value = this.named($("compare-what").value).suggestions().join(", ");
  }

  changed(control) {
    this.offerControls();
    if (control.description.name === $("compare-what").value) this.suggest();
    const endsComparison = this.compared && (this.compared.control === control || this.compared.control.root.hidden);
    this.compare(endsComparison ? null : this.compared);
  }

  compareTyped() {
    const control = this.named($("compare-what").value), typed = $("compare-values").value;
    const texts = typed.split(typed.includes(";") ? /[;\s]+/ : /[,\s]+/).filter(Boolean); // so that 50,5; 51,5 is not four
    if (!texts.length || texts.length > MOST_PANELS) return showError(`Give 1 to ${MOST_PANELS} values, with commas between.`);
    try {
      this.compare({ control, values: texts.map((text) => control.parse(text)) });
    } catch (error) {
      complain(error);
    }
  }

  compare(compared) {
    this.compared = compared;
    $("compare-end").hidden = !compared;
    this.refresh();
  }

  choices() {
    const chosen = Object.fromEntries(this.controls.map(({ description, chosen }) => [description.name, chosen]));
    const window = $("keep-window").checked ? this.viewer.window : null;
    return { ...chosen, method: this.method.value, region: this.region.choice, window };
  }

  refresh() {
    const choices = { ...this.choices(), ...(this.region.isShown ? {} : { region: this.region.whole }) };
    const { control, values = [null] } = this.compared ?? {};
    this.viewer.setCount(values.length);
    this.round = {};
    this.slices.request(
      values.map((value, index) => ({
        choices: control ? { ...choices, [control.description.name]: value } : choices,
        height_mm: this.height.value,
        ...{ index, control, value, round: this.round, isRegion: this.region.isShown },
      })),
    );
    this.showConfig();
  }

  show({ index, control, value, round, isRegion, height_mm }, image) {
    // While a slider moves, a slice of a moment ago is better than none.
    const isLate = round !== this.round;
    if (isLate && (control || this.compared || isRegion !== this.region.isShown)) return;
    const facts = [
      control && `${control.description.name} ${control.format(value)}`,
      !index && control?.description.name !== "method" && image.method,
      !index && `z = ${rounded(Math.round(image.z * 1e6) / 1e6)} mm`,
      !index && Math.abs(image.z - height_mm) > this.scan.heights.step && `the nearest in the ${isRegion ? "region" : "volume"}`,
      image.resolution_mm && `edges ${rounded(image.resolution_mm, 3)} mm`,
      image.has_no_rings && "no rings were found",
      image.is_draft && "draft",
    ];
    const use = control ? [element("button", { onclick: () => control.choose(value) }, "Use")] : [];
    this.shownHeight = Math.round(image.z * 1e6) / 1e6;
    this.viewer.show(index, image, facts.filter(Boolean).join(", "), ...use);
    this.viewer.panels[index].figure.classList.toggle("stale", isLate);
    listIn($("slice-warnings"), [...new Set(this.viewer.panels.flatMap((panel) => panel.image?.warnings ?? []))]);
  }

  display({ yaml, command }) {
    if (yaml !== $("yaml").textContent) $("saved").textContent = "";
    $("yaml").textContent = yaml;
    $("command").textContent = command;
  }

  async save() {
    const config = await ask(this.scan.output ? "save" : "config", this.choices());
    this.display(config);
    if (this.scan.output) return ($("saved").textContent = `Saved as ${this.scan.output}`);
    element("a", { href: URL.createObjectURL(new Blob([config.yaml])), download: "preview.yaml" }).click();
  }
}

function startFrames({ shape: [views, rows] }) {
  const down = rows === 1 ? "view" : "row";
  const viewer = new Viewer($("frame-viewer"), (x, y, value) => `column ${Math.round(x)}, ${down} ${Math.round(-y)}: transmission ${value}`);
  viewer.setCount(1);
  const load = latestOnly(async () => {
    const view = Math.min(Math.max(Math.round(control.value), 0), views - 1), image = await askImage(`frame/${view}`);
    viewer.show(0, image, rows === 1 ? "The sinogram, corrected" : `View ${view} at ${rounded(image.angle, 5)} degrees, corrected as loaded`);
  });
  const control = new Control($("frame-control"), { name: "view", label: "View", value: 0, min: 0, max: views - 1, step: 1 }, load);
  control.root.hidden = rows === 1;
  load();
}

function startFindings({ findings, warnings, note, has_evidence }) {
  const text = (value) => (Array.isArray(value) ? value.map(text).join(", ") : String(typeof value === "number" ? rounded(value, 6) : (value ?? "none")));
  const rows = Object.entries(findings).map(([name, { value, uncertainty, source, doubt }]) => [
    name,
    text(value) + (uncertainty ? ` ± ${rounded(uncertainty, 2)}` : ""),
    source + (doubt ? `, since ${doubt}` : ""),
  ]);
  $("finding-rows").append(...rows.map((cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)))));
  listIn($("warnings"), warnings);
  $("note").textContent = note;
  if (has_evidence) Object.assign($("evidence"), { src: "evidence.png", hidden: false });
}

function start(scan) {
  document.title = `${scan.title}: cbct-mbir preview`;
  $("title").textContent = scan.title;
  Object.assign($("warning-count"), { textContent: scan.warnings.length, hidden: !scan.warnings.length });
  const unopened = { frames: startFrames, findings: startFindings }, tabs = document.querySelectorAll("[data-tab]");
  for (const button of tabs)
    button.onclick = () => {
      for (const other of tabs) {
        press(other, other === button);
        $(other.dataset.tab).hidden = other !== button;
      }
      unopened[button.dataset.tab]?.(scan);
      delete unopened[button.dataset.tab];
    };
  new SliceTab(scan);
}

ask("scan").then(start).catch(complain);
