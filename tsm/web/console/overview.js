// Every room at a glance.

import { h } from "./dom.js";
import {
  interrupted, needsDecision, openSession, patientName, quiet, roomLink, roomName, sessionStatus, status,
} from "./parts.js";
import { beamState, isSetAside, stepState } from "./session-panels.js";
import { state } from "./state.js";
import { count } from "./words.js";

export const overviewScreen = () =>
  h("div.page", h("h1", "Rooms"), h("div.cards", [...state.rooms.values()].map(card)));

function card(room) {
  const session = openSession(room);
  const tone = interrupted(room) ? "bad" : needsDecision(room) ? "warn" : session ? "busy" : "idle";
  const headline = {
    bad: () => status("bad", "Interrupted", "warn"),
    warn: () => status("warn", "Needs a decision"),
    busy: () => sessionStatus(session),
    idle: () => status("idle", "Free"),
  };
  return h(`a.card.${tone}`, { href: roomLink(room.station), "data-key": room.station },
    h("header", h("h2", roomName(room)), headline[tone]()),
    session ? progress(room) : h("p.name.quiet", "No session open"),
    h("footer", health(room)));
}

function progress(room) {
  const { patient } = room.session;
  const steps = room.session.steps.filter((step) => !isSetAside(step));
  const current = steps.filter((step) => step.state === "IN PROGRESS" || (step.state === "SCHEDULED" && step.ready));
  const done = steps.filter((step) => step.state === "COMPLETED").length;
  return [
    h("div", h("p.name", patientName(patient)), quiet(patient.id)),
    h("div.track", { "aria-hidden": "true" }, steps.map((step) => h(`span.${stepState(step)[0]}`))),
    quiet(`${done} of ${count(steps.length, "step")} completed`, current.length > 0 && ` · now ${current.at(-1).label}`),
    h("p.beam", status(...beamState(room))),
  ];
}

function health(room) {
  const lost = room.devices.filter((device) => device.reachable === false).map((device) => device.ae_title);
  if (room.tms_reachable === false) lost.unshift("TMS");
  const refused = room.outbox.filter((entry) => entry.state === "refused").length;
  const waiting = room.outbox.length - refused;
  const problems = [
    ...room.alarms.map((alarm) => status("bad", alarm)),
    lost.length > 0 && status("bad", `${lost.join(", ")} unreachable`),
    refused > 0 && status("bad", `${count(refused, "report")} refused`),
    waiting > 0 && status("idle", `${waiting} yet to be sent`, "pause"),
    room.session?.needs_review && status("warn", "Session marked for review"),
  ].filter(Boolean);
  return problems.length ? problems : status("good", "No faults");
}
