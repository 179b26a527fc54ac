// Carries a client's requests across lost connections, as peerd/client/reconnect/resumer.py does.
//
// A connection is used once the daemon has answered `status` on it. The client's holdings are then set up
// again, and its open requests sent in their order, each with the time that it has left. A request's field
// `away` says how long it waits for a daemon that is away, in place of `timeout`. With 0 the request is of use
// only on this connection, so it does wait for a frozen daemon.
//
// A frozen daemon keeps its connection. A request whose time runs out is then abandoned: it ends for the
// client, and what the daemon later makes of it is undone or dropped. One whose reply may have the only copy
// of a value waits instead.

import { Holdings } from "./holdings.js";
import { Keys } from "./keys.js";
import { reportedBy } from "./reported.js";
import { ruleOf } from "./rules.js";
import { now, stopwatch } from "./time.js";

// How long a program that is frozen in the middle of a take can hide the tuple.
const TAKE_LEASE_SECONDS = 60;
// The daemon's limit on a time.
const DURATION_SECONDS = 100 * 365 * 86400;

const LOST = "the connection to the daemon was lost";
const EMPTY_NOTICE = { sid: "", members: [], epoch: "", tree: [] };
// The daemon looks up the key before it can end an `out` with one of these. Not so with `full`, which can
// also mean that it had no room to read the request.
const NOT_STORED = ["timeout", "cancelled"];
// After an `ack` that ends with one of these, a take asks again.
const NOT_TAKEN = ["lease_expired", "unreachable"];
// An abandoned request leaves nothing behind if it has one of these rules, and is not one of these ops.
const UNDONE_RULES = ["safe", "take", "stream", "lock"];
const LASTING_OPS = ["out", "channel.connect", "channel.disconnect", "file.write", "file.put"];
// Once sent, these are never abandoned, since what they take would be lost with the reply.
const TAKING_OPS = ["channel.take", "reclaim"];
const TRAITS = ["tuple", "ttl", "keep", "max_deliveries", "priority", "reply", "delay"];

/** Anything but a time is for the daemon to refuse. */
const seconds = (it) => (typeof it === "number" && it >= 0 && it <= DURATION_SECONDS ? it : Infinity);

export class Resumer {
  isReady = false;
  /** It is ready, but has fallen silent. New requests are held back. */
  isFrozen = false;
  absence = "it has not answered";
  /** The earliest time at which a request gives up, unless the daemon answers by then. */
  givesUp = Infinity;
  #toDaemon;
  #toClient;
  #holdings = new Holdings((request, then) => this.ask(request, then));
  #keys = new Keys();
  #open = new Map();
  #lastOut = null;
  #ownId = 0; // its own requests have negative ids
  #asked = new Map();

  /** Each gets a message, with the bytes that it came in if it is unchanged. */
  constructor(toDaemon, toClient) {
    this.#toDaemon = toDaemon;
    this.#toClient = toClient;
  }

  // The connection

