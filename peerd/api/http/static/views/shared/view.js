import { rest } from "../../client/index.js";
import { chart } from "../../lib/chart.js";
import { action, badge, card, empty, h, notice, update } from "../../lib/dom.js";
import { duration, nameText, number, size, valueText } from "../../lib/format.js";
import { pause, poll } from "../../lib/poll.js";
import { readSearch, searchForm } from "../../lib/search.js";
import { toJson } from "../../lib/values.js";
import { errorNotice, restartable, TABLE_ROWS } from "../../lib/view.js";
import { add, edit, remove } from "./editor.js";
import { Followed, now } from "./follow.js";

// However fast values change, the page is drawn no more often.
const DRAW_SECONDS = 0.25;
const RETRY_SECONDS = 5;
// A value that is no longer is shown in large type.
const SHORT_CHARS = 12;

const collator = new Intl.Collator("en", { numeric: true });

export function create() {
  let [typed, followed, status, failure, timer] = ["", new Followed(), null, null, null];
  const results = h("div", { class: "stack" });
  const adder = h("button", { type: "button", hidden: true, onclick: () => add(status.group) }, "New tuple");
  const form = searchForm({ pattern: ["Pattern", "temp, or temp _ _"] }, adder, ({ pattern }) => {
    typed = pattern;
    following.restart();
  });
  form.classList.add("single");

  function show() {
    timer = null;
    if (!status) return;
    adder.hidden = status.role === "guest";
    if (failure) update(results, errorNotice(failure));
    else if (followed.state !== "loading") update(results, draw(followed, typed, status));
  }

  const changed = () => document.hidden || (timer ??= setTimeout(show, DRAW_SECONDS * 1000));

  const following = restartable(async (client, signal) => {
    followed = new Followed();
    function onChange() {
      failure = null;
      changed();
    }
    while (!signal.aborted) {
      try {
        await followed.follow(client, readSearch(typed) ?? [rest()], signal, onChange);
      } catch (error) {
        if (signal.aborted || error.code === "no_daemon") return;
        failure = error;
        changed();
        await pause(RETRY_SECONDS, signal);
      }
    }
  });

  function run(client, signal) {
    // This also keeps the ages going.
    async function step() {
      status = await client.status();
      changed();
    }
    following.run(client, signal);
    poll(signal, step, (error) => update(results, errorNotice(error)));
  }

  return { element: h("div", { class: "stack" }, form, results), run };
}

function draw({ entries, state }, typed, status) {
  const all = [...entries.values()].sort((a, b) => collator.compare(a.key, b.key));
  if (!all.length) {
    const hint = typed
      ? empty("No shared tuple matches.")
      : empty(
          "A shared tuple is the latest value of something, on every host.",
          "peerctl set temp kitchen 21.5",
        );
    return card("Shared tuples", null, hint);
  }
  const twins = (entry) =>
    all.filter((it) => it !== entry && toJson(it.name) === toJson(entry.name)).map((it) => it.group);
  function button(entry, subject) {
    if (status.role === "guest") return null;
    const [verb, act] = "value" in entry ? ["Edit", edit] : ["Delete", remove];
    return action(verb, subject, () => act(entry, twins(entry)));
  }
  const shown = all.slice(0, TABLE_ROWS);
  const advice = "Type a pattern to follow fewer.";
  return [
    state === "many" &&
      notice(
        "warn",
        `These are ${shown.length} of this host’s ${number(status.shared)}, read every few seconds. ${advice}`,
      ),
    state === "fast" &&
      notice(
        "warn",
        `These change too fast to show each value, so they are read every few seconds. ${advice}`,
      ),
    state === "live" &&
      shown.length < all.length &&
      notice("", `First ${shown.length} of ${number(all.length)}. ${advice}`),
    h(
      "ul",
      { class: "readings", "aria-label": "Shared tuples" },
      shown.map((entry) => reading(entry, button)),
    ),
  ];
}

function reading(entry, button) {
  const { key, name, group, host, setAt, endsAt, points } = entry;
  const title = nameText(name);
  const value =
    "value" in entry
      ? valueText(entry.value)
      : h("span", { class: "muted" }, `A value of ${size(entry.bytes)}`);
  return h(
    "li",
    { class: "card reading", "data-key": key },
    h("h2", null, title, group !== "/" && [" ", badge(group)]),
    h("p", { class: value.textContent.length > SHORT_CHARS ? "value" : "value short" }, value),
    points.length > 1 && chart(points, now()),
    h(
      "footer",
      null,
      h(
        "small",
        null,
        h("span", { class: "age" }, `${duration(now() - setAt)} ago`),
        h("bdi", { title: "The host that set it" }, host),
        endsAt !== null && h("span", null, `${duration(endsAt - now())} left`),
      ),
      button(entry, title),
    ),
  );
}
