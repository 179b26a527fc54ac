// Shows the state tuple of each tracker in the mesh.

import { any, h, onConnect } from "/kit.js";

const REFRESH_SECONDS = 1;
const ALERTS_SHOWN = 50;
const STATE = { time: any("float"), agents: any("list"), handovers: any("list"), objects: any("list"), alerts: any("list") };
const TONES = {
  on_time: "good", finished: "good", done: "good", held: "good",
  early: "warn", in_doubt: "warn", ignored: "warn",
  late: "bad", off_route: "bad", missed: "bad", handover: "bad",
};

const main = document.querySelector("main");

// Isolated, so that a right-to-left name does not reorder the words around it.
const name = (text) => h("bdi", null, String(text));
const badge = (status) => h("span", { class: `badge ${TONES[status] ?? ""}` }, status.replace("_", " "));

function clock(seconds) {
  if (seconds < 1000) return `${Math.round(seconds * 10) / 10}\u00a0s`;
  const [hours, ...rest] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  return [hours, ...rest.map((part) => String(part).padStart(2, "0"))].join(":");
}

const span = ([from, to]) => (to === null ? `from ${clock(from)}` : `${clock(from)} to ${clock(to)}`);

function card(title, heads, rows) {
  const head = h("tr", null, heads.map((text) => h("th", { scope: "col" }, text)));
  const body = rows.map((row) => h("tr", null, row.map((cell) => h("td", null, cell))));
  const table = h("table", null, h("thead", null, head), h("tbody", null, body));
  return rows.length > 0 && h("section", { class: "card" }, h("h2", null, title), table);
}

function agentRow({ agent, status, node, departed, next, reachable }) {
  const place = node === null ? "no report yet" : [departed ? "left " : "at ", name(node)];
  return [
    [name(agent), h("small", null, place, reachable === false && ", out of reach")],
    next && [name(next.node), h("small", null, span(next.window))],
    badge(status),
  ];
}

function handoverRow({ object, node, giver, taker, window, status }, now, end) {
  const share = (time) => `${(100 * time) / end}%`;
  const bar = { left: share(window[0]), width: share((window[1] ?? end) - window[0]) };
  const track = h(
    "div",
    { class: "track", "aria-hidden": "true" },
    h("div", { class: `window ${TONES[status] ?? ""}`, style: bar }),
    h("div", { class: "now", style: { left: share(now) } }),
  );
  return [
    [name(object ?? "Meeting"), " at ", name(node), h("small", null, name(giver), " to ", name(taker))],
    [span(window), track],
    badge(status),
  ];
}

function objectRow({ object, state, holder, node, between }) {
  const where = between ? [name(between[0]), " or ", name(between[1])] : holder ? name(holder) : ["at ", name(node)];
  return [name(object), where, badge(state)];
}

function notices(alerts) {
  const notice = ({ kind, message, time }) =>
    h("p", { class: `notice ${TONES[kind] ?? ""}` }, String(message), h("small", null, `since ${clock(time)}`));
  const newest = [...alerts].sort((a, b) => b.time - a.time).slice(0, ALERTS_SHOWN);
  const more = alerts.length - newest.length;
  return [newest.map(notice), more > 0 && h("p", { class: "muted" }, `and ${more} earlier alerts`)];
}

function drawRun({ tuple: [, run, { time, agents, handovers, objects, alerts }], host }) {
  const end = 1.05 * Math.max(time, 1, ...handovers.flatMap(({ window }) => window));
  const heading = h("h1", null, name(run));
  return h(
    "div",
    { class: "stack run" },
    h("div", { class: "row" }, heading, h("span", { class: "muted" }, `${clock(time)}, tracked by `, name(host))),
    notices(alerts),
    card("Agents", ["Agent", "Next", "Status"], agents.map(agentRow)),
    card("Hand-overs", ["What", "Planned", "Status"], handovers.map((one) => handoverRow(one, time, end))),
    card("Objects", ["Object", "Holder", "State"], objects.map(objectRow)),
  );
}

/** Anyone can write a state tuple, and a bad one must not hide the others. */
function drawOrExplain(match) {
  try {
    return drawRun(match);
  } catch {
    return h("p", { class: "notice warn" }, "The state of the run ", name(match.tuple[1]), " cannot be read.");
  }
}

onConnect(async (client, signal) => {
  while (!signal.aborted) {
    const matches = await client.find("/", ["routes.state", any("str"), STATE], { signal }).toArray();
    // A tracker's old state goes just after its new one comes.
    const latest = new Map(matches.map((match) => [JSON.stringify([match.tuple[1], match.host]), match]));
    const runs = [...latest.keys()].sort().map((key) => drawOrExplain(latest.get(key)));
    const command = h("code", null, "peerctl routes track FILE");
    main.replaceChildren(...(runs.length ? runs : [h("p", { class: "card empty" }, "No run is being tracked.", command)]));
    await new Promise((resolve) => setTimeout(resolve, REFRESH_SECONDS * 1000));
  }
});
