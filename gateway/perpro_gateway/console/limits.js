// The part of the delegation form that makes caveats.

import { choice, field, h, option, quiet, stack, theirs } from "./dom.js";
import { boundOf, entries, textInput, valueOf } from "./inputs.js";
import { actionWords, capital, inOrder } from "./words.js";

const TESTS = { at_most: "is at most", at_least: "is at least", equals: "is", one_of: "is one of" };

const names = (text) =>
  text
    .split(",")
    .map((name) => name.trim().normalize())
    .filter(Boolean);

export function actionsInput(legend, actions) {
  const boxes = inOrder(actions).map((action) => choice(theirs(capital(actionWords(action))), { value: action }));
  const element = h("fieldset", {}, h("legend", {}, legend), h("div", { class: "choices" }, boxes));
  return { element, read: () => [...element.querySelectorAll(":checked")].map((box) => box.value) };
}

export function limitsInput(actions) {
  const conditions = conditionsInput("Add a limit on a value");
  const instances = textInput({ required: false });
  const approved = actionsInput("What needs approval", actions);
  const approvers = textInput({ required: false });
  const required = h("input", { type: "number", min: 1, max: 16, value: 1 });
  const unless = conditionsInput("Add an exception");
  const section = (title, ...content) =>
    h("details", {}, h("summary", {}, title), h("div", { class: "stack inset" }, content));
  const element = stack(
    quiet(
      "A limit on a value holds for what they enter in each request. It is no total, and does not keep them from other processes.",
    ),
    conditions.element,
    section(
      "Only certain processes",
      field("Process numbers", instances, "With commas between them. Such a voucher cannot start a new one."),
    ),
    section(
      "Require someone's approval",
      approved.element,
      h(
        "div",
        { class: "columns" },
        field("Who can approve", approvers, "Names, with commas between them."),
        field("How many of them must", required),
      ),
      h(
        "fieldset",
        {},
        h("legend", {}, "Exceptions"),
        stack(quiet("No approval is needed if all of these hold."), unless.element),
      ),
    ),
  );
  element.addEventListener("invalid", ({ target }) => target.closest("details")?.setAttribute("open", ""), true);

  const readApproval = () => {
    const caveat = {
      type: "approval",
      actions: approved.read(),
      approvers: [...new Set(names(approvers.value))],
      required: Number(required.value),
    };
    const exceptions = unless.read();
    if (!caveat.actions.length && !caveat.approvers.length && !exceptions.length) return [];
    if (!caveat.actions.length) throw new Error("Tick what needs approval.");
    if (!(caveat.required >= 1 && caveat.required <= caveat.approvers.length))
      throw new Error("Name at least as many approvers as must approve.");
    return [exceptions.length ? { ...caveat, unless: exceptions } : caveat];
  };
  const read = () => {
    const ids = names(instances.value);
    return [...(ids.length ? [{ type: "instances", ids }] : []), ...conditions.read(), ...readApproval()];
  };
  return { element, read };
}

function conditionsInput(label) {
  return entries(label, () => {
    const [variable, value] = [textInput({ placeholder: "amount" }), textInput({ placeholder: "10000" })];
    const test = h(
      "select",
      {},
      Object.entries(TESTS).map(([name, words]) => option(name, words)),
    );
    const read = () => ({
      type: "variable",
      variable: variable.value.trim(),
      [test.value]: operand(test.value, value.value.trim()),
    });
    return { fields: [field("Name", variable), field("Test", test), field("Value", value)], read };
  });
}

function operand(test, text) {
  if (test === "at_most" || test === "at_least") return boundOf(text);
  // A comma between digits is left in, to be refused as unclear.
  const listed = text.match(/(?:"[^"]*"|\d,(?=\d)|[^,])+/g) ?? [];
  const values = test === "one_of" ? listed.map((one) => one.trim()).filter(Boolean) : [text];
  if (values.some((one) => /^-?\d+\.\d+$/.test(one)))
    throw new Error("An amount with decimals needs “is at most” or “is at least”.");
  return test === "one_of" ? values.map(valueOf) : valueOf(text);
}