  greeted(status) {
    this.#keys.connected(status);
    this.isReady = true;
    this.#holdings.restore();
    for (const call of [...this.#open.values()]) {
      const why = call.age && this.#keys.whyUnknown(call.request, call.age(), call.hostId);
      if (why) this.#doubt(call, `${LOST}, and out cannot be repeated: ${why}`);
      else this.#send(call);
    }
    this.noteDeadlines();
  }

  lost() {
    this.isReady = this.isFrozen = false;
    this.forgetOwnRequests();
    for (const call of [...this.#open.values()]) {
      if (call.isAbandoned) this.#end(call);
      else if (call.isSent) this.#interrupt(call);
    }
    this.noteDeadlines();
  }

  forgetOwnRequests() {
    this.#asked.clear();
    this.#holdings.lost();
  }

  #interrupt(call) {
    const { id, rule, request } = call;
    call.isSent = false;
    if (this.#isDoneByLoss(request)) return this.#end(call, { id, ok: true });
    if (call.leased) return this.#doubtTake(call, call.leased, "no_daemon", LOST);
    if (rule === "unsafe" || (rule === "keyed" && request.key == null)) {
      return this.#doubt(call, `${LOST}, and ${request.op} cannot safely be repeated`);
    }
    if (rule === "lock" && call.hasEvents) {
      return this.#fail(call, "lease_expired", `${LOST}, and the lock with it`);
    }
    if (call.reported?.canResume === false) {
      return this.#fail(call, "no_daemon", `${LOST}, and ${request.op} had reported too much to go on`);
    }
    call.mayHaveHappened = rule === "keyed" || rule === "idempotent";
    if (call.isCancelled) return this.#giveUp(call, "cancelled", "cancelled");
    if (rule !== "stream") return;
    this.#toClient({ id, event: "gap", ...(request.op === "notices" && EMPTY_NOTICE) });
    for (const event of call.reported.lost()) this.#toClient(event);
  }

  /** True for a request that only ends something which has gone with the connection anyway. */
  #isDoneByLoss({ op, end }) {
    return op === "cancel" || (op === "channel.disconnect" && this.#holdings.forgetEnd(end));
  }

  /** Ends the requests whose time has run out while the daemon is away or frozen. */
  expire() {
    const message = `the time ran out while waiting for the daemon: ${this.absence}`;
    for (const call of [...this.#open.values()]) {
      if (this.#deadline(call) > now()) continue;
      if (!call.isSent) this.#giveUp(call, "timeout", message);
      else if (call.isCancelled) this.#abandon(call, "cancelled", "cancelled");
      else this.#abandon(call, "timeout", message);
    }
    this.noteDeadlines();
  }

  noteDeadlines() {
    this.givesUp = Infinity;
    for (const call of this.#open.values()) this.givesUp = Math.min(this.givesUp, this.#deadline(call));
  }

  #deadline(call) {
    if (!this.isReady) return call.givesUp;
    if (call.isAbandoned || (call.isSent && TAKING_OPS.includes(call.request.op))) return Infinity;
    if (call.isCancelled || call.request.op === "cancel") return call.began;
    // The timeout of a lock or a take is for the wait, which is over.
    const isGranted = call.leased || (call.rule === "lock" && call.hasEvents);
    return call.outlastsFreeze || isGranted ? Infinity : call.givesUp;
  }

  // A frozen daemon

  froze() {
    [this.isFrozen, this.absence] = [true, "it has stopped answering"];
    this.expire();
  }

  thawed() {
    this.isFrozen = false;
    for (const call of [...this.#open.values()]) if (!call.isSent) this.#send(call);
  }

  #abandon(call, code, message) {
    const [{ id, op }, silent] = [call.request, "the daemon has stopped answering"];
    if (op === "cancel") this.#end(call, { id, ok: true });
    else if (call.leased) this.#doubtTake(call, call.leased, "no_daemon", silent);
    else if (UNDONE_RULES.includes(call.rule) && !LASTING_OPS.includes(op)) this.#fail(call, code, message);
    else this.#doubt(call, `${silent}, and may yet carry out ${op}`);
    this.#open.set(id, call);
    call.isAbandoned = call.isCancelled = true;
    this.ask({ op: "cancel", request: id });
  }

  // From the client

  fromClient({ away, ...request }, bytes) {
    const [id, rule, began] = [request.id, ruleOf(request), now()];
    const givesUp = began + Math.min(seconds(away ?? request.timeout), seconds(request.lifetime || null));
    const call = { id, rule, request, size: bytes.length, began, givesUp, outlastsFreeze: away === 0 };
    if (rule === "stream") call.reported = reportedBy(request);
    const cancelled = request.op === "cancel" && this.#open.get(request.request);
    if (cancelled && !cancelled.isAbandoned) this.#cancel(cancelled);
    this.#open.set(id, call);
    if (this.isReady && !this.isFrozen) {
      this.#send(call, away === undefined ? bytes : undefined);
    } else if (request.op === "cancel" || (!this.isReady && this.#isDoneByLoss(request))) {
      return this.#end(call, { id, ok: true });
    }
    this.givesUp = Math.min(this.givesUp, this.#deadline(call));
  }

  #cancel(call) {
    call.isCancelled = true;
    if (!call.isSent) this.#giveUp(call, "cancelled", "cancelled");
    else if (!this.isFrozen) return;
    else if (TAKING_OPS.includes(call.request.op)) this.ask({ op: "cancel", request: call.id });
    else this.#abandon(call, "cancelled", "cancelled");
  }

  /** `bytes` is the request as it has just come. */
  #send(call, bytes) {
    if (call.rule === "keyed" && !call.age) {
      [call.age, call.hostId, this.#lastOut] = [stopwatch(), this.#keys.hostId, call];
      call.hasOwnKey = call.request.key == null && Boolean((call.request.key = this.#keys.make()));
    }
    call.isSent = true;
    if (bytes && !call.hasOwnKey && call.rule !== "take") return this.#toDaemon(call.request, bytes);
    const request = { ...call.request };
    if (call.rule === "take") Object.assign(request, { lease: TAKE_LEASE_SECONDS, tethered: true });
    // A lifetime of 0 would be none at all.
    for (const [name, least] of Object.entries({ timeout: 0, lifetime: 0.001 })) {
      const whole = seconds(request[name]);
      if (whole > 0 && whole < Infinity) request[name] = Math.max(call.began + whole - now(), least);
    }
    this.#toDaemon(request);
  }

  ask(request, then) {
    this.#asked.set(--this.#ownId, then);
    // The id comes first, so that the daemon can find it even in a request that it has no room to read.
    this.#toDaemon(Object.assign({ id: null }, request, { id: this.#ownId }));
  }

  // From the daemon

  fromDaemon(message, bytes) {
    const call = this.#open.get(message.id);
    if (message.id === null) return this.#toClient(message, bytes);
    if (!call) {
      if (message.ok === undefined) return;
      const then = this.#asked.get(message.id);
      this.#asked.delete(message.id);
      return then?.(message);
    }
    if (message.ok) return this.#succeeded(call, message, bytes);
    if (message.ok === false) return this.#refused(call, message);
    call.hasEvents = true;
    if (call.isAbandoned) return;
    for (const event of call.reported?.event(message, bytes) ?? [message]) {
      this.#toClient(event, event === message ? bytes : undefined);
    }
  }

  #succeeded(call, reply, bytes) {
    this.#holdings.succeeded(call.request, call.size, reply);
    if (call.isAbandoned && call.request.op === "in") {
      this.ask({ op: "release", lease: reply.lease, unused: true });
      return this.#end(call);
    }
    if (call.rule !== "take") {
      const mended = call.reported?.reply(reply) ?? reply;
      return this.#end(call, mended, mended === reply ? bytes : undefined);
    }
    // A tuple that came before the cancellation is the caller's, as without reconnecting.
    const { lease, deliveries, ...taken } = reply;
    call.leased = taken;
    this.ask({ op: "ack", lease }, (acknowledged) => {
      call.leased = null;
      const { ok, error, message, in_doubt } = acknowledged;
      if (ok) this.#holdings.succeeded({ op: "ack", lease }, 0, acknowledged);
      if (ok && call.isAbandoned) this.#putBack(call, taken);
      if (ok) this.#end(call, taken);
      else if (in_doubt) this.#doubtTake(call, taken, error, message);
      else if (!NOT_TAKEN.includes(error)) this.#end(call, { ...acknowledged, id: call.id });
      else if (call.isCancelled) this.#fail(call, "cancelled", "cancelled");
      else {
        this.#send(call);
        this.givesUp = Math.min(this.givesUp, this.#deadline(call));
      }
    });
  }

  #putBack(call, taken) {
    if (taken.ttl <= 0) return;
    const request = { op: "out", host: taken.host_id ?? null };
    for (const name of TRAITS) if (name in taken) request[name] = taken[name];
    this.ask(request, (reply) => {
      if (reply.ok) this.#holdings.succeeded(request, call.size, reply);
      else console.warn("peerd: could not put back", taken.tuple, reply.message);
    });
  }

  #doubtTake(call, { tuple, host }, code, cause) {
    const message = `${cause}; the tuple in this error was either taken or is still in the space`;
    this.#fail(call, code, message, { in_doubt: true, tuple, host });
  }

  #refused(call, reply) {
    if (reply.error === "full" && call.hasOwnKey) {
      this.#keys.pause();
      // There may be room without the key. But it must not come after a later tuple.
      if (call === this.#lastOut && !call.isCancelled && !call.mayHaveHappened) {
        delete call.request.key;
        call.hasOwnKey = false;
        return this.#send(call);
      }
    }
    const inDoubt = call.mayHaveHappened && !(call.rule === "keyed" && NOT_STORED.includes(reply.error));
    this.#end(call, inDoubt ? { ...reply, in_doubt: true } : reply);
  }

  // Endings

  /** `timeout` and `cancelled` promise that nothing happened. */
  #giveUp(call, code, message) {
    if (call.mayHaveHappened) this.#doubt(call, `${LOST}, and the daemon is not back`);
    else this.#fail(call, code, message);
  }

  #doubt(call, message) {
    this.#fail(call, "no_daemon", message, { in_doubt: true });
  }

  #fail(call, error, message, details) {
    const reconnecting = !this.isReady || this.isFrozen || error === "no_daemon" || undefined;
    this.#end(call, { id: call.id, ok: false, error, message, ...details, reconnecting });
  }

  #end(call, reply, bytes) {
    this.#open.delete(call.id);
    if (call === this.#lastOut) this.#lastOut = null;
    if (!call.isAbandoned) this.#toClient(reply, bytes);
  }
}
