// Building the page. Text only ever becomes text nodes, and the page's policy forbids any other way.

const UNSEEN = /[\p{C}\p{Default_Ignorable_Code_Point}]|(?![ \u00a0])\p{Z}/gu;

let ids = 0;

export function h(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value || value === 0) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** Somebody else's text. What cannot be seen is spelt out, and its direction does not spill over. */
export const theirs = (text) => h("bdi", {}, visible(text));
export const visible = (text) => String(text).replace(UNSEEN, (char) => `\\u{${char.codePointAt(0).toString(16)}}`);

export const quiet = (...text) => h("p", { class: "quiet" }, text);
export const note = (...text) => h("p", { class: "note" }, text);
export const row = (...children) => h("div", { class: "row" }, children);
export const stack = (...children) => h("div", { class: "stack" }, children);
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);
export const empty = (title, ...text) => h("div", { class: "empty" }, h("strong", {}, title), quiet(text));
export const bullets = (items) =>
  items.length > 1
    ? h(
        "ul",
        {},
        items.map((item) => h("li", {}, item)),
      )
    : items[0];

export function card(title, aside, ...children) {
  const id = `card-${++ids}`;
  return h(
    "article",
    { class: "card", "aria-labelledby": id },
    h("div", { class: "heading" }, h("h2", { id }, title), aside),
    children,
  );
}

/** Pairs of a label and a value. Those with no value are left out. */
export function facts(...pairs) {
  return h(
    "dl",
    {},
    pairs.filter((pair) => pair?.[1]).map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]),
  );
}

export function field(label, control, hint) {
  const id = (control.id = `field-${++ids}`);
  if (hint) control.setAttribute("aria-describedby", `${id}-hint`);
  const help = hint && h("p", { class: "quiet small", id: `${id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: id }, label), control, help);
}

export const choice = (label, properties) =>
  h("label", { class: "choice" }, h("input", { type: "checkbox", ...properties }), label);
export const option = (value, label, selected) => h("option", { value, selected }, visible(label));

export function problem(error, retry) {
  const reference =
    error.decisionId && h("span", { class: "small" }, "Reference for the operator: ", h("code", {}, error.decisionId));
  return h(
    "div",
    { class: "problem", role: "alert" },
    visible(error.message),
    reference,
    retry && h("button", { type: "button", onclick: retry }, "Try again"),
  );
}

/** Runs `work` once at a time. A failure is shown in the card or form that the control is in. */
export async function act(control, work) {
  if (control.hasAttribute("aria-disabled")) return;
  const home = control.closest("form, .card, main") ?? document.querySelector("main");
  home.querySelector(":scope > .problem")?.remove();
  control.setAttribute("aria-disabled", "true"); // not `disabled`, which would drop the keyboard's place
  try {
    await work(control);
  } catch (error) {
    home.appendChild(problem(error)).scrollIntoView({ block: "nearest" });
  } finally {
    control.removeAttribute("aria-disabled");
  }
}

export function button(label, work, kind) {
  return h("button", { type: "button", class: kind, onclick: (event) => act(event.currentTarget, work) }, label);
}

export function form(children, label, work, ...besides) {
  const submit = h("button", { class: "primary" }, label);
  const onsubmit = (event) => {
    event.preventDefault();
    act(submit, work);
  };
  return h("form", { onsubmit }, children, row(submit, besides));
}

export function filePicker(work) {
  const onchange = ({ currentTarget: input }) =>
    act(input, () => work(input.files[0]).finally(() => (input.value = "")));
  return h("input", { type: "file", onchange });
}

/** A part of the page with its loading and error states. `load` is given the function that loads it again. */
export function loaded(load) {
  const element = stack();
  let latest = 0;
  const reload = async () => {
    const turn = ++latest;
    const content = await load(reload).catch((error) => problem(error, () => show()));
    if (turn !== latest) return;
    const hadFocus = element.contains(document.activeElement);
    fill(element, content);
    if (hadFocus) element.focus({ preventScroll: true });
  };
  const show = () => {
    if (element.contains(document.activeElement)) element.focus({ preventScroll: true });
    fill(element, h("p", { class: "quiet loading", role: "status" }, "Loading…"));
    reload();
  };
  element.tabIndex = -1;
  show();
  return element;
}

// The second click of a double-click must not land on whatever the first has put in its place.
addEventListener(
  "click",
  (event) => {
    if (event.detail > 1 && event.target.closest("button")) {
      event.preventDefault();
      event.stopPropagation();
    }
  },
  true,
);

/** The card keeps its place and its height, so that no other card's button comes to lie under the pointer. */
export function settle(control, outcome) {
  const home = control.closest(".card");
  home.style.minHeight = `${home.offsetHeight}px`;
  fill(home, home.firstChild, h("p", { class: "outcome", tabindex: "-1" }, visible(outcome))).lastChild.focus();
}

export function announce(text) {
  const message = h("p", {}, visible(text));
  fill(document.getElementById("notice"), message);
  setTimeout(() => message.remove(), 7000);
}

export function confirmed(title, content, yes, no, kind = "danger") {
  return new Promise((resolve) => {
    const close = (answer) => () => dialog.close(answer);
    const buttons = row(
      h("button", { onclick: close(""), autofocus: true }, no),
      h("button", { class: kind, onclick: close("yes") }, yes),
    );
    const onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
    const dialog = h("dialog", { "aria-label": title, onclose }, h("h2", {}, title), content, buttons);
    document.body.appendChild(dialog).showModal();
  });
}

export function download(name, text) {
  const href = URL.createObjectURL(new Blob([`${text}\n`], { type: "application/octet-stream" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}
