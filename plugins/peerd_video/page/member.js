// One member of a room. member.py is the same for commands, and gives the reasons for these bounds.
//
// Browsers slow the timers of a hidden tab, so pauses are timeouts that the daemon keeps.

import { any } from "/kit.js";

const BEAT_SECONDS = 0.25;
const BEAT_HURRIED_SECONDS = 0.05;
const STALL_SECONDS = 2;
const MERGE_SECONDS = 0.9;
const SETTLE_SECONDS = 1;
const GATHER_SECONDS = 0.5;
const READY_CALLS = 8;
const ROOM_HOPS = 1_000_000;
const PRESENCE_REFRESH_SECONDS = 2;
const PRESENCE_TTL_SECONDS = 6;
export const ROOM_CHARS = 200;

export const TAG = "peerd.video";

const now = () => performance.now() / 1000;

/** An agent's name is its member's id, a dot and a number. */
export const idOf = (agent) => agent.replace(/\.\d+$/, "");

/** One agent's stay. */
class Seat {
  stop = new AbortController();
  signal = this.stop.signal;
  since = now();
  lastEvent = now();
  events = 0;
  members = [];

  constructor(agent, expected) {
    Object.assign(this, { agent, expected });
  }

  get age() {
    return now() - this.since;
  }

  get quiet() {
    return now() - this.lastEvent;
  }

  /** Null if nothing came of it. */
  async sync(offers, options) {
    try {
      return await this.agent.sync(offers, { ...options, signal: this.signal });
    } catch (error) {
      if (this.signal.aborted || error.code === "timeout" || error.code === "disconnected") return null;
      throw error;
    }
  }
}

export class Member {
  id = `browser-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`;
  wantsFloor = false;
  speaker = null;
  /** Rises when someone may have come who needs a key frame. */
  joins = 0;
  #client;
  #room;
  #on;
  #seat;
  #seats = 0;
  #beatsHeld = 0;
  #watchdog;
  #listed = { speaking: null, at: 0 };
  #waiting = [];

  /** `on` has `packets(speaker, packets)`, `change()` and `failure(error)`. */
  constructor(client, room, on) {
    [this.#client, this.#room, this.#on] = [client, room, on];
    this.#takeSeat(1);
  }

  /** The `agent` and `host` of each. It is empty for a member that is alone. */
  get members() {
    return this.#seat.members.length > 1 ? this.#seat.members : [];
  }

  get hasFloor() {
    return this.wantsFloor && this.speaker === this.id && !this.#seat.signal.aborted;
  }

  leave() {
    clearTimeout(this.#watchdog);
    this.#seat.stop.abort();
    this.#seat.agent.leave().catch(() => {}); // A lost connection has taken it out already.
    this.#ring();
  }

  /** Resolves when the members have the packets, or the floor is lost. They may get them twice. */
  async say(packets) {
    while (this.hasFloor) {
      const seat = this.#seat;
      await this.#until(seat, () => seat.members.length >= seat.expected || seat.age > GATHER_SECONDS);
      let event;
      this.#spawn(seat, async () => {
        event = await this.#sync(seat, [{ gate: "h", fields: [this.id, packets] }]);
        this.#ring();
      });
      await this.#until(seat, () => event !== undefined);
      if (event) return;
    }
  }

  #ring() {
    for (const wake of this.#waiting.splice(0)) wake();
  }

  /** False if the seat was given up first. */
  async #until(seat, condition) {
    while (!seat.signal.aborted && !condition()) await new Promise((wake) => this.#waiting.push(wake));
    return !seat.signal.aborted;
  }

