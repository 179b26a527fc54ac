// Requests and their replies, on either transport.
//
// An aborted request is not abandoned. The daemon is asked to cancel it, and its answer decides: a result
// that came first is returned, so a tuple or an event is never dropped on the way.

import { decode, encode } from "./cbor.js";
import { PeerdError } from "./errors.js";

// The daemon's limit on one request.
const FRAME_BYTES = 32 * 1024 * 1024 - 1;
// Unread events of one stream, at which it ends with `full`. A browser cannot slow its WebSocket down.
const STREAM_BEHIND_BYTES = 64 * 1024 * 1024;
// What an unread event costs beside its encoding.
const EVENT_OVERHEAD_BYTES = 128;
// How long `close` waits for the outcome of open requests. Above a link's silence.
const CLOSE_WAIT_SECONDS = 5;

export class Connection {
  #transport;
  #open = new Map();
  #lastId = 0;
  #ended = null; // why no request can start
  #onClosed;
  /** Each is called with the cause when the connection ends. */
  onEnd = new Set();
  closed = new Promise((resolve) => (this.#onClosed = resolve));

  constructor(reconnects) {
    this.reconnects = reconnects;
  }

  attach(transport) {
    this.#transport = transport;
  }

  // From the transport

  received(bytes) {
    let id, ok, fields;
    try {
      ({ id, ok, ...fields } = decode(bytes));
    } catch {
      return this.lost(new PeerdError("no_daemon", "the program at the other end is not peerd"));
    }
    const request = this.#open.get(id);
    if (ok === undefined) return request?.onEvent?.(fields, bytes.length);
    this.#open.delete(id);
    if (ok) return request?.resolve(fields);
    const { error, message, ...details } = fields;
    const refusal = new PeerdError(error, message, details);
    return request ? request.reject(refusal) : this.lost(refusal);
  }

  lost(refusal) {
    const message =
      "the connection to the daemon was lost; check it with `peerctl status`, and connect again";
    this.#ended ??= refusal ?? new PeerdError("no_daemon", message);
    const error = refusal ?? new PeerdError("no_daemon", this.#ended.message, { in_doubt: true });
    for (const request of this.#open.values()) request.reject(error);
    this.#open.clear();
    this.#transport?.close();
    for (const listener of [...this.onEnd]) listener(this.#ended);
    this.#onClosed();
  }

  // Requests

  #start(op, fields, onEvent) {
    if (this.#ended) throw this.#ended;
    const id = ++this.#lastId;
    // The id comes first, so that the daemon can find it even in a request that it cannot read.
    const bytes = encode(Object.assign({ id }, fields, { id, op }));
    if (bytes.length > FRAME_BYTES) {
      throw new PeerdError("too_large", `a request takes at most ${FRAME_BYTES} bytes; split the data`);
    }
    const request = { onEvent };
    request.reply = new Promise((resolve, reject) => Object.assign(request, { resolve, reject }));
    this.#open.set(id, request);
    this.#transport.send(bytes);
    return [id, request.reply];
  }

  #cancel(id) {
    if (this.#open.has(id) && !this.#ended) this.#start("cancel", { request: id })[1].catch(() => {});
  }

  async call(op, { signal, ...fields } = {}, onEvent = undefined) {
    signal?.throwIfAborted();
    const [id, reply] = this.#start(op, fields, onEvent);
    const cancel = () => this.#cancel(id);
    signal?.addEventListener("abort", cancel);
    try {
      return await reply;
    } catch (error) {
      throw signal?.aborted && error.code === "cancelled" ? signal.reason : error;
    } finally {
      signal?.removeEventListener("abort", cancel);
    }
  }

  /** A gap is always counted. With `yieldsGaps` it is an event too. */
  stream(op, fields, yieldsGaps = true) {
    return new Stream(this, op, fields, yieldsGaps);
  }

  async close() {
    if (this.#ended) return this.closed;
    const replies = Array.from(this.#open.values(), (request) => request.reply);
    for (const id of [...this.#open.keys()]) this.#cancel(id);
    this.#ended = new PeerdError("no_daemon", "this client is closed");
    const timer = setTimeout(() => this.lost(), CLOSE_WAIT_SECONDS * 1000);
    await Promise.allSettled(replies);
    clearTimeout(timer);
    this.lost();
  }
}

/** It starts at once, so that it keeps its place among the client's requests. */
class Stream {
  result = undefined;
  gaps = 0;
  #yieldsGaps;
  #unread = [];
  #unreadBytes = 0;
  #stop = new AbortController();
  #signal;
  #over = false;
  #failure = null;
  #wake = () => {};
  #events = this.#read();

  constructor(connection, op, { signal, ...fields } = {}, yieldsGaps) {
    this.#yieldsGaps = yieldsGaps;
    const abort = () => this.#stop.abort(signal.reason);
    this.#signal = signal;
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    connection
      .call(op, { ...fields, signal: this.#stop.signal }, (event, size) => this.#add(event, size))
      .then(
        (result) => (this.result = result),
        (error) => (this.#failure ??= { error }),
      )
      .then(() => {
        signal?.removeEventListener("abort", abort);
        this.#over = true;
        this.#wake();
      });
  }

  #add(event, size) {
    if (this.#stop.signal.aborted) return;
    if (this.#unreadBytes > STREAM_BEHIND_BYTES) {
      this.#failure = {
        error: new PeerdError("full", "the loop that reads this stream fell too far behind"),
      };
      return this.#stop.abort();
    }
    this.#unread.push([event, size + EVENT_OVERHEAD_BYTES]);
    this.#unreadBytes += size + EVENT_OVERHEAD_BYTES;
    this.#wake();
  }

  async *#read() {
    try {
      while (this.#unread.length || !this.#over) {
        if (!this.#unread.length) await new Promise((resolve) => (this.#wake = resolve));
        for (const [event, size] of this.#unread.splice(0)) {
          this.#signal?.throwIfAborted();
          this.#unreadBytes -= size;
          if (event.event === "gap") this.gaps++;
          if (event.event !== "gap" || this.#yieldsGaps) yield event;
        }
      }
      // An abort drops later events, even if the daemon went on to finish.
      this.#signal?.throwIfAborted();
      if (this.#failure) throw this.#failure.error;
    } finally {
      this.#stop.abort();
    }
  }

  [Symbol.asyncIterator]() {
    return this.#events;
  }

  async toArray() {
    const events = [];
    for await (const event of this) events.push(event);
    return events;
  }
}
