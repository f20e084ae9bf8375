// One room: its patient, then the worklist, the running session or the interruption.

import { askToClose, askToResolve } from "./decisions.js";
import { h } from "./dom.js";
import {
  button, callout, facts, icon, interrupted, openSession, panel, patientFacts, patientName, quiet,
  reportLink, roomName, sessionStatus, shiftTable, status,
} from "./parts.js";
import {
  devicesPanel, loadControls, loadWorklist, outboxPanel, relayPanel, simulatorPanel, worklistPanel,
} from "./room-panels.js";
import {
  correctionPanel, deviationPanel, gatePanel, metersetPanel, noticesPanel, pipeline, stepActions,
} from "./session-panels.js";
import { mayDecide, state } from "./state.js";
import { RESOLUTIONS, clock, day, minute } from "./words.js";

export function roomScreen(station) {
  const room = state.rooms.get(station);
  if (!room) return h("div.page", callout("bad", `This service has no room ${station}.`));
  refresh(room);
  const session = openSession(room);
  const view = interrupted(room) ? interruptionView : session ? sessionView : idleView;
  return [
    patientBanner(room),
    h("div.room",
      h("div.page", { "data-key": `${view.name} ${session?.uid}` },
        room.alarms.map((alarm) => callout("bad", h("strong", "Alarm: "), alarm)), view(room)),
      state.user.simulation && simulatorPanel(room)),
  ];
}

/** The worklist and the simulator's controls are not pushed: fetch them when they may differ. */
function refresh(room) {
  const whenChanged = (name, signs, action) => {
    if (state.screen[name] !== JSON.stringify(signs)) action(room.station);
    state.screen[name] = JSON.stringify(signs);
  };
  const progress = [room.session?.uid, room.session?.phase, room.tms_reachable];
  const idleMinute = !openSession(room) && minute(Date.now());
  whenChanged("worklistFor", [progress, idleMinute, state.screen.pressed?.value], loadWorklist);
  if (state.user.simulation) {
    const devices = room.devices.map((device) => device.reachable);
    whenChanged("controlsFor", [progress, devices, room.session?.revision], loadControls);
  }
}

/** Stays in view while the page scrolls, and while the connection is lost. */
export function patientBanner(room) {
  const session = openSession(room);
  const live = state.connection === "live";
  return h("section.banner", { "aria-label": "Patient" },
    h("div.who",
      h("p.eyebrow", roomName(room), room.name && ` · ${room.station}`, !live && " · last known"),
      session ? h("h1", patientName(session.patient)) : h("h1.quiet", "No session open")),
    session && patientFacts(session.patient),
    session && live && h("div.actions",
      room.outbox.some((entry) => entry.state === "refused") && status("bad", "A report was refused"),
      session.needs_review && status("warn", "For review"),
      session.phase !== "open" && sessionStatus(session),
      h("a.button", { href: reportLink(session.uid) }, "Report"),
      mayDecide() && session.phase === "open" && button("Close early…", () => askToClose(room))));
}

function idleView(room) {
  const last = room.session;
  return [
    worklistPanel(room),
    last && panel("Last session", h("a.button", { href: reportLink(last.uid) }, "Read the report"), facts([
      ["Patient", patientName(last.patient)],
      ["Patient ID", last.patient.id],
      last.closed_at && ["Closed", `${day(last.closed_at)}, ${minute(last.closed_at)}`],
      ["Outcome", sessionStatus(last)],
      last.needs_review && ["Physicist", status("warn", "For review")],
    ])),
    last && noticesPanel(last),
    h("div.grid", devicesPanel(room), relayPanel(room), outboxPanel(room)),
  ];
}

function sessionView(room) {
  const { interruption, notices } = room.session;
  return [
    interruption && decidedInterruption(room, interruption),
    stepsToDecide(room),
    h("div.grid", gatePanel(room), metersetPanel(room), deviationPanel(room)),
    pipeline(room),
    h("div.grid", correctionPanel(room), devicesPanel(room), relayPanel(room)),
    h("div.grid", outboxPanel(room), noticesPanel({ notices })),
    worklistPanel(room),
  ];
}

/** The decision is being carried out. If it does not work out, the operator may go further. */
function decidedInterruption(room, { number, resolution, decided_by, message, escalations }) {
  return h("div.callout.warn", { role: "status", "data-key": `interruption ${number}` }, icon("warn"),
    h("div", h("strong", `Interruption ${number}`, resolution && `: ${RESOLUTIONS[resolution]}, decided by ${decided_by}`),
      h("p", message)),
    mayDecide() && h("div.actions", escalations.filter((option) => option.available).map((option) =>
      button(`${RESOLUTIONS[option.resolution]} instead…`, () => askToResolve(room, option)))));
}

function stepsToDecide(room) {
  return room.session.steps.filter((step) => step.needs_decision).map((step) =>
    h("div.callout.warn.decide", { role: "alert", "data-key": step.uid }, icon("warn"),
      h("div", h("h2", `“${step.label}” needs a decision`), h("p", step.note),
        h("ul", step.mismatches.map((text) => h("li", text)))),
      stepActions(room, step)));
}

function interruptionView(room) {
  const { number, at, cause, beam, deviation_mm, proposed, message, choices } = room.session.interruption;
  const choice = (option) => h(`button.choice.${option.resolution}`, {
    type: "button", "data-key": `${number} ${option.resolution}`,
    "aria-disabled": String(!(option.available && mayDecide())),
    onclick: () => option.available && mayDecide() && askToResolve(room, option),
  }, h("strong", RESOLUTIONS[option.resolution]),
  !option.available && status("idle", "Not available", "unknown"), h("span", option.effect));
  return [
    h("section.takeover", { "aria-label": "Interruption", "data-key": `takeover ${number}` },
      h("header", { role: "alert" }, icon("warn"),
        h("div", h("h2", { tabindex: -1, "data-focus": true }, "Treatment interrupted"), h("p", cause)),
        facts([
          deviation_mm != null && ["Deviation", `${deviation_mm.toFixed(1)} mm`],
          beam != null && ["Beam", beam],
          ["Since", clock(at)],
        ])),
      !room.session.gate.gated && callout("warn", h("strong", "The TSM cannot stop this machine’s beam. Hold it at the machine.")),
      message && h("p.lead", message),
      h("div.choices", choices.map(choice)),
      !mayDecide() && quiet("You are logged in as a viewer. An operator has to decide.")),
    h("div.grid", gatePanel(room), deviationPanel(room),
      proposed ? panel("Proposed correction", null, shiftTable([["Couch move", proposed]])) : metersetPanel(room)),
    stepsToDecide(room),
    pipeline(room),
    h("div.grid", proposed && metersetPanel(room), devicesPanel(room), noticesPanel(room.session)),
  ];
}
