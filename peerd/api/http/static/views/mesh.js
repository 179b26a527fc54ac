import { badge, card, empty, h, svg, table } from "../lib/dom.js";
import { counted, duration, number, size } from "../lib/format.js";
import { layout } from "../lib/layout.js";
import { howMany, polledView, TABLE_ROWS } from "../lib/view.js";

// Past this a drawing says nothing. The nearest hosts are kept.
const GRAPH_HOSTS = 100;
const LABEL_CHARS = 16;
const MARGIN = { x: 58, top: 54, bottom: 62 };

export const create = () =>
  polledView(async (call, width) => {
    const [status, { peers }, report] = await Promise.all(
      ["status", "peers", "inspect"].map((op) => call(op)),
    );
    const hosts = [{ name: status.name, id: status.host_id, group: status.group, hops: 0 }, ...peers];
    const drawn = hosts.slice(0, GRAPH_HOSTS);
    const rows = hosts.slice(0, TABLE_ROWS);
    return [
      tiles(status, report),
      card(
        "Mesh",
        drawn.length < hosts.length ? `The nearest ${drawn.length} hosts` : counted(hosts.length, "host"),
        graph(drawn, report.topology, width - 2),
        !peers.length &&
          empty([
            "No other host is in reach. ",
            status.role === "admin" && h("a", { href: "#members" }, "Pair a device"),
          ]),
      ),
      card(
        "Hosts",
        howMany(rows.length, hosts.length),
        table(
          ["Host", "Group", "Route"],
          rows.map((host) => hostRow(host, report.links)),
        ),
      ),
    ];
  });

function tiles(status, report) {
  const tile = (view, label, count, note) =>
    h(
      "a",
      { class: "card tile", "data-key": label, href: `#${view}` },
      label,
      h("b", null, number(count)),
      h("small", null, note),
    );
  return h(
    "div",
    { class: "tiles" },
    tile(
      "members",
      "Peers",
      status.peers,
      `${counted(report.links.length, "link")}, up ${duration(status.uptime)}`,
    ),
    tile("shared", "Shared tuples", status.shared, "latest values"),
    tile("tuples", "Tuples", status.tuples, `${number(status.leases)} leased, ${size(status.bytes)}`),
    tile("outbox", "Outbox", status.outbox, "waiting for other hosts"),
  );
}

function hostRow(host, links) {
  const link = links.find((it) => it.peer === host.id);
  const traffic = link && `↓ ${size(link.bytes_in)} ↑ ${size(link.bytes_out)}`;
  return [
    [h("strong", null, host.name), h("small", null, h("code", null, host.id))],
    host.group,
    [
      host.hops ? badge(host.hops === 1 ? "direct" : `${host.hops} hops`) : badge("this host", "good"),
      h("small", null, traffic),
    ],
  ];
}

function short(text) {
  const chars = [...text];
  return chars.length > LABEL_CHARS ? `${chars.slice(0, LABEL_CHARS - 1).join("")}…` : text;
}

/** A label goes where the links are less steep, unless it would meet the label of a host above. */
function labelAbove(points, place, neighbours) {
  const [x, y] = points[place];
  if (
    points.some(
      ([x2, y2]) => Math.abs(x2 - x) < 2 * MARGIN.x && y2 < y && y - y2 < MARGIN.top + MARGIN.bottom,
    )
  )
    return false;
  const slopes = neighbours.map((other) => Math.sin(Math.atan2(points[other][1] - y, points[other][0] - x)));
  return Math.max(0.3, ...slopes) > Math.max(0.3, ...slopes.map((slope) => -slope));
}

function graph(hosts, topology, width) {
  const places = new Map(hosts.map((host, place) => [host.id, place]));
  const neighbours = hosts.map((host) => (topology[host.id] ?? []).flatMap((id) => places.get(id) ?? []));
  const roomy = Math.round(Math.sqrt(hosts.length) * (width < 600 ? 190 : 125));
  const height = hosts.length === 1 ? 120 : Math.min(roomy, 760);
  const points = layout(neighbours, width - 2 * MARGIN.x, height - MARGIN.top - MARGIN.bottom);
  const links = neighbours.map((others, from) =>
    others
      .filter((to) => to > from)
      .map((to) => svg("path", { class: from ? "link" : "link own", d: `M${points[from]}L${points[to]}` })),
  );
  const crowded = hosts.length > 24;
  const nodes = hosts.map((host, place) => {
    const lines = [short(host.name), ...(crowded || host.group === "/" ? [] : [short(host.group)])];
    const radius = crowded ? 6 : 12;
    const top = labelAbove(points, place, neighbours[place]) ? 6 - radius - 15 * lines.length : radius + 19;
    return svg(
      "g",
      { class: place ? "node" : "node own", transform: `translate(${points[place]})` },
      svg("title", null, `${host.name} (${host.id}) in ${host.group}`),
      svg("circle", { r: radius }),
      lines.map((line, at) => svg("text", { y: top + 15 * at, class: at ? "group" : "name" }, line)),
    );
  });
  const viewBox = `${-MARGIN.x} ${-MARGIN.top} ${width} ${height}`;
  return svg(
    "svg",
    { class: "graph", viewBox, role: "img", "aria-label": "The hosts and their links" },
    links,
    nodes,
  );
}
