// Follows shared tuples within bounds. A browser cannot slow a stream down, so a watch that brings too much
// is ended, and begun again after a pause.

import { BYTES_PER_SECOND, pause } from "../../lib/poll.js";
import { toJson, weight } from "../../lib/values.js";

const FOLLOWED_NAMES = 1000;
// For the present values. One alone may have 16 MiB.
const PRESENT_BYTES = 32 * 1024 * 1024;
// For changes that come faster than `BYTES_PER_SECOND`, as when a host returns.
const BURST_BYTES = 1024 * 1024;
// What handling an event costs, as if it were bytes.
const EVENT_BYTES = 512;
// The least pause, by the reason for it.
const REST_SECONDS = { many: 5, fast: 2 };
// A larger value is not kept, and cannot be edited.
const VALUE_BYTES = 64 * 1024;
const CHART_POINTS = 120;
// Values that come closer together share a point.
const POINT_SECONDS = 0.25;

/** The performance clock stops while a phone sleeps, and ages must not. */
export const now = () => Date.now() / 1000;

const keyOf = ({ group, tuple }) => toJson([...tuple.slice(0, -1), group]);

// By key, and longest unchanged first. The daemon keeps no history, so this outlasts a view and a search.
const histories = new Map();

function record(key, time, value) {
  const points = histories.get(key) ?? [];
  histories.delete(key);
  if (typeof value !== "number" && typeof value !== "bigint") return [];
  const last = points.at(-1);
  if (last && time - last[0] < POINT_SECONDS && (points.length > 1 || last[1] === Number(value)))
    last[1] = Number(value);
  else points.push([Math.max(time, last?.[0] ?? time), Number(value)]);
  if (points.length > CHART_POINTS) points.shift();
  histories.set(key, points);
  if (histories.size > FOLLOWED_NAMES) histories.delete(histories.keys().next().value);
  return points;
}

function entryOf(key, { tuple, group, host, age, ttl }) {
  const [value, setAt] = [tuple.at(-1), now() - age];
  const bytes = weight(value);
  return {
    key,
    name: tuple.slice(0, -1),
    ...(bytes > VALUE_BYTES ? { bytes } : { value }),
    group,
    host,
    setAt,
    endsAt: ttl === undefined ? null : now() + ttl,
    points: record(key, setAt, value),
  };
}

/** `state` is `loading`, `live`, or why it is only sampled: there are too `many`, or they are too `fast`. */
export class Followed {
  entries = new Map();
  state = "loading";

  /** Ends only with an error, or when `signal` aborts. */
  async follow(client, pattern, signal, onChange) {
    while (!signal.aborted) {
      const bytes = await this.#watch(client, pattern, signal, onChange);
      onChange();
      await pause(Math.max(REST_SECONDS[this.state], bytes / BYTES_PER_SECOND), signal);
      while (document.hidden && !signal.aborted) await pause(Infinity, signal);
    }
  }

  /** Returns the bytes that it took beyond the steady allowance. */
  async #watch(client, pattern, signal, onChange) {
    const entries = new Map();
    let [present, burst, since, isCurrent] = [0, 0, now(), false];
    for await (const event of client.watch(pattern, { signal })) {
      const bytes = EVENT_BYTES + weight(event);
      if (event.event === "current") [isCurrent, this.entries, this.state] = [true, entries, "live"];
      else if (event.event === "unset") entries.delete(keyOf(event));
      else if (event.event === "set") entries.set(keyOf(event), entryOf(keyOf(event), event));
      if (isCurrent) burst = Math.max(burst - Math.max(now() - since, 0) * BYTES_PER_SECOND, 0) + bytes;
      else present += bytes;
      since = now();
      if (entries.size >= FOLLOWED_NAMES || present > PRESENT_BYTES || burst > BURST_BYTES) {
        [this.entries, this.state] = [entries, burst > BURST_BYTES ? "fast" : "many"];
        break;
      }
      if (isCurrent) onChange();
    }
    return present + burst;
  }
}
