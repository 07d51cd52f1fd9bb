// The last burst: what was received, and the histogram and functions of one of its parameters.

import * as dom from "./dom.js";
import { changed, dataOf, model, onChange, stamp } from "./model.js";
import { extent, Plot, ticks } from "./plot.js";

const { byId, counted, element, NONE, setState, setText, whole } = dom;
const NO_BURST = "No burst yet.";

function paintConstellation(plot) {
  const burst = dataOf("burst");
  if (!burst) return plot.empty(NO_BURST);
  const points = burst.received.flat();
  const range = (axis) => {
    const [low, high] = extent(
      [...points, ...burst.ideal].map((point) => point[axis]),
      [0, 0],
      0.03,
    );
    return [low - burst.min_distance / 5, high + burst.min_distance / 5];
  };
  // With one digit all sums are real, and equal scales would flatten the scatter around them.
  const equal = burst.digits > 1;
  const frame = plot.frame({
    x: range(0),
    y: range(1),
    xLabel: burst.coherent ? "In phase" : "Energy, in nodes",
    yLabel: burst.coherent ? "Quadrature" : "Value",
    equal,
  });
  const size = Math.min(9, (frame.px(burst.min_distance) - frame.px(0)) / 3);
  frame.marks(burst.ideal, "plus", size, { stroke: "muted", width: 1 });
  frame.marks(points, "circle", 1.6, { fill: "data" });
  frame.marks(burst.received[model.parameter], "circle", 4, { stroke: "chosen", width: 1.5 });
  return `${counted(points.length, "received symbol")} around ${counted(burst.ideal.length, "sum")}`;
}

function paintHistogram(plot) {
  const burst = dataOf("burst");
  if (!burst) return plot.empty(NO_BURST);
  const counts = burst.histograms[model.parameter];
  const values = burst.truth?.values[model.parameter];
  const sent = values ? counts.map((_, level) => values.filter((v) => v === level).length) : [];
  const [x, y] = [
    [-0.6, burst.levels - 0.4],
    [0, Math.max(3, ...counts, ...sent) * 1.12],
  ];
  const integers = (range, count) =>
    ticks(range, Math.min(count, range[1] - range[0]))
      .filter(([value]) => Number.isInteger(value))
      .map(([value]) => [value, String(value)]);
  const frame = plot.frame({
    x,
    y,
    xTicks: integers(x, plot.width / 34),
    yTicks: integers(y, 6),
    xLabel: "Value",
    yLabel: "Nodes",
  });
  counts.forEach((count, level) => frame.box([level - 0.36, level + 0.36], [0, count], "data"));
  const marks = sent
    .map((count, level) => [level, count])
    .filter(([level, n]) => n || counts[level]);
  frame.marks(marks, "diamond", burst.levels > 24 ? 3 : 6, {
    fill: "panel",
    stroke: "ink",
    width: 1.5,
  });
  return `Nodes at each value from 0: ${counts.join(", ")}`;
}

/** The parameters of a test pattern for which some function came out wrong. */
function wrongParameters(burst) {
  if (!burst?.truth) return [];
  const differs = (place) =>
    Object.entries(burst.decoded).some(
      ([name, values]) => values[place] !== burst.truth[name][place],
    );
  return [...burst.histograms.keys()].filter(differs);
}

function renderFunctions(burst) {
  for (const row of document.querySelectorAll("[data-function]")) {
    const name = row.dataset.function;
    const [air, truth] = [burst?.decoded, burst?.truth].map((all) => all?.[name][model.parameter]);
    const show = (value) => {
      if (value === undefined) return NONE;
      return name === "threshold" ? ["no", "yes"][value] : String(value);
    };
    setText(row.querySelector(".air"), show(air));
    setText(row.querySelector(".truth"), show(truth));
    const check = air === truth ? ["good", "Right"] : ["bad", "Wrong"];
    setState(row.querySelector(".state"), ...(truth === undefined ? ["", NONE] : check));
  }
  setText(byId("threshold"), burst ? `sum > ${burst.threshold}` : "");
}

function renderValues(burst) {
  const heading = burst?.truth
    ? "The nodes' values, under their numbers"
    : "In a Flower round the nodes' own values are not known here.";
  setText(byId("values-heading"), burst ? heading : "");
  byId("sent-key").hidden = !burst?.truth;
  const values = burst?.truth?.values[model.parameter] ?? [];
  const items = values.map((value, place) => [burst.nodes[place], value, model.node]);
  dom.setList(byId("values"), items, ([node, value, selected]) => {
    const cells = [element("dt", "", String(node)), element("dd", "", String(value))];
    return element("div", node === selected ? "selected" : "", ...cells);
  });
}

function verdict(burst) {
  const words = [];
  const wrong = burst.truth?.wrong_sums;
  if (burst.truth)
    words.push(`${whole(burst.parameters - wrong)} of ${whole(burst.parameters)} sums right`);
  if (burst.fault) {
    const names = burst.suspects.map((node) => model.status.nodes[node]?.name).join(", ");
    words.push(`A round would repeat this burst: ${burst.fault}${names ? ` (${names})` : ""}`);
  } else {
    words.push("The burst passed every check");
  }
  return [wrong ? "bad" : burst.fault ? "warn" : "good", `${words.join(". ")}.`];
}

const plots = [
  new Plot(byId("constellation-plot"), paintConstellation),
  new Plot(byId("histogram-plot"), paintHistogram),
];
const input = byId("parameter");

input.addEventListener("input", () => {
  if (input.value && input.checkValidity()) model.parameter = input.valueAsNumber - 1;
  changed();
});
dom.onPress(byId("next-wrong"), () => {
  const wrong = wrongParameters(dataOf("burst"));
  model.parameter = wrong.find((place) => place > model.parameter) ?? wrong[0];
  changed();
});

onChange(() => {
  const burst = dataOf("burst");
  const shown = burst?.histograms.length ?? 1;
  model.parameter = Math.min(model.parameter, shown - 1);
  input.max = shown;
  if (document.activeElement !== input) input.value = model.parameter + 1;
  const of = shown < burst?.parameters ? "of the first" : "of";
  setText(byId("parameters"), burst ? `${of} ${whole(shown)}` : "");
  dom.setEnabled(byId("next-wrong"), wrongParameters(burst).length > 0);
  for (const plot of plots) plot.update(model.sections.burst.id, model.parameter);
  renderFunctions(burst);
  renderValues(burst);
  setState(byId("burst-state"), ...(burst ? verdict(burst) : ["", ""]));
  const source = ({ number, round }) =>
    `Burst ${number}, ${round === null ? "test pattern" : `round ${round}`}`;
  stamp("decoded", "burst", source);
  stamp("constellation", "burst", ({ number }) => `Burst ${number}`);
});
