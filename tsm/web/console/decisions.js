// The dialogs in which an operator decides.
//
// Each is built once from the view that the operator saw, and sends that view's revision. If the
// session moves on meanwhile, the service refuses, and the operator has to look again.

import { post, roomPath } from "./api.js";
import { h } from "./dom.js";
import { button, callout, patientFacts, patientName, quiet, roomName, shiftTable } from "./parts.js";
import { state } from "./state.js";
import { RESOLUTIONS, minute } from "./words.js";

export const STEP_ACTIONS = {
  repeat: { label: "Repeat", effect: "The step is offered to its device again." },
  waive: { label: "Waive", effect: "The session goes on without this step." },
  override: { label: "Override", effect: "The step goes ahead although its inputs disagree." },
  end: { label: "End", effect: "The step is canceled without waiting for its device." },
};

/** The reason of a decision that was refused, so that it need not be typed twice. */
let draft = {};

export function dismissDialog() {
  document.querySelector("dialog")?.close();
}

function ask({ title, patient, content, reason, confirm, kind = "primary", send }) {
  if (document.querySelector("dialog[open]")) return;
  const subject = `${title} ${patient?.id}`;
  const field = reason && h("input", {
    name: "reason", maxlength: 1000, autocomplete: "off",
    value: draft.subject === subject ? draft.text : "",
    required: reason === "required", pattern: reason === "required" && ".*\\S.*",
  });
  const back = button("Back", () => dialog.close());
  const submit = h(`button.${kind}`, confirm);
  const refusal = h("div");

  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    submit.textContent = "Waiting for the service…";
    draft = { subject, text: field?.value };
    try {
      await send(field?.value.trim());
      draft = {};
      dialog.close();
    } catch (error) {
      refusal.replaceChildren(callout("bad", h("strong", error.status ? "Refused. " : ""), error.message));
      submit.textContent = confirm;
      submit.disabled = error.status === 409;
      if (state.user && !dialog.open) show(); // Closed while waiting: the refusal must still be seen.
      back.focus();
    }
  }

  // The Enter key that opened the dialog, if still held, must not also confirm it.
  const onkeydown = (event) => {
    if (event.repeat && event.key === "Enter") event.preventDefault();
  };
  const dialog = h("dialog", { "aria-label": title, onkeydown, onclose: () => dialog.remove() },
    h("form", { onsubmit },
      h("h2", title),
      patient && h("div.identity", h("p.name", patientName(patient)), patientFacts(patient)),
      content,
      field && h("label", reason === "required" ? "Reason" : "Reason (optional)", field),
      refusal,
      h("footer", back, submit)));
  function show() {
    document.body.append(dialog);
    dialog.showModal();
  }
  show();
}

function decide({ station, session }, path, body) {
  const seen = { session_uid: session.uid, revision: session.revision };
  return post(`${roomPath(station)}/session/${path}`, { ...seen, ...body });
}

export function askToOpen(room, scheduled) {
  const { patient, key, start, steps } = scheduled;
  ask({
    title: `Open a session in ${roomName(room)}`,
    patient,
    content: [
      quiet(start && `Scheduled for ${minute(start)}: `, steps.map((step) => step.label).join(" → ")),
      h("label.check", h("input", { type: "checkbox", required: true }),
        "I have confirmed that this is the patient in the room."),
    ],
    confirm: "Open session",
    send: () => post(`${roomPath(room.station)}/session`, { patient_id: patient.id, key }),
  });
}

export function askToResolve(room, { resolution, effect }) {
  const { proposed } = room.session.interruption;
  ask({
    title: RESOLUTIONS[resolution],
    patient: room.session.patient,
    content: [h("p", effect), resolution === "auto-reposition" && proposed && shiftTable([["Couch move", proposed]])],
    reason: "optional",
    confirm: "Confirm",
    kind: resolution === "terminate" ? "danger" : "primary",
    send: (reason) => decide(room, "resolve", { resolution, reason }),
  });
}

export function askAboutStep(room, step, action) {
  const { label, effect } = STEP_ACTIONS[action];
  ask({
    title: `${label} “${step.label}”`,
    patient: room.session.patient,
    content: [step.note && quiet(step.note), step.mismatches.map((text) => callout("warn", text)), h("p", effect)],
    reason: action === "repeat" ? "optional" : "required",
    confirm: label,
    kind: action === "repeat" ? "primary" : "danger",
    send: (reason) => decide(room, `steps/${encodeURIComponent(step.uid)}`, { action, reason }),
  });
}

export function askToClose(room) {
  ask({
    title: "Close the session early",
    patient: room.session.patient,
    content: h("p", "Working devices are told to stop, and steps that have not begun are canceled. ",
      "The TMS is told what was done. The session cannot be opened again."),
    reason: "required",
    confirm: "Close session",
    kind: "danger",
    send: (reason) => decide(room, "close", { reason }),
  });
}

export function askToAcknowledge(room, entry) {
  ask({
    title: `Give up sending to ${entry.peer}`,
    content: [h("p", entry.description), callout("warn", entry.error),
      h("p", `${entry.peer} will not receive this from the TSM. Put it right there by hand.`)],
    reason: "required",
    confirm: "Acknowledge",
    kind: "danger",
    send: (reason) => post(`${roomPath(room.station)}/outbox/${entry.id}/acknowledge`, { reason }),
  });
}
