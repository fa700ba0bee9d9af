// Loading or making a key, and waiting until an administrator has enrolled it.

import { button, card, download, field, filePicker, form, h, note, quiet, row } from "./dom.js";
import { readFile } from "./encoding.js";
import { textInput } from "./inputs.js";
import { loadKey, makeKey } from "./keys.js";

const FULL_NAME = "In full, such as ann@northwind.example.";

export function signInView(use) {
  const name = textInput({ required: false });
  const picker = filePicker(async (file) => use({ ...(await loadKey(await readFile(file))), name: name.value.trim() }));
  return [
    quiet("Your key signs for you. It stays in this browser, and is never sent anywhere."),
    h(
      "div",
      { class: "columns" },
      card(
        "I have a key",
        null,
        h("details", {}, h("summary", {}, "If your key has several names"), field("Sign in as", name, FULL_NAME)),
        field("Your key file", picker, "It is usually called key.jwk. You load it once."),
      ),
      card(
        "I am new",
        null,
        h("p", {}, "Make a key here, and give its public half to your company's administrator."),
        row(button("Make a key", async () => use(await makeKey()))),
      ),
    ),
  ];
}

export function enrolmentView(key, use) {
  const text = JSON.stringify({ ...key.jwk, use: "sig", kid: key.kid }, null, 2);
  const name = textInput({ required: false, value: key.name });
  const checkAgain = async () => {
    if (await use({ ...key, name: name.value.trim() })) return;
    throw new Error("No engine knows this key yet. If you have been added, give your name above.");
  };
  return card(
    "Give this to your administrator",
    null,
    h("p", {}, "No engine knows your key yet. This is its public half, which is safe to send by e-mail."),
    h("pre", {}, text),
    h(
      "p",
      {},
      "Your company's administrator adds you with ",
      h("code", {}, "perpro org add"),
      ", or this key with ",
      h("code", {}, "perpro org add-key"),
      " if you are a member already. If your company has no roster, the gateway's operator enrols you.",
    ),
    key.madeHere &&
      note("The key itself exists in this browser alone. Signing out, or clearing the browser's data, destroys it."),
    form(
      h("details", {}, h("summary", {}, "If several people share this key"), field("Your name", name, FULL_NAME)),
      "I have been enrolled",
      checkAgain,
      button("Download the public half", async () => download("key.pub.jwk", text)),
    ),
  );
}
