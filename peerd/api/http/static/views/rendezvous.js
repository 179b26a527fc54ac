import { badge, card, empty, h, progress, svg } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { howMany, polledView, some } from "../lib/view.js";

const GROUPS_SHOWN = 24;
// A larger group shows only who is being waited for.
const TREE_AGENTS = 64;
const ROW_PIXELS = 24;

export const create = () =>
  polledView(async (call, width) => {
    const { groups: all, barriers = [] } = await call("groups");
    // The agents of a barrier have random names, and their tree says nothing that its count does not.
    const parties = new Set(barriers.flatMap((it) => it.waiting.map(key)));
    const groups = all.filter(({ members }) => !members.some((it) => parties.has(key(it))));
    const rest = groups.length - GROUPS_SHOWN;
    if (!groups.length && !barriers.length) {
      const hint = "No party waits at a barrier, and no agent of this host has joined another. To begin:";
      return card("Rendezvous", null, empty(hint, "peerctl barrier start --parties 2"));
    }
    return [
      barriers.length > 0 && drawBarriers(barriers),
      groups.slice(0, GROUPS_SHOWN).map((group) => drawGroup(group, width)),
      rest > 0 && h("p", { class: "muted" }, `peerctl groups lists ${counted(rest, "more agent group")}.`),
    ];
  });

const label = ({ agent, host }) => `${agent}@${host}`;
const key = ({ agent, host }) => `${agent}\n${host}`;
const names = (members) => some(members.map(label));

function drawBarriers(barriers) {
  function barrier({ name, parties, waiting }) {
    const byHost = new Map();
    for (const { host } of waiting) byHost.set(host, (byHost.get(host) ?? 0) + 1);
    const hosts = [...byHost].map(([host, count]) => (count > 1 ? `${host} (${count})` : host)).sort();
    return h(
      "li",
      { "data-key": `${parties} ${name}` },
      h(
        "div",
        { class: "row spread" },
        h("h3", null, name),
        h("strong", null, `${number(waiting.length)} of ${number(parties)} waiting`),
      ),
      progress(name, { good: waiting.length }, Math.max(Number(parties), waiting.length)),
      h("small", null, `On ${some(hosts)}`),
    );
  }
  const shown = barriers.slice(0, GROUPS_SHOWN);
  return card(
    "Barriers",
    howMany(shown.length, barriers.length),
    h("ul", { class: "barriers" }, shown.map(barrier)),
  );
}

function drawGroup({ members, tree, coordinator, waiting }, width) {
  const offers = new Map();
  const awaited = new Set();
  for (const { gate, ready, missing } of waiting ?? []) {
    for (const member of ready) offers.set(key(member), [...(offers.get(key(member)) ?? []), gate]);
    for (const member of missing) awaited.add(key(member));
  }
  const agent = (member) => [
    h("span", { class: "name", title: label(member) }, h("strong", null, member.agent), `@${member.host}`),
    awaited.has(key(member)) && badge("awaited", "warn"),
    offers.has(key(member)) && badge(`offers ${offers.get(key(member)).join(", ")}`, "good"),
  ];
  const tone = (member) => (awaited.has(key(member)) ? "warn" : offers.has(key(member)) ? "good" : "");
  return card(
    counted(members.length, "agent"),
    `Coordinated by ${coordinator}`,
    h(
      "div",
      { class: "agent-group" },
      members.length <= TREE_AGENTS
        ? drawTree(tree, width < 600 ? width * 0.16 : 260, agent, tone)
        : h("p", { class: "muted" }, "This tree is too large to draw. peerctl groups prints it."),
      h("div", { class: "gates" }, drawWaiting(waiting)),
    ),
  );
}

function drawWaiting(waiting) {
  if (waiting === null)
    return h("p", { class: "notice warn" }, "The coordinator did not say who is being waited for.");
  if (!waiting.length) return h("p", { class: "muted" }, "No offer is waiting.");
  return waiting
    .slice(0, TREE_AGENTS)
    .map(({ gate, ready, missing }) =>
      h(
        "div",
        { class: "gate" },
        h("h3", null, "Gate ", h("code", null, gate)),
        h(
          "p",
          null,
          "Waiting for ",
          h("strong", null, names(missing) || "offers that agree, or more parties"),
        ),
        h("p", { class: "muted" }, `Offered by ${names(ready)}`),
      ),
    );
}

/** Each join has a row of its own between its two sides, so no label can cover a line. */
function drawTree(tree, room, agent, tone) {
  const rows = [];
  function place(at) {
    const node = { entry: tree[at], level: 0, sides: [] };
    if ("sid" in node.entry) node.sides.push(place(node.entry.left));
    node.y = (rows.push(node) - 0.5) * ROW_PIXELS;
    if ("sid" in node.entry) node.sides.push(place(node.entry.right));
    node.level = Math.max(0, ...node.sides.map((side) => side.level + 1));
    return node;
  }
  const levels = place(0).level;
  const x = (node) => 8 + (levels - node.level) * Math.min(room / levels, 64);
  const lines = rows.map((node) =>
    node.sides.map((side) => svg("path", { d: `M${x(node)} ${node.y}V${side.y}H${x(side)}` })),
  );
  const dots = rows.map((node) =>
    svg("circle", {
      cx: x(node),
      cy: node.y,
      r: node.level ? 3 : 6,
      class: node.level ? "join" : tone(node.entry),
    }),
  );
  const join = ({ sid, gates }) =>
    h("code", { class: "name", title: `Join ${sid}` }, `|[${gates.join(", ")}]|`);
  return h(
    "div",
    { class: "tree" },
    svg("svg", { "aria-hidden": "true" }, lines, dots),
    rows.map((node) =>
      h(
        "div",
        {
          class: node.level ? "join" : "agent",
          style: { paddingLeft: `${x(node) + 12}px`, height: `${ROW_PIXELS}px` },
        },
        node.level ? join(node.entry) : agent(node.entry),
      ),
    ),
  );
}
