// The only screen that shows without a log-in.

import { post, welcome } from "./api.js";
import { h } from "./dom.js";
import { callout, quiet } from "./parts.js";
import { set, state } from "./state.js";

async function onsubmit(event) {
  event.preventDefault();
  const form = event.target;
  try {
    welcome(await post("/login", Object.fromEntries(new FormData(form))));
  } catch (error) {
    form.elements.password.value = "";
    form.elements.password.focus();
    set({ loginMessage: error.status ? error.message : "The service does not answer." });
  }
}

export const loginScreen = () => h("main.login", { "data-key": "login" },
  h("form.panel", { method: "post", onsubmit },
    h("span.logo"),
    h("h1", "Treatment Session Manager"),
    state.loginMessage && callout("warn", state.loginMessage),
    h("label", "Name", h("input", {
      name: "name", required: true, maxlength: 64, autocomplete: "username", autocapitalize: "none", "data-focus": true,
    })),
    h("label", "Password", h("input", { name: "password", type: "password", required: true, autocomplete: "current-password" })),
    h("button.primary", "Log in"),
    quiet("No room is shown until you log in.")));