  #spawn(seat, steps) {
    steps.call(this, seat).catch((error) => {
      if (seat.signal.aborted) return;
      this.leave();
      this.#on.failure(error);
    });
  }

  #takeSeat(expected) {
    const seat = (this.#seat = new Seat(this.#client.agent(`${this.id}.${++this.#seats}`), expected));
    for (const loop of [this.#follow, this.#beat, this.#merge, ...Array(READY_CALLS).fill(this.#listen)]) {
      this.#spawn(seat, loop);
    }
    this.#watchForStall(seat);
  }

  #watchForStall(seat) {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => {
      // If it is very late this page was the frozen one, and the floor may have passed on.
      if (seat.quiet > STALL_SECONDS + SETTLE_SECONDS) [this.speaker, this.#beatsHeld] = [null, 0];
      this.leave();
      this.#takeSeat(seat.members.length - 1);
    }, STALL_SECONDS * 1000);
  }

  async #sync(seat, offers, timeout) {
    const event = await seat.sync(offers, { parties: 1, timeout });
    // What a frozen page reads when it wakes says nothing about the room now.
    if (event && seat.quiet < STALL_SECONDS && !seat.signal.aborted) {
      seat.lastEvent = now();
      seat.events++;
      this.#watchForStall(seat);
      this.#ring();
    }
    return event;
  }

  async #follow(seat) {
    for await (const { event, members } of seat.agent.notices({ signal: seat.signal })) {
      seat.members = members;
      if (event === "join") this.joins++;
      this.#ring();
      this.#on.change();
    }
  }

  async #merge(seat) {
    const terms = { gates: ["g", "h"], topic: `${TAG}/${this.#room}`, hops: ROOM_HOPS };
    let joinedAt = -1;
    while (await this.#until(seat, () => seat.events > joinedAt && seat.quiet < MERGE_SECONDS / 2)) {
      const timeout = Math.max(MERGE_SECONDS - seat.quiet, 0);
      if (await seat.sync([{ advertise: terms }, { participate: terms }], { timeout }))
        joinedAt = seat.events;
    }
  }

  #claim(seat) {
    const settled = seat.age > SETTLE_SECONDS || (this.#seats === 1 && seat.members.length > 1);
    return this.wantsFloor && (this.#beatsHeld || settled) ? 1 + this.#beatsHeld : 0;
  }

  /** Chooses between `g!id` and `g?id`. Nobody accepts a lower claim, so a highest one wins. */
  async #beat(seat) {
    for (let due = true; !seat.signal.aborted;) {
      const claim = this.#claim(seat);
      const offers = [{ gate: "g", fields: [any("str"), any("int", "claim")], where: `claim >= ${claim}` }];
      if (due) offers.push({ gate: "g", fields: [this.id, claim] });
      const pause = seat.age < SETTLE_SECONDS ? BEAT_HURRIED_SECONDS : BEAT_SECONDS;
      const event = await this.#sync(seat, offers, due ? undefined : pause);
      due = !event;
      if (!event || seat.signal.aborted) continue;
      const [winner, highest] = event.values;
      if (highest || seat.age > SETTLE_SECONDS) this.speaker = highest ? winner : null;
      this.#beatsHeld = this.hasFloor ? this.#beatsHeld + 1 : 0;
      this.#stayListed();
      this.#on.change();
    }
  }

  async #listen(seat) {
    while (!seat.signal.aborted) {
      const event = await this.#sync(seat, [{ gate: "h", fields: [any("str"), any("list")] }]);
      const [speaker, packets] = event?.values ?? [];
      if (event && speaker !== this.id && (this.speaker ?? speaker) === speaker) {
        this.#on.packets(speaker, packets);
      }
    }
  }

  #stayListed() {
    const speaking = this.hasFloor;
    if (speaking === this.#listed.speaking && now() - this.#listed.at < PRESENCE_REFRESH_SECONDS) return;
    this.#listed = { speaking, at: now() };
    const mine = [TAG, this.#room, this.id];
    // A full space only keeps the member off the list.
    Promise.allSettled([
      this.#client.take([...mine, any("bool")], { timeout: 0 }),
      this.#client.out([...mine, speaking], { keep: "connection", ttl: PRESENCE_TTL_SECONDS }),
    ]);
  }
}
