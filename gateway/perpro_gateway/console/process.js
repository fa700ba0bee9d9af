// One process: its timeline, and a button for each link that the gateway offers. Nothing here knows what is allowed.

import { everyItem } from "./api.js";
import {
  announce,
  badge,
  button,
  card,
  confirmed,
  facts,
  form,
  h,
  loaded,
  note,
  quiet,
  row,
  stack,
  theirs,
} from "./dom.js";
import { valuesInput } from "./inputs.js";
import { requester } from "./requests.js";
import { capital, moment, place, valueWords } from "./words.js";

const STATES = {
  pending: ["Starting", ""],
  active: ["Running", "good"],
  paused: ["Paused", "warn"],
  failed: ["Stuck", "bad"],
  completed: ["Finished", "good"],
  aborted: ["Cancelled", "bad"],
};
const STEPS = { active: "in progress", completed: "done", aborted: "stopped" };
const BUTTONS = { "process:pause": "Pause", "process:resume": "Resume", "process:abort": "Cancel" };
const SETTLING = 700;

/** `known` is an activation, or a progress report. */
export function processCard(scope, known) {
  const request = requester(scope.account, scope.right);
  const { started_at: startedAt, id } = known;
  let isFresh = true;
  let settling;
  const element = loaded(async (reload) => {
    const link = known._links["process:get"] ?? known._links["progress:get"];
    if (!isFresh && link) known = await scope.read(link);
    isFresh = false;
    clearTimeout(settling);
    const lookAgain = () => (settling = setTimeout(() => element.isConnected && reload(), SETTLING));
    if (known.state === "pending" && link) lookAgain();

    const follow = async (target, what, body) => {
      const reply = await request(target, `${what}: ${place(scope.right.workflow, scope.right.engine)}, ${id}`, body);
      if (!reply) return;
      announce(`Done: ${what}.`);
      [known, isFresh] = [reply, true];
      await reload();
      if (target.method === "POST") lookAgain(); // an engine takes a moment to move on to the next step
    };
    const parts = await Promise.allSettled([progressOf(scope, known), workOf(scope, known, follow)]);
    return card(
      theirs(`${capital(scope.right.workflow)}${startedAt ? `, started ${moment(startedAt)}` : ""}`),
      badge(...(STATES[known.state] ?? [known.state])),
      parts.map((part) => (part.reason ? note(theirs(part.reason.message)) : part.value)),
      h(
        "div",
        { class: "heading" },
        row(
          Object.entries(BUTTONS).map(
            ([rel, label]) => known._links[rel] && linkButton(label, known._links[rel], follow),
          ),
          link && button("Refresh", reload, "plain"),
        ),
        h("span", { class: "quiet small" }, "No. ", h("code", {}, theirs(id))),
      ),
    );
  });
  return element;
}

function linkButton(label, link, follow) {
  const isFinal = link.method === "DELETE";
  const work = async () => {
    if (
      isFinal &&
      !(await confirmed(
        "Cancel this process?",
        quiet("It stops for good, and cannot be resumed."),
        "Cancel the process",
        "Let it run",
      ))
    )
      return;
    await follow(link, label);
  };
  return button(link.needs_approval ? `${label} (needs approval)` : label, work, isFinal && "danger");
}

async function progressOf({ read }, known) {
  const link = known._links["progress:get"];
  if (!link) return null;
  const { steps, variables, state } = known.steps ? known : await read(link);
  const point = (kind, name, words) =>
    h("li", { class: kind }, theirs(name), words && h("span", { class: "quiet" }, ` · ${words}`));
  const timeline = h(
    "ol",
    { class: "timeline", "aria-label": "Steps" },
    point("completed", "Started"),
    steps.map((step) => point(step.state, step.name, STEPS[step.state])),
    (state === "completed" || state === "aborted") && point(state, STATES[state][0]),
  );
  const shown = (value) => theirs(typeof value === "string" ? value : valueWords(value));
  return h(
    "div",
    { class: "columns" },
    timeline,
    h("div", {}, facts(...Object.entries(variables).map(([name, value]) => [theirs(name), shown(value)]))),
  );
}

/** The tasks and signals that it waits for. */
async function workOf({ account, right }, known, follow) {
  const token = await account.tokenFor(right);
  const offered = async (name, rel) => {
    const list = known._links[`process:${name}`];
    const items = list ? await everyItem(account, list, name, token) : [];
    return items.filter((item) => item._links[rel]).map((item) => [item.name, item._links[rel]]);
  };
  const [tasks, signals] = await Promise.all([
    offered("tasks", "process:complete"),
    offered("signals", "process:signal"),
  ]);
  const taskForm = ([name, link]) => {
    const values = valuesInput();
    const complete = () => follow(link, `Complete ${name}`, { variables: values.read() });
    return h(
      "details",
      {},
      h("summary", {}, "Complete the task: ", theirs(name)),
      form(values.element, "Complete", complete),
    );
  };
  return stack(
    tasks.map(taskForm),
    row(
      signals.map(([name, link]) =>
        button(["Send the signal: ", theirs(name)], () => follow(link, `Send ${name}`, {})),
      ),
    ),
  );
}
