// The ops as methods. index.d.ts describes them. Options and results keep the protocol's field names.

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

  async lease(pattern, seconds, options) {
    // Without it the request would be a plain take, and the tuple gone for good.
    if (typeof seconds !== "number") throw new TypeError("lease needs a number of seconds");
    return new Lease(this, await this.call("in", { ...options, pattern, lease: seconds }));
  }

  scan(pattern, options) {
    return this.stream("scan", { ...options, pattern });
  }

  find(group, pattern, options) {
    return this.stream("find", { ...options, group, pattern });
  }

  lookups(options) {
    return this.call("lookups", options);
  }

  outbox(options) {
    return this.call("outbox", options);
  }

  reclaim(host, pattern, options) {
    return this.call("reclaim", { ...options, host, pattern });
  }

  status() {
    return this.call("status");
  }

  async peers() {
    return (await this.call("peers")).peers;
  }

  followPeers(options) {
    return this.stream("peers", { ...options, follow: true });
  }

  async groups() {
    return (await this.call("groups")).groups;
  }

  agent(name) {
    return new Agent(this, name);
  }
}

class Lease {
  #client;

  constructor(client, reply) {
    this.#client = client;
    Object.assign(this, reply);
  }

  async ack(options) {
    await this.#client.call("ack", { ...options, lease: this.lease });
  }

  async release() {
    await this.#client.call("release", { lease: this.lease });
  }

  async renew(seconds) {
    await this.#client.call("renew", { lease: this.lease, seconds });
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
