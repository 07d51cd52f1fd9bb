// The top of the page, the three cards below the buttons, and the events.

import { renderSwitch, switchService } from "./controls.js";
import * as dom from "./dom.js";
import { model, now, onChange } from "./model.js";
import { STATES } from "./nodes.js";

const { ago, byId, clock, counted, element, sentence, setState, setText, whole } = dom;

function card(name, tone, state, detail = "", progress = null) {
  setState(byId(`${name}-state`), tone, state);
  setText(byId(`${name}-detail`), detail);
  const bar = byId(`${name}-progress`);
  if (bar) bar.hidden = !progress;
  if (progress) Object.assign(bar, progress);
}

function renderTop({ fusion, nodes, ...status }) {
  byId("virtual").hidden = !status.virtual;
  setText(
    byId("carrier"),
    `${status.frequency_hz / 1e6} MHz · ${status.sample_rate_hz / 1e6} Msps`,
  );
  const count = (tone) => nodes.filter((node) => STATES[node.verdict].tone === tone).length;
  const [good, warn, bad, quiet] = ["good", "warn", "bad", "quiet"].map(count);
  const counts = { "in sync": good, "out of sync": warn, down: bad, "not measured lately": quiet };
  const parts = Object.entries(counts)
    .filter(([, n]) => n)
    .map(([what, n]) => `${n} ${what}`);
  const tone = bad ? "bad" : warn ? "warn" : quiet ? "quiet" : "good";
  const tally = model.online ? [tone, `Nodes: ${parts.join(", ")}`] : ["quiet", "Nodes: unknown"];
  setState(byId("tally"), ...tally);

  let alarm = "";
  if (!model.online) {
    alarm =
      `The console has not answered since ${clock(status.now)}, and everything below is ` +
      "from before then. The page keeps trying.";
  } else if (STATES[fusion.health]?.tone === "bad") {
    alarm = `Waiting for the fusion node. ${sentence(fusion.problem)}`;
  }
  setState(byId("connection"), ...(alarm ? ["bad", "Not live"] : ["good", "Live"]));
  byId("alarm").hidden = !alarm || byId("page").hidden;
  setText(byId("alarm"), alarm);
  byId("page").classList.toggle("offline", !model.online);
  document.title = `${alarm ? "(not live) " : bad ? `(${bad} down) ` : ""}oacfl console`;
  setText(byId("footer"), `oacfl ${status.version} · ${status.testbed}`);
}

function renderFusion({ fusion, virtual }) {
  if (!model.online) {
    card("fusion", "quiet", "Unknown");
  } else if (fusion.health === "up") {
    const core = fusion.core_version ? ` · ${dom.firmware(fusion)}` : "";
    const state = fusion.activity === "idle" ? ["good", "Ready"] : ["busy", "On the air"];
    card("fusion", ...state, `${fusion.radio}${core}`);
  } else {
    const { tone, label } = STATES[fusion.health];
    card("fusion", tone, label, fusion.since ? `since ${clock(fusion.since)}` : "");
  }
  byId("fusion-switch").hidden = !virtual;
  renderSwitch(byId("fusion-switch"), "fusion", fusion);
}

function renderTask({ task, fusion }) {
  const own = task?.active && task.name === "campaign" ? task : null;
  const campaign = own ?? (task?.active ? null : fusion.campaign);
  if (campaign) {
    let state = own ? "Campaign running" : "Campaign of another client";
    if (fusion.activity === "round") state = "Campaign paused for the round";
    if (own?.state === "waiting") state = "Campaign waits for the fusion node";
    if (own?.state === "stopping") state = "Campaign stopping";
    const { done, trials } = campaign;
    const tone = own?.state === "waiting" ? "warn" : "busy";
    card("task", tone, state, `${whole(done)} of ${whole(trials)}`, { max: trials, value: done });
  } else if (task?.active) {
    card("task", "busy", `${task.title} running`);
  } else if (fusion.activity === "round") {
    card("task", "quiet", "Locked", "while a Flower round is on the air");
  } else if (task) {
    const [tone, word] = task.state === "done" ? ["good", "done"] : ["bad", "failed"];
    card("task", tone, `${task.title} ${word}`, `${task.outcome} · ${ago(task.at, now())}`);
  } else {
    card("task", "quiet", "None yet", "Aggregate once works from a cold start.");
  }
}

/** Each word is a box, so that no line ends inside a flag. */
function renderCommand({ round_command: command }) {
  const code = byId("round-command");
  if (code.textContent.trim() === command) return;
  code.replaceChildren(...command.split(" ").flatMap((word) => [element("span", "", word), " "]));
}

function renderRound({ round, fusion }) {
  if (!round) return card("round", "quiet", "None yet");
  const name = `Round ${round.round}`;
  const part = round.state === "finished" ? "" : `${whole(round.done)} of `;
  const detail = [
    `${part}${whole(round.length)} symbols`,
    counted(round.nodes.length, "node"),
    `${round.round_seconds.toFixed(1)} s of radio time`,
  ].join(", ");
  const age = ago(round.at, now());
  const progress = { max: Math.max(round.length, 1), value: round.done };
  if (round.state === "failed") {
    card("round", "bad", `${name} failed`, `${round.error} · ${age}`);
  } else if (round.state === "finished") {
    card("round", "good", `${name} received`, `${detail} · ${age}`);
  } else if (model.online && fusion.health === "up") {
    card("round", "busy", `${name} on the air`, detail, progress);
  } else {
    card("round", "warn", `${name}: no news`, `${detail} · ${age}`, progress);
  }
}

function renderEvents({ events }) {
  dom.setList(byId("event-list"), [...events].reverse(), ({ at, text, bad }) =>
    element("li", "", element("time", "", clock(at)), element("span", bad ? "bad" : "", text)),
  );
}

function renderFirmware({ fusion }) {
  for (const part of document.querySelectorAll("[data-firmware]"))
    part.hidden = part.dataset.firmware !== fusion.firmware;
}

dom.onPress(byId("fusion-switch"), () => switchService("fusion", model.status.fusion));
onChange(() => {
  const parts = [renderTop, renderFusion, renderTask, renderRound, renderCommand, renderEvents];
  for (const render of [renderFirmware, ...parts]) render(model.status);
});
