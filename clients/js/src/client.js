// The ops as methods. index.d.ts describes them. Options and results keep the protocol's field names.

import { openFile, putFile } from "./files.js";
import { Lease } from "./lease.js";
import { Lock } from "./lock.js";

export class Client {
  #connection;

  constructor(connection) {
    this.#connection = connection;
    this.closed = connection.closed;
  }

  call(op, fields) {
    return this.#connection.call(op, fields);
  }

  stream(op, fields) {
    return this.#connection.stream(op, fields);
  }

  close() {
    return this.#connection.close();
  }

  async out(tuple, options) {
    await this.call("out", { ...options, tuple });
  }

  read(pattern, options) {
    return this.call("rd", { ...options, pattern });
  }

  take(pattern, options) {
    return this.call("in", { ...options, pattern });
  }

  async lease(pattern, seconds, terms) {
    const { renew, ...options } = terms ?? {};
    // Without it the request would be a plain take, and the tuple gone for good.
    if (typeof seconds !== "number") throw new TypeError("lease needs a number of seconds");
    const reply = await this.call("in", { ...options, pattern, lease: seconds });
    return new Lease(this.#connection, reply, renew ? seconds : null, options.tethered);
  }

  async drop(pattern, options) {
    return (await this.call("drop", { ...options, pattern })).count;
  }

  async set(tuple, options) {
    await this.call("set", { ...options, tuple });
  }

  async unset(pattern, options) {
    return (await this.call("unset", { ...options, pattern })).count;
  }

  watch(pattern, options) {
    return this.stream("watch", { ...options, pattern });
  }

  scan(pattern, options) {
    return this.#connection.stream("scan", { ...options, pattern }, false);
  }

  find(group, pattern, options) {
    return this.#connection.stream("find", { ...options, group, pattern }, false);
  }

  lookups(options) {
    return this.call("lookups", options);
  }

  outbox(options) {
    return this.call("outbox", options);
  }

  reclaim(host, pattern, options) {
    return this.call("reclaim", { ...options, ...(typeof host === "object" ? host : { host }), pattern });
  }

  jobs(pattern, options) {
    return this.call("jobs", { ...options, pattern });
  }

  retryJobs(pattern, options) {
    return this.call("jobs.retry", { ...options, pattern });
  }

  cancelJobs(pattern, options) {
    return this.call("jobs.cancel", { ...options, pattern });
  }

  putFile(source, options) {
    return putFile(this.#connection, source, options);
  }

  openFile(reference, options) {
    return openFile(this.#connection, reference, options);
  }

  status() {
    return this.call("status");
  }

  async peers() {
    return (await this.call("peers")).peers;
  }

  followPeers(options) {
    return this.#connection.stream("peers", { ...options, follow: true }, false);
  }

  async members() {
    return (await this.call("members")).members;
  }

  pair(options) {
    return this.stream("pair", options);
  }

  join(token, options) {
    return this.call("join", { ...options, token });
  }

  expel(host, options) {
    return this.call("expel", { ...options, host });
  }

  lock(name, among, options) {
    return Lock.take(this.#connection, name, among, options);
  }

  async groups() {
    return (await this.call("groups")).groups;
  }

  agent(name) {
    return new Agent(this, name);
  }
}

class Agent {
  #client;

  constructor(client, name) {
    this.#client = client;
    this.name = name;
  }

  #call(op, fields) {
    return this.#client.call(op, { ...fields, agent: this.name });
  }

  advertise(gates, options) {
    return this.#call("advertise", { ...options, gates });
  }

  participate(gates, options) {
    return this.#call("participate", { ...options, gates });
  }

  sync(offers, options) {
    return this.#call("sync", { ...options, offers });
  }

  async disc(sid) {
    await this.#call("disc", { sid });
  }

  async leave() {
    await this.#call("leave");
  }

  async linger(seconds) {
    await this.#call("agent", { linger: seconds });
  }

  notices(options) {
    return this.#client.stream("notices", { ...options, agent: this.name });
  }
}
