// What the client must do in Node and in a browser alike. tsc checks this file against index.d.ts.

/** @typedef {typeof import("../../../clients/js/src/index.js")} Library */
/** @typedef {import("../../../clients/js/src/index.js").Client} Client */
/** @typedef {(client: Client, library: Library, another: () => Promise<Client>) => Promise<void>} Scenario */

/** @param {unknown} value */
function show(value) {
  return JSON.stringify(value, (_, it) => {
    if (it instanceof Uint8Array) return `bytes ${it.join()}`;
    return typeof it === "bigint" ? `bigint ${it}` : Object.is(it, -0) ? "minus zero" : it;
  });
}

/** @template T @param {T} actual @param {T} expected */
function equal(actual, expected) {
  if (show(actual) !== show(expected)) throw new Error(`${show(actual)} is not ${show(expected)}`);
}

/** @param {Promise<unknown>} promise @returns {Promise<any>} */
const failure = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`it did not fail: ${show(value)}`)),
    (error) => error,
  );

/** @type {Record<string, Scenario>} */
export const scenarios = {
  async "values come back as they were stored"(client, { any }) {
    const integers = [0, 23, 24, 256, 65536, 2 ** 32, -25, Number.MAX_SAFE_INTEGER, Number.MIN_SAFE_INTEGER];
    const large = [2n ** 53n, -(2n ** 53n), 2n ** 53n + 1n, 2n ** 63n - 1n, -(2n ** 63n)];
    const maps = [
      { $any: true },
      { $literal: { $any: 1 } },
      { $bytes: "AA==" },
      JSON.parse('{"__proto__": 1}'),
    ];
    const tuple = [null, true, 1.5, -0, 1e300, "\ufeff雪😀", new Uint8Array([0, 255]), integers, large, maps];
    await client.out(tuple);
    equal((await client.take(tuple.map(() => any()))).tuple, tuple);
  },

  async "what is not a value is refused and nothing is stored"(client, { any }) {
    /** @type {any[]} */
    const loop = [];
    loop.push(loop);
    for (const value of [
      undefined,
      NaN,
      2n ** 63n,
      "\ud800",
      new Date(),
      new Map(),
      new Float32Array(1),
      any(),
    ]) {
      // @ts-expect-error: the types refuse most of them too
      equal((await failure(client.out([value]))).code, "bad_request");
    }
    equal((await failure(client.out(loop))).code, "too_large");
    equal((await failure(client.out([new Uint8Array(2 ** 25)]))).code, "too_large");
    equal((await client.status()).tuples, 0);
  },

  async "patterns have wildcards and guards, and data is never one"(client, { any, literal, PeerdError }) {
    await client.out(["temp", { room: "attic", floor: 2 }, 31]);
    equal((await client.read(["temp", { floor: 2 }, any("float", "t")], { where: "t > 30" })).host, "a");
    for (const field of [literal({ floor: 2 }), { $any: true }]) {
      const error = await failure(client.read(["temp", field, any()], { timeout: 0 }));
      equal([error instanceof PeerdError, error.code], [true, "timeout"]);
    }
    await client.take(["temp", any("map"), 31]);
  },

  async "a lease is released, renewed and acknowledged"(client) {
    await client.out(["job"]);
    await (await client.lease(["job"], 60)).release();
    const lease = await client.lease(["job"], 60, { tethered: true });
    equal(lease.deliveries, 2);
    await lease.renew(120);
    await lease.ack({ out: [["done"]] });
    await client.take(["done"], { timeout: 0 });
    equal((await client.status()).leases, 0);
  },

  async "a lease renews itself, and tells when it is lost"(client) {
    await client.out(["job"]);
    const kept = await client.lease(["job"], 2, { renew: true });
    equal((await failure(client.read(["job"], { timeout: 2.2 }))).code, "timeout");
    await kept.release();
    const lease = await client.lease(["job"], 2, { renew: true });
    await client.call("ack", { lease: lease.lease });
    await new Promise((resolve) => lease.signal.addEventListener("abort", resolve));
    equal([lease.signal.reason.code, kept.signal.aborted], ["lease_expired", false]);
  },

  async "drop removes what the rest wildcard matches"(client, { rest }) {
    for (const tuple of [["log"], ["log", 1], ["log", 1, 2]]) await client.out(tuple);
    equal(await client.drop(["log", rest("items")], { where: "len(items) > 0" }), 2);
    equal(await client.drop([rest()]), 1);
  },

  async "a shared tuple is set, read, watched and unset"(client, { any, rest }) {
    await client.set(["temp", "attic", 20]);
    await client.set(["temp", "attic", 21], { keep: "memory" });
    equal(await client.read(["temp", rest()]), { tuple: ["temp", "attic", 21], host: "a", shared: true });
    equal((await client.scan().toArray())[0].shared, true);
    equal((await client.find("/", [rest()]).toArray())[0].shared, true);
    const seen = [];
    for await (const change of client.watch(["temp", any(), any()])) {
      seen.push(change.event === "set" ? change.tuple : change.event);
      if (change.event === "current") equal(await client.unset(["temp", rest()]), 1);
      if (change.event === "unset") break;
    }
    equal(seen, [["temp", "attic", 21], "current", "unset"]);
  },

  async "an aborted take has its tuple or leaves it"(client) {
    for (const tupleFirst of [true, false]) {
      const stop = new AbortController();
      const taken = client.take(["job"], { signal: stop.signal });
      if (!tupleFirst) stop.abort("bored");
      const stored = client.out(["job"]);
      stop.abort("bored");
      if (tupleFirst) equal((await taken).tuple, ["job"]);
      else equal(await failure(taken), "bored");
      await stored;
      equal((await client.status()).tuples, tupleFirst ? 0 : 1);
    }
    equal(await failure(client.take(["job"], { signal: AbortSignal.abort("early") })), "early");
    await client.take(["job"], { timeout: 0 });
  },

  async "closing lets each call learn its outcome"(client, _, another) {
    const other = await another();
    await client.out(["job"]);
    const [taken, waiting] = [other.take(["job"]), failure(other.take(["job"]))];
    await other.close();
    await other.closed;
    equal([(await taken).tuple, (await waiting).code], [["job"], "cancelled"]);
    const late = await failure(other.status());
    equal([late.code, late.inDoubt], ["no_daemon", false]);
  },

  async "streams deliver in order, and end when the loop is left"(client, { any }) {
    const numbers = Array.from({ length: 300 }, (_, number) => number);
    await Promise.all(numbers.map((number) => client.out([number])));
    const scan = client.scan();
    equal(
      (await scan.toArray()).map((it) => it.tuple[0]),
      numbers,
    );
    equal(scan.result?.count, 300);
    const seen = [];
    for await (const { event } of client.find("/", [7], { lifetime: 600 })) {
      if (seen.push(event) === 2) break;
      await client.take([7]);
    }
    equal(seen, ["match", "gone"]);
    equal(/** @type {any} */ (await client.call("inspect")).space.lookups, 0);
    const stop = new AbortController();
    const following = client.followPeers({ signal: stop.signal }).toArray();
    stop.abort("enough");
    equal(await failure(following), "enough");
    await Promise.all(numbers.slice(1).map(() => client.take([any()])));
  },

  async "a copying lookup is listed and stopped"(client) {
    await client.call("find", { group: "/", pattern: ["never"], copy: true, lifetime: 600 });
    const [{ lookup, pattern, copy }] = (await client.lookups()).lookups;
    equal([pattern, copy], [["never"], true]);
    equal((await client.lookups({ stop: lookup })).lookups.length, 1);
    equal((await client.lookups()).lookups, []);
  },

  async "the outbox lists a tuple and gives it back"(client) {
    await client.out(["hello"], { host: "away" });
    equal((await client.outbox()).tuples, [{ tuple: ["hello"], host: "away", in_doubt: false }]);
    equal((await client.reclaim("away", ["hello"])).tuple, ["hello"]);
    equal(await client.peers(), []);
  },

  async "agents join, pass binary frames and part"(client, { any }, another) {
    const other = await another();
    const [camera, screen] = [client.agent("camera"), other.agent("screen")];
    const notices = camera.notices();
    const [join] = await Promise.all([camera.advertise(["h"]), screen.participate(["video"])]);
    equal(join.peer, { agent: "screen", host: "a" });
    equal(
      (await client.groups()).map((group) => group.members.length),
      [2],
    );
    for (let number = 0; number < 30; number++) {
      const frame = new Uint8Array(50_000).fill(number);
      const [, event] = await Promise.all([
        camera.sync([{ gate: "h", fields: [frame] }]),
        screen.sync([{ gate: "other" }, { gate: "video", fields: [any("bytes")] }]),
      ]);
      const [got] = event.values;
      equal([event.offer, got instanceof Uint8Array && [got.length, got[49_999]]], [1, [50_000, number]]);
    }
    await screen.disc(join.sid);
    const seen = [];
    for await (const notice of notices) if (seen.push(notice.event) === 2) break;
    equal(seen, ["join", "pdisc"]);
    await camera.linger(0);
    await camera.leave();
    await other.close();
  },

  async "a lock has one holder, and a later one has a higher fence"(client) {
    const among = [(await client.status()).name];
    const first = await client.lock("pump", among, { timeout: 10 });
    const next = client.lock("pump", among);
    equal([first.lost, first.signal.aborted, first.seconds > 0, first.warnings], [false, false, true, []]);
    await first.release();
    const second = await next;
    second.check();
    equal([first.lost, second.fence > first.fence], [true, true]);
    await second.release();
  },
};

/** Each scenario's failure, or "passed". @param {Library} library @param {Parameters<Library["connect"]>[0]} where */
export async function run(library, where) {
  /** @type {Record<string, string>} */
  const outcomes = {};
  for (const [name, scenario] of Object.entries(scenarios)) {
    const client = await library.connect(where);
    outcomes[name] = await scenario(client, library, () => library.connect(where)).then(
      () => "passed",
      (error) => String(error?.stack ?? error),
    );
    await client.close();
  }
  return outcomes;
}
