// One control, as the server describes it: a number with a slider, a tick box, or a list.

import { element, rounded, showError } from "./dom.js";

export class Control {
  chosen = null; // null while it is as it was loaded

  constructor(parent, description, onChange) {
    Object.assign(this, { description, onChange });
    const { name, label, value, options, min, max, step } = description, id = `control-${name}`;
    if (options) this.input = element("select", { id }, ...options.map(([value, text]) => element("option", { value }, text)));
    else this.input = element("input", { id, type: typeof value === "boolean" ? "checkbox" : "text" });
    this.input.onchange = () => this.enter();
    const reset = element("button", { className: "reset", title: "Back to the loaded value", ariaLabel: `Reset ${name}` }, "↺");
    reset.onclick = () => this.choose(null);
    this.root = element("div", { className: "control" }, element("label", { htmlFor: id }, label), this.input, reset);
    if (step) {
      this.slider = element("input", { type: "range", min, max: max + step / 1000, step, ariaLabel: `Slider for ${name}` });
      this.slider.oninput = () => this.choose(rounded(this.slider.valueAsNumber, 7));
      this.root.append(this.slider);
    }
    parent.append(this.root);
    this.display();
  }

  get value() {
    return this.chosen ?? this.description.value;
  }

  // The value that a user's text stands for. Throws if it stands for none.
  parse(text) {
    const { label, options, value, usual } = this.description, word = text.trim().toLowerCase();
    const words = options ? options.map(([name]) => name) : typeof value === "boolean" ? ["off", "on"] : null;
    if (words && !words.includes(word)) throw new Error(`${label} takes ${words.join(", ")}; not "${text}".`);
    if (words) return options ? word : word === "on";
    if (usual && ["", "auto"].includes(word)) return "auto";
    if (!word || !Number.isFinite(Number(word))) throw new Error(`${label} takes a number, with a decimal point; not "${text}".`);
    return Number(word);
  }

  format(value) {
    return typeof value === "boolean" ? (value ? "on" : "off") : String(typeof value === "number" ? rounded(value, 6) : value);
  }

  // Values to offer for a comparison.
  suggestions() {
    const { options, apart, usual, min } = this.description;
    if (options) return options.slice(0, 4).map(([name]) => name);
    if (!apart) return ["off", "on"];
    const first = Math.max((this.value === "auto" ? usual : this.value) - apart, Math.min(min, Number(this.value) || min));
    return [0, 1, 2, 3].map((count) => rounded(Math.round((first + count * apart) * 1e4) / 1e4, usual ? 2 : 6));
  }

  enter() {
    try {
      this.choose(this.input.type === "checkbox" ? this.input.checked : this.parse(this.input.value));
    } catch (error) {
      showError(error.message);
      this.display();
    }
  }

  choose(value) {
    this.chosen = value === this.description.value ? null : value;
    this.display();
    this.onChange();
  }

  display() {
    if (this.input.type === "checkbox") this.input.checked = this.value;
    else this.input.value = this.format(this.value);
    if (this.slider) this.slider.value = this.value === "auto" ? this.description.usual : this.value;
    this.root.classList.toggle("changed", this.chosen !== null);
  }
}
