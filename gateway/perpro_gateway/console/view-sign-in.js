// Loading or making a key, and waiting until the operator has enrolled it.

import { button, card, download, field, filePicker, form, h, note, quiet, row } from "./dom.js";
import { readFile } from "./encoding.js";
import { textInput } from "./inputs.js";
import { loadKey, makeKey } from "./keys.js";

export function signInView(use) {
  const picker = filePicker(async (file) => use(await loadKey(await readFile(file))));
  return [
    quiet("Your key signs for you. It stays in this browser, and is never sent anywhere."),
    h(
      "div",
      { class: "columns" },
      card("I have a key", null, field("Your key file", picker, "It is usually called key.jwk. You load it once.")),
      card(
        "I am new",
        null,
        h("p", {}, "Make a key here, and give its public half to the operator."),
        row(button("Make a key", async () => use(await makeKey()))),
      ),
    ),
  ];
}

export function enrolmentView(key, use) {
  const text = JSON.stringify({ ...key.jwk, use: "sig", kid: key.kid }, null, 2);
  const name = textInput({ required: false, value: key.name });
  const checkAgain = async () => {
    if (!(await use({ ...key, name: name.value.trim() }))) throw new Error("No engine knows this key yet.");
  };
  return card(
    "Give this to the operator",
    null,
    h("p", {}, "No engine knows your key yet. This is its public half, which is safe to send by e-mail."),
    h("pre", {}, text),
    key.madeHere &&
      note("The key itself exists in this browser alone. Signing out, or clearing the browser's data, destroys it."),
    form(
      h("details", {}, h("summary", {}, "If several people share this key"), field("Your name", name)),
      "I have been enrolled",
      checkAgain,
      button("Download the public half", async () => download("key.pub.jwk", text)),
    ),
  );
}
