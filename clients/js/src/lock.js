// A lock that is held. index.d.ts describes it.
//
// A frozen daemon cannot say that the lock is lost, so the holder keeps a deadline of its own. It asks how long
// the lock is good for, and counts that from before it asked. A late answer can only shorten the time.

import { PeerdError } from "./errors.js";

// Between two questions to the daemon.
const ASK_SECONDS = 0.5;
// The same in the last second before the deadline, so that a renewal that comes late is not missed.
const HURRY_SECONDS = 0.1;
const TOO_LATE = "it was not renewed in time, because too few of its hosts answered or this one was held up";

// The steady clock may stop during a suspend, and the date may be set back. So both are read.
const clocks = () => [performance.now() / 1000, Date.now() / 1000];

export class Lock {
  #connection;
  #id;
  #deadlines = [0, 0];
  #loss = new AbortController();
  #cancel = new AbortController();
  #ended;
  signal = this.#loss.signal;

  static async take(connection, name, among, { signal, ...options } = {}) {
    signal?.throwIfAborted();
    const lock = new Lock();
    const abort = () => lock.#cancel.abort(signal.reason);
    signal?.addEventListener("abort", abort);
    try {
      await lock.#take(connection, { ...options, name, among });
      signal?.throwIfAborted();
      return lock;
    } catch (error) {
      lock.release();
      throw error;
    } finally {
      signal?.removeEventListener("abort", abort);
    }
  }

  async #take(connection, fields) {
    this.#connection = connection;
    this.name = fields.name;
    const held = await new Promise((resolve, reject) => {
      const onEvent = (event) => event.event === "held" && resolve(event);
      this.#ended = connection.call("lock", { ...fields, signal: this.#cancel.signal }, onEvent).catch((error) => {
        this.#lose(error);
        reject(error);
      });
    });
    this.fence = held.fence;
    this.warnings = held.warnings ?? [];
    this.#id = held.lock;
    while (this.#left() <= 0) this.#deadlines = await this.#ask();
    this.#watch();
    this.#keepAsking().catch((error) => this.#lose(error));
  }

  async #ask() {
    const asked = clocks();
    const away = this.#connection.reconnects ? 0 : undefined;
    const [found] = (await this.#connection.call("locks", { lock: this.#id, away })).locks;
    if (!found) throw this.#error("the daemon no longer holds it");
    return asked.map((time) => time + found.seconds);
  }

  async #keepAsking() {
    while (!this.lost) {
      await this.#pause(this.#left() > 1 ? ASK_SECONDS : HURRY_SECONDS);
      if (this.lost) return;
      const deadlines = await this.#ask();
      if (!this.lost) this.#deadlines = deadlines;
    }
  }

  #pause(seconds) {
    return new Promise((resolve) => {
      const end = () => {
        clearTimeout(timer);
        this.signal.removeEventListener("abort", end);
        resolve();
      };
      const timer = setTimeout(end, seconds * 1000);
      this.signal.addEventListener("abort", end);
    });
  }

  /** Aborts the signal at the deadline, also while a question goes unanswered. */
  async #watch() {
    while (!this.lost) await this.#pause(Math.min(this.#left(), ASK_SECONDS));
  }

  #left() {
    return Math.min(...clocks().map((time, at) => this.#deadlines[at] - time));
  }

  #error(reason) {
    return new PeerdError("lease_expired", `the lock '${this.name}' was lost: ${reason}`);
  }

  #lose(error) {
    this.#loss.abort(error?.code === "lease_expired" ? error : this.#error(error?.message));
  }

  get lost() {
    if (!this.signal.aborted && this.#left() <= 0) this.#lose(this.#error(TOO_LATE));
    return this.signal.aborted;
  }

  get seconds() {
    return this.lost ? 0 : Math.max(this.#left(), 0);
  }

  check() {
    if (this.lost) throw this.signal.reason;
  }

  async release() {
    const wasLost = this.lost;
    this.#lose(new PeerdError("lease_expired", `the lock '${this.name}' was released`));
    this.#cancel.abort();
    // A daemon that let it be lost may be frozen.
    if (!wasLost) await this.#ended;
  }
}
