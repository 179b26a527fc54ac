// What a client has in the daemon only for as long as its connection, to be set up again on the next one.
//
// That is its keep=connection tuples, the ends that it is connected to, and how long its agents linger.
// The daemon does not say when another client takes such a tuple, so they are looked for now and then.

import { identity } from "./reported.js";
import { after, now } from "./time.js";

// How often the tuples are looked for, and so how long before a loss another's take can go unnoticed.
const CHECK_SECONDS = 1;
// One check looks for this many different tuples, or for three times as many as were stored since the last.
const CHECK_TUPLES = 256;
// The daemon sends back each tuple that it finds, so past this much the next check waits longer.
const CHECK_BYTES = 1024 * 1024;
// The client's latest leases on its own tuples, whose `ack` is known to remove one.
const OWN_LEASES = 1024;

export class Holdings {
  #ask;
  #settings = new Map();
  #tuples = new Map(); // sets of equal tuples, oldest first; the next to look for is first
  #leased = new Map();
  #order = 0;
  #added = 0;
  #cancelCheck = null; // while one is due or under way
  #hasWarned = false; // on this connection, that a tuple was refused

  /** The promise of `ask` is never settled if the connection is lost first. */
  constructor(ask) {
    this.#ask = (request) => new Promise((resolve) => ask(request, resolve));
  }

  /** Takes note of a request that the daemon has carried out. */
  succeeded(request, size, reply) {
    const { op, end, agent, linger } = request;
    if (op === "out" && request.keep === "connection") {
      const [name, expires] = [identity(request.tuple), now() + (request.ttl ?? Infinity)];
      const held = { name, request, size, expires, order: this.#order++, isStored: true };
      this.#tuples.set(name, (this.#tuples.get(name) ?? new Set()).add(held));
      this.#added++;
      this.#checkIn(CHECK_SECONDS);
    } else if (op === "in" && this.#tuples.size && !("host_id" in reply)) {
      const name = identity(reply.tuple);
      if (this.#tuples.has(name)) this.#leased.set(reply.lease, name);
      if (this.#leased.size > OWN_LEASES) this.#leased.delete(this.#leased.keys().next().value);
    } else if (op === "ack" && this.#leased.has(request.lease)) {
      const equals = this.#tuples.get(this.#leased.get(request.lease)) ?? [];
      const oldest = [...equals].find((held) => !held.isMissed);
      this.#leased.delete(request.lease);
      if (oldest) this.#forget(oldest);
    } else if (op === "drop") {
      this.#stopChecking();
      this.#checkIn(0);
    } else if (op === "channel.connect") this.#settings.set(`end ${end}`, { op, end });
    else if (op === "channel.disconnect" || op === "channel.destroy") this.forgetEnd(end);
    else if (op === "agent" && linger) this.#settings.set(`agent ${agent}`, request);
    else if (op === "agent" && linger === 0) this.#settings.delete(`agent ${agent}`);
  }

  /** False if the client was not connected to it. */
  forgetEnd(end) {
    return this.#settings.delete(`end ${end}`);
  }

  #forget(held) {
    const equals = this.#tuples.get(held.name);
    if (equals?.delete(held) && !equals.size) this.#tuples.delete(held.name);
  }

  #stopChecking() {
    this.#cancelCheck?.();
    this.#cancelCheck = null;
  }

  lost() {
    this.#stopChecking();
    this.#hasWarned = false;
    this.#leased.clear();
  }

  restore() {
    for (const [name, request] of this.#settings) {
      this.#ask(request).then(({ ok, message }) => {
        if (ok || !this.#settings.delete(name)) return;
        console.warn(`peerd: could not set up ${name} again: ${message}`);
      });
    }
    const everything = [...this.#tuples.values()].flatMap((equals) => [...equals]);
    for (const held of everything.sort((one, other) => one.order - other.order)) this.#store(held);
    this.#checkIn(CHECK_SECONDS);
  }

  async #store(held) {
    const left = held.expires - now();
    if (left <= 0 || held.isMissed) return this.#forget(held);
    held.isStored = null;
    const { ok, message } = await this.#ask({ ...held.request, ttl: left < Infinity ? left : null });
    held.isStored = ok;
    if (ok || this.#hasWarned) return;
    this.#hasWarned = true;
    console.warn(`peerd: keep=connection tuples are missing until there is room: ${message}`);
  }

  #checkIn(seconds) {
    if (this.#tuples.size) this.#cancelCheck ??= after(seconds, () => this.#check());
  }

  /** Forgets tuples that have gone, and stores those for which there was no room. */
  async #check() {
    const [sought, mine] = [[], this.#cancelCheck];
    for (const [name, equals] of [...this.#tuples].slice(0, Math.max(CHECK_TUPLES, 3 * this.#added))) {
      this.#tuples.delete(name);
      this.#tuples.set(name, equals);
      for (const held of equals) {
        if (held.expires <= now()) this.#forget(held);
        else if (held.isStored === false) this.#store(held);
      }
      sought.push([...equals].filter((held) => held.isStored));
    }
    this.#added = 0;
    const lacking = await Promise.all(sought.map((equals) => this.#lacks(equals)));
    const short = sought.filter((_, place) => lacking[place]);
    const gone = new Set();
    if (short.length && mine === this.#cancelCheck) {
      // A scan does not see a tuple that is leased, and that one may yet come back.
      const asked = [this.#ask({ op: "leases" }), ...short.map((equals) => this.#lacks(equals))];
      const [{ leases = [] }, ...missing] = await Promise.all(asked);
      const leased = new Map();
      for (const name of leases.map(({ tuple }) => identity(tuple))) {
        leased.set(name, (leased.get(name) ?? 0) + 1);
      }
      short.forEach((equals, place) => {
        const count = Math.max(missing[place] - (leased.get(equals[0].name) ?? 0), 0);
        for (const held of equals.slice(0, count)) gone.add(held);
      });
    }
    if (mine !== this.#cancelCheck) return;
    // A tuple that was missed is not restored. Only a second miss forgets it, since a tuple is also out of
    // sight for the moment that it is held for another host's `in`.
    for (const held of sought.flat()) {
      if (held.isMissed && gone.has(held)) this.#forget(held);
      held.isMissed = gone.has(held);
    }
    this.#cancelCheck = null;
    const size = sought.flat().reduce((sum, held) => sum + held.size, 0);
    this.#checkIn(CHECK_SECONDS * Math.max(size / CHECK_BYTES, 1));
  }

  async #lacks(equals) {
    if (!equals.length) return 0;
    const { count } = await this.#ask({ op: "scan", pattern: equals[0].request.tuple, limit: equals.length });
    return equals.length - (count ?? equals.length);
  }
}
