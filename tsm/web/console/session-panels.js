// The panels that show an open session.

import { STEP_ACTIONS, askAboutStep } from "./decisions.js";
import { h } from "./dom.js";
import { bar, button, icon, panel, quiet, shiftTable, status } from "./parts.js";
import { deviationPlot } from "./plots.js";
import { mayDecide } from "./state.js";
import { capitalised, clock } from "./words.js";

const BEAM_STATES = {
  ON: ["radiating", "Beam on", "beam"],
  OFF: ["idle", "Beam off", "pause"],
  ACTIVATED: ["busy", "Beam activated", "next"],
  DEACTIVATED: ["idle", "No beam active", "idle"],
};
const MONITOR_STATES = {
  READY: ["good", "Ready"],
  NOT_READY: ["idle", "Not ready", "pause"],
  OUT_OF_TOLERANCE: ["bad", "Out of tolerance"],
};

const treats = (step) => step.kind === "treatment" || step.kind === "brachy";

/** Tone, words and shape. */
export function stepState(step) {
  if (step.needs_decision) return ["warn", "Needs a decision"];
  if (step.state === "COMPLETED") return ["good", "Completed"];
  if (step.state === "CANCELED") return ["bad", "Canceled"];
  if (step.state === "IN PROGRESS") return ["busy", "In progress"];
  return step.ready ? ["busy", "Ready", "next"] : ["idle", "Waiting"];
}

/** The TSM knows the beam only from a machine that tells it, and only while it can hear it. */
export function beamState({ session, devices }) {
  if (!session.steps.some(treats)) return ["idle", "No treatment", "unknown"];
  if (!session.gate.gated) return ["warn", "Beam not gated"];
  const working = session.steps.filter((step) => treats(step) && step.state === "IN PROGRESS").map((step) => step.device);
  if (devices.some((device) => working.includes(device.ae_title) && device.reachable === false)) {
    return ["bad", "Beam state unknown"];
  }
  return BEAM_STATES[session.gate.state ?? "DEACTIVATED"];
}

export function stepActions(room, step) {
  if (!mayDecide() || !step.actions.length) return null;
  return h("div.actions", step.actions.map((action) => {
    const { label } = STEP_ACTIONS[action];
    return button(`${label}…`, () => askAboutStep(room, step, action), { "aria-label": `${label} ${step.label}` });
  }));
}

/** Canceled with nothing done and nothing left to decide, such as an adjustment that was replaced. */
export const isSetAside = (step) =>
  step.state === "CANCELED" && !step.percent && !step.needs_decision && !step.actions.length && !treats(step);

export function pipeline(room) {
  const { steps } = room.session;
  return h("section.steps", { "aria-label": "Steps", "data-key": "steps" },
    h("ol.pipeline", steps.filter((step) => !isSetAside(step)).map((step) => stepCard(room, step))),
    h("ul.aside", steps.filter(isSetAside).map((step) =>
      h("li", status("idle", `${step.label} canceled`, "unknown"), step.note && `: ${step.note}`))));
}

function stepCard(room, step) {
  const state = stepState(step);
  const lost = step.state !== "COMPLETED" && step.state !== "CANCELED" &&
    room.devices.some((device) => device.ae_title === step.device && device.reachable === false);
  const measured = step.state !== "COMPLETED" && step.percent > 0 && step.kind !== "monitoring";
  return h(`li.step.${state[0]}`, { "data-key": step.uid },
    h("h3", step.label || capitalised(step.kind)),
    h("p.device", step.device ?? "No device", lost && status("bad", "lost"),
      measured && h("span.percent", `${Math.floor(step.percent)}%`)),
    status(...state),
    !step.needs_decision && [step.note && h("p.note", step.note), stepActions(room, step)],
    measured && bar(state[0], step.percent / 100));
}

export function gatePanel(room) {
  const { gate, beams } = room.session;
  const [tone, words, shape = tone] = beamState(room);
  const active = gate.beam != null && gate.state !== "DEACTIVATED";
  const names = new Set(beams.filter((beam) => beam.number === gate.beam).map((beam) => beam.name));
  return panel("Beam", active && h("span", `Beam ${gate.beam}`, names.size === 1 && [" ", h("bdi", ...names)]),
    h(`p.gate.${tone}`, { role: "status" }, icon(shape), words),
    words === "Beam not gated" &&
      h("p", "This machine does not ask the TSM before beam-on. Its beam cannot be gated from here: hold it at the machine."),
    gate.gated && gate.held_because && h("p.held", h("strong", "Held: "), gate.held_because),
    h("ul.rows.monitors", gate.monitors.map((monitor) =>
      h("li", h("span", h("span.quiet", "Monitor "), monitor.device), status(...MONITOR_STATES[monitor.state])))),
    !gate.monitors.length && quiet("No monitor is watching the patient."));
}

export function metersetPanel({ session }) {
  const plans = new Map();
  for (const beam of session.beams) {
    const title = [beam.plan_label, beam.fraction != null && `fraction ${beam.fraction}`].filter(Boolean).join(", ");
    plans.set(title, [...(plans.get(title) ?? []), beam]);
  }
  const digits = session.beams.some((beam) => beam.planned < 10) ? 2 : 1;
  const row = (beam) => h("li",
    h("span.label", h("strong", beam.number), " ", h("bdi", beam.name)),
    beam.awaiting_record && status("warn", "record to come", "pause"),
    h("span.amount", beam.awaiting_record && "≥ ", h("strong", beam.delivered.toFixed(digits)),
      ` / ${beam.planned.toFixed(digits)} ${beam.unit}`),
    bar(beam.awaiting_record ? "pending" : "good", beam.delivered / beam.planned));
  return panel("Meterset", h("span", "recorded / planned"),
    !plans.size && quiet("This session has no beams."),
    h("div.scrolls", { tabindex: session.beams.length > 5 && 0 },
      [...plans].map(([title, beams]) => [quiet(title), h("ul.metersets", beams.map(row))])));
}

export function deviationPanel({ session, deviations }) {
  const latest = deviations.at(-1);
  return panel("Deviation", latest && h("span", "latest ", h("strong.figure", `${latest.deviation_mm.toFixed(1)} mm`)),
    latest ? deviationPlot(deviations, session.interruptions) : quiet("No monitor has reported a deviation."));
}

export function correctionPanel({ session: { corrections } }) {
  const latest = corrections.at(-1);
  if (!latest) return panel("Correction", null, quiet("No couch correction has been asked for."));
  const about = [corrections.length > 1 && `latest of ${corrections.length}`, latest.automatic && "automatic", latest.device];
  return panel("Correction", h("span", about.filter(Boolean).join(" · ")),
    shiftTable([["Requested", latest.requested], ["Applied", latest.applied]]));
}

export function noticesPanel({ notices }) {
  return notices.length > 0 && panel("Notices", null, h("ul.notices", [...notices].reverse().map((notice) =>
    h("li", h("span.quiet", clock(notice.at)), h("span", notice.review && [status("warn", "For review"), " "], notice.text)))));
}
