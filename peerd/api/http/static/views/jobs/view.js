import { attempt, confirm } from "../../lib/dialog.js";
import { action, badge, card, empty, field, h, notice, progress, table, VERBATIM } from "../../lib/dom.js";
import { counted, duration, nameText, number, tupleText, valueText } from "../../lib/format.js";
import { readPattern } from "../../lib/pattern.js";
import { exactly } from "../../lib/values.js";
import { missedNotice, polledView, some } from "../../lib/view.js";
import { Queues, QUEUES_FOLLOWED } from "./queues.js";

// Of each state, in one queue.
const JOBS_SHOWN = 20;
// How long deleting waits for each host.
const DELETE_SECONDS = 10;

const CAUSES = {
  released: "Its worker gave no reason",
  expired: "Its lease ran out",
  disconnected: "Its worker went away",
};

// It outlasts the view, and with it what has been seen of each queue's progress.
const queues = new Queues();

export function create() {
  const { element, run } = polledView(async (call) => {
    const status = await call("status");
    const group = status.role === "guest" ? undefined : "/";
    const found = await queues.count(call, group, status.peers + 1);
    return [
      !group && notice("", "This host is a guest, so it sees only its own jobs."),
      missedNotice(queues.missed, " Jobs there are left out."),
      found.map((queue) => drawQueue(queue, group, status.name)),
      queues.others > 0 &&
        notice("", `${QUEUES_FOLLOWED} queues are shown, of more. Name another below to see it.`),
      !found.length &&
        card(
          "Jobs",
          null,
          empty(
            "No job is running or has failed. To work on a queue:",
            "peerctl work encode _ -- ./encode.sh",
          ),
        ),
    ];
  });
  return { element: h("div", { class: "stack" }, element, chooser()), run };
}

function chooser() {
  const box = h("input", { required: true, placeholder: "encode", ...VERBATIM });
  function onsubmit(event) {
    event.preventDefault();
    attempt(() => {
      const [first] = readPattern(box.value) ?? [];
      if (first !== undefined) queues.add(first, true);
      box.value = "";
    });
  }
  const label = "Another queue, by its jobs’ first field";
  return h("form", { class: "card search single", onsubmit }, field(label, box), h("button", null, "Show"));
}

function drawQueue(queue, group, ownName) {
  const { counts, finished, secondsLeft } = queue;
  const waiting = queue.left - counts.running;
  const name = queue.first === "peerd.task" ? "Python tasks" : nameText([queue.first]).textContent;
  const figure = (tone, count, text) => h("li", { class: tone }, h("b", null, number(count)), ` ${text}`);
  const inState = (state) => queue.jobs.filter((job) => job.state === state).slice(0, JOBS_SHOWN);
  const listed = ["dead", "running", "delayed"].flatMap(inState);
  const unlisted = counts.dead + counts.running + counts.delayed - listed.length;
  const deadHosts = counts.hosts.filter((it) => it.dead).map((it) => it.host);

  async function discard(client, pattern, hosts) {
    let count = 0;
    for (const host of hosts) {
      const where = { host: host === ownName ? undefined : host, timeout: DELETE_SECONDS };
      count += await client.drop(["peerd.dead", pattern], where);
    }
    queue.most -= count;
    return `Deleted ${counted(count, "failed job")}.`;
  }

  const retry = (pattern) =>
    attempt(async (client) => outcome(await client.retryJobs(pattern, { group }), "will be tried again"));

  function cancel() {
    const body = h(
      "p",
      null,
      `Every waiting tuple of ${name} is removed${group ? ", on all hosts in reach" : ""}. Running jobs go on.`,
    );
    confirm(`Cancel ${counted(waiting, "waiting job")}?`, body, "Cancel jobs", async (client) => {
      const reply = await client.cancelJobs(queue.pattern, { group });
      queue.restart();
      return outcome(reply, "cancelled");
    });
  }

  function discardAll() {
    const body = h("p", null, `Those of ${name} are removed with their reasons, and cannot be retried.`);
    confirm(`Delete ${counted(counts.dead, "failed job")}?`, body, "Delete", (client) =>
      discard(client, queue.pattern, deadHosts),
    );
  }

  function row(job) {
    const text = tupleText(job.tuple);
    // What is left of a large job may be the start of others too.
    const pattern = job.state === "dead" && !job.cut && exactly(job.tuple);
    const remove = () =>
      confirm("Delete this failed job?", tupleText(job.tuple), "Delete", (client) =>
        discard(client, pattern, [job.host]),
      );
    return [
      [
        text,
        job.cut && h("small", null, "The rest is too large to show."),
        job.failure && reason(job.failure),
      ],
      state(job),
      pattern && [action("Retry", text, () => retry(pattern)), action("Delete", text, remove)],
    ];
  }

  return card(
    name,
    secondsLeft !== null
      ? `About ${duration(secondsLeft + 1)} left`
      : waiting > 0 && !counts.running && "No job is running",
    h(
      "div",
      { class: "stack queue" },
      progress(name, { good: finished, busy: counts.running, bad: counts.dead }, queue.most),
      h(
        "div",
        { class: "row spread" },
        h(
          "ul",
          { class: "legend" },
          finished > 0 && figure("good", finished, "finished while you watched"),
          figure("busy", counts.running, "running"),
          figure("bad", counts.dead, "failed"),
          figure("idle", waiting, "waiting"),
        ),
        h(
          "div",
          { class: "row" },
          counts.dead > 0 && [
            action("Retry failed", name, () => retry(queue.pattern)),
            action("Delete failed", name, discardAll, "danger"),
          ],
          waiting > 0 && action("Cancel waiting", name, cancel, "danger"),
        ),
      ),
      listed.length > 0 && table(["Job", "State", ""], listed.map(row), "stacked"),
      unlisted > 0 && h("p", { class: "muted" }, `peerctl jobs lists ${number(unlisted)} more.`),
    ),
  );
}

function outcome({ count, unsure, missed }, what) {
  const doubt = unsure ? ` ${number(unsure)} may have reached a host that is away.` : "";
  return `${counted(count, "job")} ${what}.${doubt}${missed.length ? ` No answer from ${some(missed)}.` : ""}`;
}

function state({ state, host, holder, failure, deliveries, max_deliveries: most, seconds }) {
  const attempts = `try ${deliveries}${most ? ` of ${most}` : ""}`;
  const [label, tone, note] = {
    dead: ["failed", "bad", `on ${failure?.host ?? host}`],
    running: ["running", "busy", `on ${holder}${deliveries > 1 ? `, ${attempts}` : ""}`],
    delayed: ["delayed", "warn", `due in ${duration(seconds ?? 0)}`],
  }[state];
  return [badge(label, tone), h("small", null, note)];
}

/** Workers give the cause in the first line, and the error output or the traceback after it. */
function reason({ cause, error }) {
  const text = error === undefined ? "" : typeof error === "string" ? error : valueText(error).textContent;
  const lines = text.trim().split("\n");
  const summary = (cause === "released" && lines.shift()) || CAUSES[cause];
  const details = lines.join("\n");
  return details
    ? h("details", { class: "reason" }, h("summary", null, summary), h("pre", { tabindex: 0 }, details))
    : h("p", { class: "reason" }, summary);
}
