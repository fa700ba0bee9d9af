// Controls for dates, values and lists of entries.

import { button, field, h, row, stack } from "./dom.js";
import { exact, now } from "./encoding.js";
import { moment } from "./words.js";

const NUMBER = /^-?(0|[1-9]\d{0,39})(\.\d{1,40})?$/;

function local(seconds) {
  const date = new Date(seconds * 1000);
  return new Date(date - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

/** A time after `after` and no later than `latest`. It starts at `wanted`, as far as those allow. */
export function endInput(label, { wanted, after = now(), latest = Infinity }) {
  const limited = Number.isFinite(latest);
  const input = h("input", {
    type: "datetime-local",
    required: true,
    min: local(after),
    max: limited ? local(latest) : "9999-12-30T00:00",
    value: local(Math.min(wanted, latest)),
  });
  const zone = `In your time zone, ${Intl.DateTimeFormat().resolvedOptions().timeZone}.`;
  const read = () => {
    // The control has no seconds, so the last minute on offer means all the time there is.
    const until =
      limited && input.value === local(latest) ? latest : Math.min(Math.floor(new Date(input.value) / 1000), latest);
    if (!(until > Math.max(after, now()))) throw new Error(`Choose a time after ${moment(Math.max(after, now()))}.`);
    return until;
  };
  return { element: field(label, input, limited ? `${zone} Your own right ends on ${moment(latest)}.` : zone), read };
}

/** Half of the world writes ten thousand as 10.000, and the other half as 10,000. */
function refuseUnclear(text) {
  if (/^-?\d[\d.' ]*,[\d.,]*\d$|^-?[1-9]\d{0,2}(\.\d{3})+$/.test(text)) {
    throw new Error(`“${text}” could be read in two ways. Write a number like 10000 or 10.50, or put text in quotes.`);
  }
}

export function boundOf(text) {
  refuseUnclear(text);
  if (NUMBER.test(text)) return text;
  throw new Error(
    `Write “${text}” as digits, with a point before any decimals and nothing between the thousands: 10000 or 9999.99.`,
  );
}

/** A number, true or false if it reads as one; otherwise, or in quotes, text. */
export function valueOf(text) {
  refuseUnclear(text);
  if (NUMBER.test(text)) return exact(text);
  return text === "true" || text === "false" ? text === "true" : text.replace(/^"(.*)"$/s, "$1");
}

/** Rows that can be added and removed. `make` gives a row's `fields`, and the function to `read` them. */
export function entries(label, make) {
  const list = stack();
  const readers = new Map();
  const add = button(label, async () => {
    const { fields, read } = make();
    const entry = h(
      "div",
      { class: "entry" },
      fields,
      button("Remove", async () => remove(entry), "plain"),
    );
    readers.set(entry, read);
    list.appendChild(entry).querySelector("input").focus();
  });
  const remove = (entry) => {
    readers.delete(entry);
    entry.remove();
    add.focus();
  };
  return { element: stack(list, row(add)), read: () => [...readers.values()].map((read) => read()) };
}

export const textInput = (properties) =>
  h("input", { required: true, autocomplete: "off", autocapitalize: "none", spellcheck: "false", ...properties });

/** The variables of a start or of a task. */
export function valuesInput() {
  const { element, read } = entries("Add a value", () => {
    const [name, value] = [textInput({ placeholder: "amount" }), textInput({ placeholder: "2500.50" })];
    return {
      fields: [field("Name", name), field("Value", value)],
      read: () => [name.value.trim(), valueOf(value.value.trim())],
    };
  });
  const readAll = () => {
    const pairs = read();
    const twice = pairs.find(([name], at) => pairs.findIndex(([other]) => other === name) !== at);
    if (twice) throw new Error(`There are two values named “${twice[0]}”. Remove one.`);
    return Object.fromEntries(pairs);
  };
  return { element, read: readAll };
}
