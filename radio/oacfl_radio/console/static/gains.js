// The nodes' gains on the complex plane, over the region in which they are valid.

import { byId, counted } from "./dom.js";
import { changed, dataOf, model, onChange, stamp } from "./model.js";
import { extent, Plot } from "./plot.js";

function drawRegion(frame) {
  const { min_gain: radius, min_real_to_imaginary: ratio } = model.status.limits;
  const far = 2 * Math.max(...frame.x.map(Math.abs), radius);
  const arc = [-1, -0.5, 0, 0.5, 1].map((share) => share * Math.atan(1 / ratio));
  const inner = arc.map((angle) => [radius * Math.cos(angle), radius * Math.sin(angle)]);
  const outline = [[far, -far / ratio], ...inner, [far, far / ratio]];
  frame.line(outline, { fill: "good-fill", stroke: "good", width: 1 });
}

function drawCircle(frame) {
  const radius = model.status.limits.target_gain;
  const angles = Array.from({ length: 65 }, (_, step) => (step * Math.PI) / 32);
  const circle = angles.map((angle) => [radius * Math.cos(angle), radius * Math.sin(angle)]);
  frame.line(circle, { stroke: "good", width: 1 });
}

function paint(plot) {
  const target = model.status.limits.target_gain;
  const burst = dataOf("burst");
  const [gains, earlier] = [burst?.gains ?? [], dataOf("trials")?.gains ?? []];
  const zoomed = byId("gains-zoom").checked;
  // Stock radios share no phase, so every gain on a circle is as good as the target.
  const stock = model.status.fusion.firmware === "stock";
  const whole = [-target * 1.25, target * 1.25];
  const near = zoomed
    ? [
        [target - 0.01, target + 0.01],
        [-0.01, 0.01],
      ]
    : [
        [0, target * 1.25],
        [-target / 4, target / 4],
      ];
  const [x, y] = stock ? [whole, whole] : near;
  // One bad trial long ago must not spoil the close view.
  const held = zoomed ? gains : [...gains, ...earlier];
  const frame = plot.frame({
    x: extent(
      held.map(([re]) => re),
      x,
      zoomed ? 0.4 : 0.05,
    ),
    y: extent(
      held.map(([, im]) => im),
      y,
      zoomed ? 0.4 : 0.05,
    ),
    xLabel: "Re ξ",
    yLabel: "Im ξ",
    equal: true,
    behind: stock ? drawCircle : drawRegion,
  });
  if (!zoomed && !stock)
    plot.text("valid", frame.px(target * 0.55), frame.py(0) - 8, { colour: "good" });
  frame.marks(earlier, "circle", 1.4, { fill: "faint" });
  gains.forEach((gain, place) => {
    if (burst.valid[place])
      frame.marks([gain], "circle", 4, { fill: "data", stroke: "panel", width: 1 });
    else frame.marks([gain], "cross", 4.5, { stroke: "bad", width: 2 });
  });
  frame.marks([[target, 0]], "plus", 8, { stroke: "ink", width: 1.5 });
  const label = (place, colour) => frame.label(String(burst.nodes[place]), gains[place], colour);
  const selected = burst?.nodes.indexOf(model.node) ?? -1;
  if (selected >= 0) {
    frame.marks([gains[selected]], "circle", 7, { stroke: "chosen", width: 2 });
    label(selected, "chosen");
  }
  for (const place of gains.keys()) if (!burst.valid[place]) label(place, "bad");
  if (zoomed) for (const place of gains.keys()) label(place, "ink");
  if (!burst) return "The validity region on the complex plane, with no gains yet";
  return `${counted(gains.length, "gain")}, of which ${burst.valid.filter(Boolean).length} are valid`;
}

const plot = new Plot(byId("gains-plot"), paint);
byId("gains-zoom").addEventListener("change", changed);
onChange(() => {
  const { burst, trials } = model.sections;
  plot.update(burst.id, trials.id, model.node, byId("gains-zoom").checked);
  stamp("gains", "burst", ({ number }) => `Burst ${number}`);
});
