// The search for sessions, and one session's report.

import { API, get, reportPath } from "./api.js";
import { h } from "./dom.js";
import { button, callout, patientName, quiet, reportLink, roomName, sessionStatus, status, table } from "./parts.js";
import { load, state } from "./state.js";
import { birthDate, day, minute } from "./words.js";

const PAGE = 50;

// Kept here and not in the address, which the browser's history would remember.
let query = {};

export function forgetSearch() {
  query = {};
}

function search(changes) {
  query = { ...query, offset: 0, ...changes };
  const given = Object.entries({ ...query, limit: PAGE + 1 }).filter(([, value]) => value);
  load("history", get(`/sessions?${new URLSearchParams(given)}`));
}

export function historyScreen() {
  if (!state.screen.history) search(query);
  const { value: sessions, error } = state.screen.history;
  const field = (label, name, type) => h("label", label, h("input", { name, type, value: query[name], autocomplete: "off" }));
  function onsubmit(event) {
    event.preventDefault();
    search(Object.fromEntries(new FormData(event.target)));
  }
  return h("div.page",
    h("h1", "History"),
    h("form.search", { role: "search", onsubmit },
      field("Patient name or ID", "patient", "search"),
      h("label", "Room", h("select", { name: "station" }, h("option", { value: "" }, "All rooms"),
        [...state.rooms.values()].map((room) =>
          h("option", { value: room.station, selected: room.station === query.station }, roomName(room))))),
      field("From", "since", "date"),
      field("To", "until", "date"),
      h("button.primary", "Search")),
    error && callout("bad", error),
    sessions && h("section.panel", { "aria-label": "Sessions" },
      sessions.length
        ? table(["Opened", "Room", "Patient", "Patient ID", "Born", "Outcome", ""], sessions.slice(0, PAGE).map(row))
        : quiet("No session matches."),
      h("div.actions",
        query.offset > 0 && button("Newer", () => search({ offset: query.offset - PAGE })),
        sessions.length > PAGE && button("Older", () => search({ offset: query.offset + PAGE })))));
}

const row = (session) => h("tr", { "data-key": session.uid },
  h("td.time", `${day(session.opened_at)}, ${minute(session.opened_at)}`),
  h("td", session.station),
  h("td.patient", patientName(session.patient)),
  h("td.id", session.patient.id),
  h("td.time", birthDate(session.patient.birth_date)),
  h("td", h("div.actions", sessionStatus(session), session.needs_review && status("warn", "For review"))),
  h("td.end", h("a.button", { href: reportLink(session.uid) }, "Report")));

/** The report is the very page that `tsm session report` writes. */
export function reportScreen(uid) {
  const address = API + reportPath(uid);
  return h("div.page.report",
    h("header", h("h1", "Session report"), h("div.actions",
      h("a.button", { href: `${address}.html`, target: "_blank" }, "Open to print"),
      h("a.button", { href: `${address}.html`, download: `session-${uid}.html` }, "Save as HTML"),
      h("a.button", { href: address, download: `session-${uid}.json` }, "Save as JSON"))),
    h("iframe", { src: `${address}.html?dark=${document.documentElement.dataset.theme === "dark"}`, title: "Session report", sandbox: "allow-same-origin" }));
}
