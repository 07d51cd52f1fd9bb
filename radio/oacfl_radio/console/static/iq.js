// The fusion node's received and transmitted samples, under the protocol's segments.

import { byId, element, onPress, setList, whole } from "./dom.js";
import { changed, dataOf, model, onChange, stamp } from "./model.js";
import { Plot, ticks } from "./plot.js";

const PARTS = {
  trigger: ["Trigger", "T0"],
  command: ["Command"],
  trailer: ["Trailer"],
  pilot: ["Pilot exchange", "Pilots"],
  reply: ["Replies"],
  sounding: ["Soundings", "Sound."],
  oac: ["Over-the-air sum", "Sum"],
  triangle: ["Triangles", "Tri."],
};
const FEWEST_SAMPLES = 32;
const STRIP = 33;

/** Joins the nodes' turns into the protocol's parts, such as all the soundings before the sum. */
function partsOf(recording) {
  const parts = [];
  for (const { kind, start, stop } of recording?.segments ?? []) {
    const last = parts.at(-1);
    if (last?.kind === kind || (last?.kind === "pilot" && kind === "reply")) last.stop = stop;
    else parts.push({ kind, start, stop });
  }
  return parts;
}

/** The samples in view. If there are more than pixels, each column's least and greatest. */
function trace(samples, [from, to], columns, microseconds) {
  const [first, last] = [
    Math.max(0, Math.floor(from)),
    Math.min(samples.length, Math.ceil(to) + 1),
  ];
  const step = Math.max(1, Math.floor((last - first) / columns));
  const points = [];
  for (let start = first; start < last; start += step) {
    const column = samples.slice(start, Math.min(start + step, last));
    points.push([start * microseconds, Math.min(...column)]);
    if (step > 1) points.push([start * microseconds, Math.max(...column)]);
  }
  return points;
}

class Scope {
  constructor(direction) {
    this.direction = direction;
    /** The samples in view, or the index of the part in view. With neither, all. */
    this.span = this.part = null;
    this.plot = new Plot(byId(`${direction}-plot`), (plot) => this.paint(plot));
    this.listen(this.plot.canvas);
  }

  get recording() {
    return dataOf("capture")?.[this.direction] ?? null;
  }

  get view() {
    const part = partsOf(this.recording)[this.part];
    if (!part) return this.span ?? [0, this.recording.i.length];
    const margin = (part.stop - part.start) * 0.02;
    return [part.start - margin, part.stop + margin];
  }

  show(span, part = null) {
    if (span) {
      const length = this.recording.i.length;
      const size = Math.min(length, Math.max(FEWEST_SAMPLES, span[1] - span[0]));
      const from = Math.max(0, Math.min(length - size, (span[0] + span[1] - size) / 2));
      span = size < length ? [from, from + size] : null;
    }
    Object.assign(this, { span, part });
    changed();
  }

  listen(canvas) {
    const sampleAt = (x) => {
      const [[from, to], { left, right }] = [this.view, this.frame];
      return from + ((x - left) / (right - left)) * (to - from);
    };
    canvas.addEventListener("pointerdown", (event) => {
      if (!this.recording || event.button) return;
      canvas.setPointerCapture(event.pointerId);
      this.drag = [event.offsetX, event.offsetX];
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!this.drag) return;
      this.drag[1] = event.offsetX;
      this.plot.draw();
    });
    canvas.addEventListener("lostpointercapture", () => {
      const [left, right] = this.drag.sort((a, b) => a - b);
      this.drag = null;
      if (this.recording && right - left > 4) this.show([sampleAt(left), sampleAt(right)]);
      this.plot.draw();
    });
    canvas.addEventListener("dblclick", () => this.show(null));
    canvas.addEventListener("keydown", (event) => {
      // Each end of the view moves by this share of its width.
      const closer = [0.25, -0.25];
      const moves = { "+": closer, "=": closer, "-": [-0.5, 0.5], 0: [-1e6, 1e6] };
      const move = { ...moves, ArrowLeft: [-0.25, -0.25], ArrowRight: [0.25, 0.25] }[event.key];
      if (!move || !this.recording || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      const [from, to] = this.view;
      this.show([from + move[0] * (to - from), to + move[1] * (to - from)]);
    });
  }

  /** The largest value in view. The radio's own replies saturate it, so they count only alone. */
  peak([from, to]) {
    const { i, q, segments } = this.recording;
    const within = (spans) => {
      let peak = 0;
      for (const { start, stop } of spans) {
        const end = Math.min(stop, to, i.length);
        for (let n = Math.ceil(Math.max(start, from, 0)); n < end; n++) {
          peak = Math.max(peak, Math.abs(i[n]), Math.abs(q[n]));
        }
      }
      return peak;
    };
    const others = this.direction === "received" ? segments.filter((s) => s.kind !== "reply") : [];
    return Math.max(within(others) || within([{ start: from, stop: to }]), 0.002);
  }

