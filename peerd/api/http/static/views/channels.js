import { badge, card, empty, h, table } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { howMany, polledView, TABLE_ROWS } from "../lib/view.js";

const TONES = { free: "", connected: "good", away: "warn" };

const end = ({ ends, hosts, states }, side) => [
  h("bdi", null, hosts[side]),
  " ",
  badge(states[side], TONES[states[side]]),
  h("small", { title: ends[side] }, ends[side].split(".")[1]),
];

const values = ({ type, buffered, capacity }) =>
  type !== "fifo" ? "" : number(buffered) + (capacity === null ? "" : ` of ${number(capacity)}`);

const row = (channel) => [
  [h("bdi", null, channel.name ?? h("code", null, channel.ends[0])), h("small", null, channel.type)],
  end(channel, 0),
  end(channel, 1),
  values(channel),
];

export const create = () =>
  polledView(async (call) => {
    const { channels } = await call("channel.list");
    const shown = channels.slice(0, TABLE_ROWS);
    return [
      card(
        "Channels",
        howMany(shown.length, channels.length),
        shown.length
          ? table(["Channel", "First end", "Second end", "Values"], shown.map(row), "stacked channels")
          : empty("No host in reach has a channel. Make one with ", "peerctl channel create fifo"),
      ),
      shown.some((it) => it.states.includes("away")) &&
        h("p", { class: "muted" }, "An end that is away is moving, or on a host that is out of reach."),
    ];
  });
