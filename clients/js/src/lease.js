// A leased tuple, which may renew itself.

import { PeerdError } from "./errors.js";
import { after, now } from "./time.js";

// A lease is renewed this many times in its span, so most of it is left when a link fails.
const RENEWALS = 5;
// Between tries, while the daemon or the tuple's home is out of reach.
const RETRY_SECONDS = 0.2;
// A tethered lease can end long before its time, and its holder learns of that from the next renewal.
const TETHERED_PAUSE_SECONDS = 1;

export class Lease {
  #connection;
  #seconds; // null unless it is renewing itself
  #tethered;
  #lost = null;
  #ending = Promise.resolve();
  #timers = {};

  constructor(connection, reply, seconds, tethered) {
    this.#connection = connection;
    this.#seconds = seconds;
    this.#tethered = tethered;
    Object.assign(this, reply);
    if (seconds === null) return;
    connection.onEnd.add(this.#lose);
    this.#renewed(seconds, now());
  }

  get signal() {
    return (this.#lost ??= new AbortController()).signal;
  }

  ack(options) {
    return this.#end("ack", options);
  }

  release(options) {
    return this.#end("release", options);
  }

  async renew(seconds, options) {
    // Without it the daemon would only look at the lease.
    if (typeof seconds !== "number") throw new PeerdError("bad_request", "renew needs a number of seconds");
    const asked = now();
    await this.#call("renew", { ...options, seconds });
    this.#renewed(seconds, asked);
    // An automatic renewal, for the old seconds, may have followed this one. The next mends that.
    if (this.#seconds !== null) this.#set("renewal", 0, () => this.#keep());
  }

  async #call(op, fields) {
    try {
      await this.#connection.call(op, { ...fields, lease: this.lease });
    } catch (error) {
      if (error.code === "lease_expired") this.#lose(error);
      throw error;
    }
  }

  #end(op, fields) {
    const ending = this.#call(op, fields).then(() => this.#stop());
    this.#ending = Promise.allSettled([this.#ending, ending]);
    return ending;
  }

  /** The time counts from the request, so that the holder gives up before the home does. */
  #renewed(seconds, asked) {
    if (this.#seconds === null) return;
    this.#seconds = seconds;
    const pause = Math.min(seconds / RENEWALS, this.#tethered ? TETHERED_PAUSE_SECONDS : Infinity);
    this.#set("renewal", asked + pause - now(), () => this.#keep());
    const late = () => this.#lose(new PeerdError("lease_expired", "the lease could not be renewed in time"));
    this.#set("end", asked + seconds - now(), late);
  }

  async #keep() {
    const [seconds, asked] = [this.#seconds, now()];
    try {
      await this.#call("renew", { seconds, away: this.#connection.reconnects ? 0 : undefined });
      if (seconds === this.#seconds) this.#renewed(seconds, asked);
    } catch (error) {
      if (this.#tethered && error.details?.reconnecting) this.#lose(error);
      else if (this.#seconds !== null) this.#set("renewal", RETRY_SECONDS, () => this.#keep());
    }
  }

  #set(name, seconds, action) {
    this.#timers[name]?.();
    this.#timers[name] = after(seconds, action);
  }

  #stop() {
    this.#seconds = null;
    this.#connection.onEnd.delete(this.#lose);
    for (const cancel of Object.values(this.#timers)) cancel();
  }

  #lose = async (reason) => {
    // An `ack` that has just succeeded is no loss.
    await this.#ending;
    if (this.#seconds === null) return;
    this.#stop();
    (this.#lost ??= new AbortController()).abort(reason);
  };
}
