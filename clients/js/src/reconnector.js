// A transport that connects again whenever the daemon is lost.

import { decode, encode } from "./cbor.js";
import { Absent } from "./errors.js";
import { Resumer } from "./resumer.js";
import { after, now } from "./time.js";

// The pause between tries to connect doubles from the first of these to the second, or on a network
// to the third.
const PAUSE_SECONDS = 0.02;
const LOCAL_PAUSE_MOST_SECONDS = 0.25;
const REMOTE_PAUSE_MOST_SECONDS = 2;
// How long connecting may take before the daemon counts as away, and answering before it counts as frozen.
const GREETING_SECONDS = 2;
// When a reply on the socket is this much overdue, the daemon is asked for a sign of life.
const OVERDUE_SECONDS = 0.25;
// A network connection can end with no word to this side. So the daemon is asked something this often, and
// the connection is given up if nothing at all has come by the next time.
const PROBE_SECONDS = 15;
// A long message on a slow link looks like silence too. So each time, the next connection gets twice as
// long, up to this.
const SILENCE_MOST_SECONDS = 960;

export class Reconnector {
  #open;
  #isLocal;
  #resumer;
  #attempt = null; // the listener of the connection that is being made or is in use
  #transport = null;
  #pause = PAUSE_SECONDS;
  #dialAt = 0;
  #greetedBy = 0;
  #isProbing = false; // for a freeze
  #silence = PROBE_SECONDS;
  #cancelTimer = () => {};
  #cancelProbe = () => {};
  #isClosed = false;

  /** Fails only if waiting would not help, as when the socket is not this user's to use. */
  static async start(open, isLocal, client) {
    const reconnector = new Reconnector(open, isLocal, client);
    let cancel;
    // So that with a daemon that is there, the first calls go as they would without reconnecting.
    const error = await new Promise((resolve) => {
      reconnector.#dial(resolve);
      cancel = after(GREETING_SECONDS, resolve);
    });
    cancel();
    if (!error || error instanceof Absent) return reconnector;
    reconnector.close();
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
    const [attempt, transport] = [this.#attempt, this.#transport];
    this.#attempt = this.#transport = null;
    this.#cancelProbe();
    attempt?.stop.abort();
    transport?.close();
  }

  /** `done` is called when the try is over, with its error if there is one. */
  #dial(done = () => {}) {
    const stop = new AbortController();
    const attempt = {
      received: (bytes) => attempt === this.#attempt && this.#received(bytes),
      lost: (cause = "it closed the connection") => attempt === this.#attempt && this.#lost(cause),
      done,
      stop,
      signal: stop.signal,
      messages: 0,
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
    if (!this.#isLocal) this.#expectLife(attempt, PROBE_SECONDS);
  }

  /** Gives the connection up, unless within `seconds` a message comes or what is unsent gets less. */
  #expectLife(attempt, seconds) {
    const [messages, unsent] = [attempt.messages, this.#transport?.bufferedAmount];
    this.#cancelProbe = after(seconds, () => {
      const isAlive = attempt.messages > messages || this.#transport?.bufferedAmount < unsent;
      if (isAlive) return this.#probe(attempt);
      if (this.#resumer.isReady) this.#silence = Math.min(2 * this.#silence, SILENCE_MOST_SECONDS);
      attempt.lost("it has fallen silent");
    });
  }

  #probe(attempt) {
    // First, or the probe's own bytes would count as progress when they leave.
    this.#expectLife(attempt, this.#silence);
    const asked = now();
    this.#resumer.ask({ op: "cancel", request: "nothing" }, () => {
      if (now() - asked < PROBE_SECONDS) this.#silence = PROBE_SECONDS;
    });
  }

  #received(bytes) {
    this.#attempt.messages++;
    let message;
    try {
      message = decode(bytes, false);
    } catch {
      return this.#lost("the program at the other end is not peerd");
    }
    if (message?.id == null && !this.#resumer.isReady) {
      return this.#lost(`it refused the connection: ${message?.message}`);
    }
    if (this.#resumer.isFrozen) this.#resumer.thawed();
    if (this.#isProbing) {
      this.#isProbing = false;
      this.#plan();
    }
    const before = this.#resumer.givesUp;
    this.#resumer.fromDaemon(message, bytes);
    if (this.#resumer.givesUp < before) this.#plan();
  }

  #lost(cause) {
    const wasReady = this.#resumer.isReady;
    this.#isProbing = false;
    this.#attempt.done();
    this.#hangUp();
    this.#resumer.absence = cause;
    this.#resumer.lost();
    // For requests whose time has run out, that was the last try.
    if (!wasReady) this.#resumer.expire();
    this.#dialAt = now() + this.#pause;
    const most = this.#isLocal ? LOCAL_PAUSE_MOST_SECONDS : REMOTE_PAUSE_MOST_SECONDS;
    this.#pause = Math.min(2 * this.#pause, most);
    this.#plan();
  }

  /** Sets the timer for what is due next. No request gives up without a last try to connect. */
  #plan() {
    const resumer = this.#resumer;
    if (this.#isProbing && !resumer.isFrozen) return;
    this.#cancelTimer();
    if (this.#isClosed) return;
    if (resumer.isReady && !resumer.isFrozen) return this.#planProbe();
    let [due, action] = [Math.min(this.#dialAt, resumer.givesUp), () => this.#dial()];
    if (this.#attempt) [due, action] = [Math.max(resumer.givesUp, this.#greetedBy), () => resumer.expire()];
    if (due === Infinity) return;
    this.#cancelTimer = after(due - now(), () => {
      action();
      this.#plan();
    });
  }

  /** A late reply alone proves nothing: a link may hold it up. */
  #planProbe() {
    const resumer = this.#resumer;
    if (!this.#isLocal || resumer.givesUp === Infinity) return;
    this.#cancelTimer = after(Math.max(resumer.givesUp - now(), 0) + OVERDUE_SECONDS, () => {
      resumer.noteDeadlines();
      if (resumer.givesUp + OVERDUE_SECONDS > now()) return this.#plan();
      this.#isProbing = true;
      resumer.ask({ op: "cancel", request: "nothing" });
      // In two steps, so that a program that has blocked its event loop first reads what came meanwhile.
      this.#cancelTimer = after(GREETING_SECONDS - OVERDUE_SECONDS, () => {
        this.#cancelTimer = after(OVERDUE_SECONDS, () => {
          resumer.froze();
          this.#plan();
        });
      });
    });
  }
}
