// The table of nodes. Its rows are updated in place, so that the keyboard's focus stays.

import { renderSwitch, switchService } from "./controls.js";
import * as dom from "./dom.js";
import { changed, dataOf, model, now, onChange } from "./model.js";

const { byId, element, fixed, NONE, setText } = dom;
const SVG = "http://www.w3.org/2000/svg";
const SPARK_DB = 3;

/** The verdicts of status.py. */
export const STATES = {
  "in-sync": { tone: "good", label: "In sync" },
  "was-in-sync": { tone: "quiet", label: "Was in sync" },
  unmeasured: { tone: "quiet", label: "Not sounded" },
  waiting: { tone: "quiet", label: "Connecting" },
  "out-of-sync": { tone: "warn", label: "Out of sync" },
  silent: { tone: "bad", label: "Not heard" },
  "no-radio": { tone: "bad", label: "No radio" },
  lost: { tone: "bad", label: "Lost" },
  refused: { tone: "bad", label: "Refused" },
};

let rows = [];

function buildRow(number) {
  const use = element("input");
  use.type = "checkbox";
  use.addEventListener("change", () => {
    model.unused[use.checked ? "delete" : "add"](number);
  });
  const name = element("span", "name");
  const pick = element("button", "pick", element("span", "number", String(number)), name);
  dom.onPress(pick, () => {
    model.node = model.node === number ? null : number;
    changed();
  });
  const heading = element("th", "text", pick);
  heading.scope = "row";
  const state = element("span", "state");
  const [level, offset, timing, gain, age] = Array.from({ length: 5 }, () =>
    element("td", "measured"),
  );
  const [tx, rx] = [element("td"), element("td")];
  const chart = document.createElementNS(SVG, "svg");
  const spark = chart.appendChild(document.createElementNS(SVG, "polyline"));
  chart.setAttribute("aria-hidden", "true");
  const power = element("button", "small");
  dom.onPress(power, () => switchService(number, model.status.nodes[number]));
  const row = element("tr", "", element("td", "text", use), heading, element("td", "text", state));
  row.append(level, offset, timing, gain, tx, rx, element("td", "", chart), age);
  row.append(element("td", "", power));
  row.dataset.node = number;
  return { row, use, pick, name, state, level, offset, timing, gain, tx, rx, spark, age, power };
}

function setValue(cell, text, outside = false) {
  setText(cell, text);
  cell.classList.toggle("outside", outside);
}

function renderRow(cells, node) {
  const { limits, virtual } = model.status;
  const { tone, label } = model.online ? STATES[node.verdict] : { tone: "quiet", label: "Unknown" };
  const selected = node.number === model.node;
  const recent = node.measured_at !== null && now() - node.measured_at <= limits.fresh_s;
  cells.row.classList.toggle("selected", selected);
  cells.row.classList.toggle("old", !recent || tone === "bad" || tone === "quiet");
  cells.use.checked = !model.unused.has(node.number);
  cells.use.setAttribute("aria-label", `Use ${node.name}`);
  cells.pick.setAttribute("aria-pressed", String(selected));
  cells.pick.title = node.name;
  setText(cells.name, node.name);
  dom.setState(cells.state, tone, label);

  const { level_error_db: level, cfo_hz: offset } = node;
  setValue(cells.level, fixed(level, 2, { plus: true }), Math.abs(level) > limits.level_db);
  setValue(cells.offset, fixed(offset, 1, { plus: true }), Math.abs(offset) >= limits.cfo_hz);
  setValue(cells.timing, fixed(node.delay_samples, 2, { plus: true }));
  setValue(cells.gain, ...gainOf(node));
  setText(cells.tx, fixed(node.tx_gain_db, 2));
  setText(cells.rx, fixed(node.rx_gain_db, 0));
  setText(cells.age, node.measured ? dom.ago(node.measured_at, now()) : NONE);

  const levels = (node.measured && dataOf("responses")?.[node.number]?.db) || [];
  const points = levels
    .map((db, index) => [(56 * index) / (levels.length - 1), 10 - (10 * (db - level)) / SPARK_DB])
    .join(" ");
  if (cells.spark.getAttribute("points") !== points) cells.spark.setAttribute("points", points);
  cells.power.parentNode.hidden = !virtual;
  renderSwitch(cells.power, node.number, node);
}

/** The node's gain in the last burst, and whether the burst was rejected for it. */
function gainOf(node) {
  const burst = dataOf("burst");
  const place = burst?.nodes.indexOf(node.number) ?? -1;
  if (place < 0 || node.level_error_db === null) return [NONE];
  const [re, im] = burst.gains[place];
  const text = `${fixed(Math.hypot(re, im), 3)} ∠ ${fixed(Math.atan2(im, re), 2, { plus: true })}`;
  return [text, burst.suspects.includes(node.number)];
}

/** Nodes with the same trouble share a line. */
function problems(nodes) {
  const found = new Map();
  for (const node of nodes) {
    const text = node.advice;
    if (!text) continue;
    if (!found.has(text)) found.set(text, { text, tone: STATES[node.verdict].tone, names: [] });
    found.get(text).names.push(node.name);
  }
  return [...found.values()];
}

function describe(node) {
  const facts = [
    `${node.name} on ${node.machine}`,
    `service ${node.address}`,
    `radio ${node.radio}`,
  ];
  if (node.core_version) facts.push(dom.firmware(node));
  if (node.correction_hz !== null) {
    facts.push(`frequency correction ${fixed(node.correction_hz, 0, { plus: true })} Hz`);
  }
  if (node.health === "unwatched") facts.push(node.problem);
  return facts.join(" · ");
}

onChange(() => {
  const { nodes, limits, virtual } = model.status;
  if (rows.length !== nodes.length) {
    rows = nodes.map((node) => buildRow(node.number));
    byId("node-rows").replaceChildren(...rows.map((cells) => cells.row));
    model.node = null;
  }
  nodes.forEach((node, number) => renderRow(rows[number], node));
  byId("switch-heading").hidden = !virtual;
  setText(
    byId("nodes-rule"),
    `In sync: level within ±${limits.level_db} dB and offset under ${limits.cfo_hz} Hz`,
  );
  dom.setList(byId("problems"), problems(nodes), ({ text, tone, names }) => {
    const who = element("strong", "", names.join(", "));
    return element("li", tone === "bad" ? "" : "warn", who, `: ${text}`);
  });
  const hint = "Select a node's name to pick it out in every plot.";
  setText(byId("node-detail"), model.node === null ? hint : describe(nodes[model.node]));
});