  paint(plot) {
    const { recording } = this;
    const silent = this.direction === "sent" && model.status.fusion.firmware === "stock";
    if (!recording) return plot.empty(silent ? "It never transmits." : "Nothing captured yet.");
    const [view, microseconds] = [this.view, 1e6 / recording.sample_rate_hz];
    const x = view.map((sample) => sample * microseconds);
    const limit = 1.1 * this.peak(view);
    const y = [-limit, limit];
    const all = ticks(y, 3);
    const yTicks = [all[0], [0, "0"], all.at(-1)];
    const times = ({ start, stop }) => [start * microseconds, stop * microseconds];
    const behind = (frame) => {
      partsOf(recording).forEach((part, index) => index % 2 || frame.box(times(part), y, "shade"));
      for (const segment of recording.segments) {
        if (segment.node === model.node && model.node !== null)
          frame.box(times(segment), y, "chosen-fill");
      }
    };
    plot.lanes(2, STRIP + 3).forEach((lane, index) => {
      const labels = [{ yLabel: "I" }, { yLabel: "Q", xLabel: "Time in the recording (µs)" }][
        index
      ];
      const frame = (this.frame = plot.frame({ ...lane, ...labels, x, y, yTicks, behind }));
      const points = trace(recording["iq"[index]], view, frame.right - frame.left, microseconds);
      frame.line(points, { stroke: ["data", "second"][index], width: 1 });
    });
    this.paintSegments(plot, times);
    if (this.drag) {
      for (const at of this.drag) plot.rectangle(at, STRIP, 2, this.frame.bottom - STRIP, "ink");
    }
    const names = partsOf(recording)
      .map((part) => PARTS[part.kind][0])
      .join(", ");
    return (
      `Samples ${whole(Math.round(view[0]))} to ${whole(Math.round(view[1]))} of ` +
      `${whole(recording.i.length)}, ${this.direction}. Parts: ${names}`
    );
  }

  /** Above the traces: the parts by name, and below them whose turn it is. */
  paintSegments(plot, times) {
    const { frame, recording } = this;
    const pixels = (span) =>
      times(span).map((time) => Math.max(frame.left, Math.min(frame.right, frame.px(time))));
    for (const part of partsOf(recording)) {
      const [left, right] = pixels(part);
      if (right - left < 1) continue;
      plot.rectangle(left + 1, 16, Math.max(1, right - left - 2), 2, "ink");
      const name = PARTS[part.kind].find((text) => plot.textWidth(text) <= right - left + 8);
      plot.text(name ?? "", (left + right) / 2, 8, { colour: "ink" });
    }
    const whose = this.direction === "received" ? (s) => s.kind !== "reply" : () => true;
    let free = 0;
    for (const segment of recording.segments.filter((s) => s.node !== null && whose(s))) {
      const [left, right] = pixels(segment);
      const [middle, half] = [(left + right) / 2, plot.textWidth(String(segment.node), 11) / 2];
      if (right === left || middle - half < free) continue;
      const selected = segment.node === model.node;
      const style = { size: 11, bold: selected, colour: selected ? "chosen" : "muted" };
      plot.text(String(segment.node), middle, 26, style);
      free = middle + half + 3;
    }
  }

  render() {
    // A view of one kind of recording means nothing in another.
    const layout = `${this.recording?.i.length} ${partsOf(this.recording).length}`;
    if (layout !== this.layout) Object.assign(this, { layout, span: null, part: null });
    this.plot.update(model.sections.capture.id, model.node, this.span, this.part);
  }
}

const [received, sent] = [new Scope("received"), new Scope("sent")];

onChange(() => {
  received.render();
  sent.render();
  const names = partsOf(received.recording).map((part) => PARTS[part.kind][0]);
  const again = (name, index) => (names.indexOf(name) < index ? `${name} after` : name);
  const choices = names.length ? ["All", ...names.map(again)] : [];
  setList(byId("iq-parts"), choices, (name, index) => {
    const button = element("button", "small", name);
    onPress(button, () => received.show(null, index ? index - 1 : null));
    return button;
  });
  [...byId("iq-parts").children].forEach((button, index) => {
    const pressed = received.span === null && (received.part ?? -1) === index - 1;
    button.setAttribute("aria-pressed", String(pressed));
  });
  stamp("iq", "capture", ({ burst }) => (burst === null ? "Sounding" : `Burst ${burst}`));
});
