// Gets the panels' slices from the server, one request at a time. Newer wishes replace older ones.

import { $, showError } from "./dom.js";
import { Stopped, ask, askImage } from "./requests.js";

const POLL_MILLISECONDS = 250;

export class Slices {
  wanted = null; // the requests that wait for their turn
  isRunning = false;
  isQuick = false; // whether the request in flight ends soon. It is not stopped, so that a moving slider shows slices.
  isCancelled = false;
  stopping = Promise.resolve();

  // `onSlice(request, image)` shows a slice.
  constructor(onSlice) {
    this.onSlice = onSlice;
    $("stop").onclick = () => {
      this.wanted = null;
      this.cancel(true);
    };
  }

  cancel(evenIfQuick) {
    this.isCancelled = true;
    if (this.isRunning && (evenIfQuick || !this.isQuick)) this.stopping = ask("stop", {}).catch(() => {});
  }

  // Each request has the `index` of its panel, its `choices` and its `height_mm`.
  async request(requests) {
    this.wanted = requests;
    this.cancel(false);
    if (this.isRunning) return;
    this.isRunning = true;
    document.body.ariaBusy = true;
    const poll = setInterval(() => this.showProgress(), POLL_MILLISECONDS);
    while (this.wanted) {
      const next = this.wanted;
      this.wanted = null;
      await this.stopping; // or it might stop the next slice
      if (!this.wanted) await this.make(next);
    }
    clearInterval(poll);
    this.isRunning = document.body.ariaBusy = false;
    $("progress").hidden = $("stop").hidden = true;
  }

  // Every panel comes quickly at first, and then again in full if that was a draft.
  async make(requests) {
    const queue = requests.map((request) => [request, true]), started = performance.now();
    this.isCancelled = false;
    showError(null);
    try {
      for (const [request, is_quick] of queue) {
        if (this.isCancelled) throw new Stopped();
        const { choices, height_mm } = request;
        this.isQuick = is_quick && choices.method === "fdk";
        const image = await askImage("slice", { choices, height_mm, is_quick });
        this.onSlice(request, image);
        if (image.is_draft) queue.push([request, false]);
      }
      $("status").textContent = `Done in ${((performance.now() - started) / 1000).toFixed(1)} s`;
    } catch (error) {
      $("status").textContent = error instanceof Stopped && !this.wanted ? "Stopped" : "";
      if (!(error instanceof Stopped)) showError(error.message);
    }
  }

  async showProgress() {
    const { label, done, total } = await ask("progress").catch(() => ({}));
    if (!this.isRunning || !label) return;
    $("status").textContent = total ? `${label}: ${done} of ${label === "Iterations" ? "at most " : ""}${total}` : label;
    if (total) $("progress").value = done / total;
    else $("progress").removeAttribute("value");
    $("progress").hidden = $("stop").hidden = false;
  }
}
