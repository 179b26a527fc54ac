import { badge, card, empty, h, table } from "../lib/dom.js";
import { duration, tupleText } from "../lib/format.js";
import { howMany, polledView, TABLE_ROWS } from "../lib/view.js";

const row = ({ tuple, lease, seconds, deliveries }) => [
  [tupleText(tuple), h("small", null, h("code", null, lease))],
  duration(seconds),
  badge(deliveries, deliveries > 1 ? "warn" : ""),
];

export const create = () =>
  polledView(async (call) => {
    const { leases, more = 0 } = await call("leases");
    const shown = leases.slice(0, TABLE_ROWS);
    return card(
      "Leases",
      howMany(shown.length, leases.length + more),
      shown.length
        ? table(["Tuple", "Ends in", "Deliveries"], shown.map(row))
        : empty("No tuple here is leased."),
    );
  });
