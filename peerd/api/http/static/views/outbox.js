import { badge, card, empty, h, table } from "../lib/dom.js";
import { tupleText } from "../lib/format.js";
import { howMany, polledView, TABLE_ROWS } from "../lib/view.js";

const row = ({ tuple, host, group, in_doubt, sent, size }) => [
  tupleText(tuple),
  host || `group ${group}`,
  in_doubt ? badge("in doubt", "warn") : badge(sent ? `${Math.floor((100 * sent) / size)}% sent` : "not sent"),
];

export const create = () =>
  polledView(async (client) => {
    const { tuples, more = 0 } = await client.outbox();
    const shown = tuples.slice(0, TABLE_ROWS);
    return [
      card(
        "Outbox",
        howMany(shown.length, tuples.length + more),
        shown.length
          ? table(["Tuple", "For", "State"], shown.map(row))
          : empty("No tuple waits for another host."),
      ),
      shown.some((it) => it.in_doubt) &&
        h("p", { class: "muted" }, "A tuple in doubt was sent, but its host has not yet confirmed it."),
    ];
  });
