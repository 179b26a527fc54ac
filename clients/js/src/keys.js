// The keys under which an `out` is repeated, and how long one can be relied on.

import { now } from "./time.js";

// A key takes the daemon's memory even after its tuple has gone. So in the time that a key lasts, a client
// makes only this share of the keys that the daemon allows.
const KEY_SHARE = 1 / 8;
// A repeat may wait in a busy daemon's queue, so a key is relied on for only this share of its time.
const KEY_TRUST = 0.9;
// The uptime and the date are both rounded.
const ROUNDING_SECONDS = 0.002;

export class Keys {
  #prefix = btoa(String.fromCharCode(...crypto.getRandomValues(new Uint8Array(12))));
  #number = 0;
  #made = 0;
  #periodEnds = 0;
  #status;

  connected(status) {
    this.#status = status;
  }

  get hostId() {
    return this.#status.host_id;
  }

  make() {
    const { key_seconds, tuples } = this.#status.limits;
    if (now() >= this.#periodEnds) [this.#made, this.#periodEnds] = [0, now() + key_seconds];
    return this.#made++ < tuples * KEY_SHARE ? `${this.#prefix}.${(this.#number++).toString(36)}` : undefined;
  }

  /** The daemon is full, perhaps of other clients' keys. */
  pause() {
    this.#made = Infinity;
  }

  /** Just after `connected`: why the daemon may not know the key of a request that went to `hostId`. */
  whyUnknown(request, age, hostId) {
    if (hostId !== this.hostId) return "the daemon came back as another host, which lacks its key";
    if (age > this.#status.limits.key_seconds * KEY_TRUST) return "its key has run out";
    if (request.keep === "memory" && this.#status.uptime < age + ROUNDING_SECONDS) {
      return "a restart forgets the key of a keep=memory tuple, which may have been taken before";
    }
    return null;
  }
}
