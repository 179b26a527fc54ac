// A transport that connects again whenever the daemon is lost.

import { decode, encode } from "./cbor.js";
import { Absent } from "./errors.js";
import { Resumer } from "./resumer.js";
import { after, now } from "./time.js";

// Between tries to connect. It doubles up to the second, or over a network up to the third.
const PAUSE_SECONDS = 0.02;
const LOCAL_PAUSE_MOST_SECONDS = 0.25;
const REMOTE_PAUSE_MOST_SECONDS = 2;
// How long connecting may take before the daemon counts as away.
const GREETING_SECONDS = 2;
// A network connection can end with no word to this side. Sending something brings that to light.
const PROBE_SECONDS = 15;

export class Relay {
  #open;
  #isLocal;
  #resumer;
  #attempt = null; // the listener of the connection that is being made or is in use
  #transport = null;
  #pause = PAUSE_SECONDS;
  #dialAt = 0;
  #greetedBy = 0;
  #cancelTimer = () => {};
  #isClosed = false;

  /** Fails only if waiting would not help, as when the socket is not this user's to use. */
  static async start(open, isLocal, client) {
    const relay = new Relay(open, isLocal, client);
    let cancel;
    // So that with a daemon that is there, the first calls go as they would without reconnecting.
    const error = await new Promise((resolve) => {
      relay.#dial(resolve);
      cancel = after(GREETING_SECONDS, resolve);
    });
    cancel();
    if (!error || error instanceof Absent) return relay;
    relay.close();
    throw error;
  }

  constructor(open, isLocal, client) {
    this.#open = open;
    this.#isLocal = isLocal;
    this.#resumer = new Resumer(
      (message, bytes) => this.#transport?.send(bytes ?? encode(message, false)),
      (message, bytes) => client.received(bytes ?? encode(message, false)),
    );
  }

  send(bytes) {
    const before = this.#resumer.givesUp;
    this.#resumer.fromClient(decode(bytes, false), bytes);
    if (this.#resumer.givesUp < before) this.#plan();
  }

  close() {
    this.#isClosed = true;
    this.#cancelTimer();
    this.#resumer.forgetOwnRequests();
    this.#hangUp();
  }

  #hangUp() {
    const transport = this.#transport;
    this.#attempt = this.#transport = null;
    transport?.close();
  }

  /** `done` is called when the try is over, with its error if there is one. */
  #dial(done = () => {}) {
    const attempt = {
      received: (bytes) => attempt === this.#attempt && this.#received(bytes),
      lost: (cause = "it closed the connection") => attempt === this.#attempt && this.#lost(cause),
      done,
    };
    [this.#attempt, this.#greetedBy] = [attempt, now() + GREETING_SECONDS];
    this.#open(attempt).then(
      (transport) => {
        if (attempt !== this.#attempt) return void transport.close();
        this.#transport = transport;
        this.#resumer.absence = "it accepts connections, but does not answer yet";
        this.#resumer.ask({ op: "status" }, (status) => {
          if (!status.ok) return attempt.lost(`it refused the connection: ${status.message}`);
          this.#pause = PAUSE_SECONDS;
          this.#resumer.greeted(status);
          this.#plan();
          done();
        });
      },
      (error) => {
        done(error);
        attempt.lost(error.message);
      },
    );
  }

  #received(bytes) {
    let message;
    try {
      message = decode(bytes, false);
    } catch {
      return this.#lost("the program at the other end is not peerd");
    }
    if (message?.id == null && !this.#resumer.isReady) {
      return this.#lost(`it refused the connection: ${message?.message}`);
    }
    this.#resumer.fromDaemon(message, bytes);
  }

  #lost(cause) {
    const wasReady = this.#resumer.isReady;
    this.#attempt.done();
    this.#hangUp();
    this.#resumer.absence = cause;
    this.#resumer.lost();
    // That was their last try.
    if (!wasReady) this.#resumer.expire();
    this.#dialAt = now() + this.#pause;
    const most = this.#isLocal ? LOCAL_PAUSE_MOST_SECONDS : REMOTE_PAUSE_MOST_SECONDS;
    this.#pause = Math.min(2 * this.#pause, most);
    this.#plan();
  }

  /** Sets the timer for what is due next. No request gives up without a last try to connect. */
  #plan() {
    this.#cancelTimer();
    if (this.#isClosed) return;
    const resumer = this.#resumer;
    let [due, action] = [Math.min(this.#dialAt, resumer.givesUp), () => this.#dial()];
    if (resumer.isReady) {
      due = this.#isLocal ? Infinity : now() + PROBE_SECONDS;
      action = () => resumer.ask({ op: "cancel", request: "nothing" }, () => {});
    } else if (this.#attempt) {
      [due, action] = [Math.max(resumer.givesUp, this.#greetedBy), () => resumer.expire()];
    }
    if (due === Infinity) return;
    this.#cancelTimer = after(due - now(), () => {
      action();
      this.#plan();
    });
  }
}
