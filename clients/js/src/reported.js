// What a stream has told its reader, so that the reader's picture stays true when the stream starts again.
//
// `event` gives the events that the reader gets for one from the daemon, and `lost` those after a `gap`.

// A `scan` or a single `find` that has reported more than this is not started again.
const LISTED_TUPLES = 100_000;

/** The same text for values that the daemon holds equal. */
export function identity(value) {
  if (Array.isArray(value)) return `[${value.map(identity)}]`;
  if (value instanceof Uint8Array) return `<${value.length} ${digest(value)}>`;
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value !== "object" || value === null) return String(value);
  const entries = Object.entries(value).map(([key, item]) => `${JSON.stringify(key)}:${identity(item)}`);
  return `{${entries.sort()}}`;
}

/** 53 bits, from two multiplicative hashes. */
function digest(bytes) {
  let [low, high] = [0x811c9dc5, 0x9e3779b9];
  for (const byte of bytes) {
    low = Math.imul(low ^ byte, 0x01000193);
    high = Math.imul(high ^ byte, 0x85ebca6b);
    high ^= high >>> 15;
  }
  return (high >>> 11) * 2 ** 32 + (low >>> 0);
}

class Reported {
  canResume = true;

  event(event) {
    return [event];
  }

  lost() {
    return [];
  }

  reply(reply) {
    return reply;
  }
}

/** A `scan` or a single `find`. What it had reported is left out the next time. */
class Listing extends Reported {
  #limit;
  #count = 0;
  // How often each event was reported, by its digest, and how often it is yet to be left out.
  #reported = new Map();
  #repeats = new Map();

  constructor(limit) {
    super();
    this.#limit = limit;
  }

  event(event, bytes) {
    const key = digest(bytes);
    if (this.#repeats.get(key)) {
      this.#repeats.set(key, this.#repeats.get(key) - 1);
      return [];
    }
    if (this.#count === this.#limit) return [];
    this.canResume = ++this.#count <= LISTED_TUPLES;
    if (this.canResume) this.#reported.set(key, (this.#reported.get(key) ?? 0) + 1);
    return [event];
  }

  lost() {
    this.#repeats = new Map(this.#reported);
    return [];
  }

  reply(reply) {
    return "count" in reply ? { ...reply, count: this.#count } : reply;
  }
}

/** A lasting `find`, or `peers`. All that it reported goes with the daemon, and is reported afresh. */
class Presence extends Reported {
  #present = new Map();

  constructor(comes, goes, ...names) {
    super();
    Object.assign(this, { comes, goes, names });
  }

  event(event) {
    const name = identity(this.names.map((field) => event[field]));
    const equals = this.#present.get(name) ?? [];
    if (event.event === this.comes) equals.push(event);
    if (event.event === this.goes) equals.pop();
    if (equals.length) this.#present.set(name, equals);
    else this.#present.delete(name);
    return [event];
  }

  lost() {
    const present = [...this.#present.values()].flat();
    this.#present.clear();
    return present.map((event) => ({ ...event, event: this.goes }));
  }
}

/** A `watch`. What went during the gap is unset just before the next `current`. */
class Watch extends Reported {
  #present = new Map();
  #unconfirmed = new Map();

  event(event) {
    const { id, tuple, group } = event;
    if (event.event === "current") {
      const gone = [...this.#unconfirmed.values()];
      this.#unconfirmed.clear();
      return [...gone, event];
    }
    if (event.event === "set" || event.event === "unset") {
      const name = identity([group, tuple.slice(0, -1)]);
      this.#unconfirmed.delete(name);
      if (event.event === "unset") this.#present.delete(name);
      else this.#present.set(name, { id, event: "unset", tuple, group, reason: "missed" });
    }
    return [event];
  }

  lost() {
    for (const [name, event] of this.#present) this.#unconfirmed.set(name, event);
    this.#present.clear();
    return [];
  }
}

export function reportedBy({ op, lifetime, limit }) {
  if (op === "watch") return new Watch();
  if (op === "peers") return new Presence("up", "down", "host_id");
  if (op === "find" && lifetime) return new Presence("match", "gone", "host", "tuple");
  return op === "scan" || op === "find" ? new Listing(limit) : new Reported();
}
