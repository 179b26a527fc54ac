// A client that reconnects. `outside` has the test kill the daemon, or cut the connection.

import { deepEqual, equal, ok } from "node:assert/strict";

const failure = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`it did not fail: ${JSON.stringify(value)}`)),
    (error) => error,
  );

function reader(stream) {
  const events = stream[Symbol.asyncIterator]();
  return async () => (await events.next()).value;
}

const tuples = async (client) => (await client.scan().toArray()).map(({ tuple }) => tuple);

export async function killed({ connect, any }, where, outside) {
  const client = await connect({ ...where, reconnect: true });
  const early = await failure(client.read(["here"], { timeout: 0.05 }));
  deepEqual([early.code, early.details], ["timeout", { reconnecting: true }]);
  const stored = client.out(["here"], { keep: "connection" });
  await outside("start");
  await stored;
  await client.out(["job", 1]);
  await client.out(["job", 2]);
  const lease = await client.lease(["job", 1], 600, { renew: true });
  const tethered = await client.lease(["job", 2], 600, { renew: true, tethered: true });
  const lookup = client.find("/", ["here"], { lifetime: 600 });
  const [found, notice] = [reader(lookup), reader(client.agent("a").notices())];
  const taken = client.take(["later", any()]);
  const offered = failure(client.agent("a").sync([{ gate: "g" }]));
  equal((await found()).event, "match");
  await client.set(["door", "open"], { keep: "memory" });
  const change = reader(client.watch(["door", any()]));
  deepEqual([(await change()).event, (await change()).event], ["set", "current"]);

  await outside("kill");
  deepEqual([(await found()).event, lookup.gaps, (await notice()).event], ["gone", 1, "gap"]);
  deepEqual([(await offered).code, (await offered).inDoubt], ["no_daemon", true]);
  equal(await failure(client.take(["x"], { signal: soon("bored") })), "bored");
  if (!tethered.signal.aborted) await new Promise((resolve) => (tethered.signal.onabort = resolve));
  await outside("start");
  // On a busy machine a first WebSocket can take longer than a last try does.
  await client.out(["later", { $any: 1 }], { timeout: where.url ? 60 : 0 });
  deepEqual(await taken, { tuple: ["later", { $any: 1 }], host: "a" });
  equal((await found()).event, "match");
  deepEqual(
    [await change(), await change(), await change()],
    [
      { event: "gap" },
      { event: "unset", tuple: ["door", "open"], group: "/", reason: "missed" },
      { event: "current" },
    ],
  );
  await lease.ack();
  ok(!lease.signal.aborted);
  deepEqual((await tuples(client)).sort(), [["here"], ["job", 2]]);

  await outside("kill");
  await notice();
  const waiting = failure(client.status());
  await client.close();
  equal((await waiting).code, "cancelled");
}

function soon(reason) {
  const stop = new AbortController();
  setTimeout(() => stop.abort(reason));
  return stop.signal;
}

export async function cut({ connect, any }, where, outside) {
  const client = await connect({ ...where, reconnect: true });
  for (const keep of ["disk", "memory"]) {
    await outside("cut at out");
    await client.out(["once", keep], { keep });
  }
  await outside("cut at scan");
  deepEqual(await tuples(client), [
    ["once", "disk"],
    ["once", "memory"],
  ]);
  await outside("cut at in");
  await client.take(["once", "disk"]);
  await outside("cut at ack");
  const doubt = await failure(client.take(["once", any()]));
  deepEqual([doubt.inDoubt, doubt.details.tuple], [true, ["once", "memory"]]);
  await outside("restart at out");
  ok((await failure(client.out(["gone"], { keep: "memory" }))).inDoubt);

  for (const name of ["kept", "mine", "theirs"]) await client.out([name], { keep: "connection" });
  await outside("take theirs");
  await client.take(["mine"]);
  await outside("restart at status");
  await client.status();
  deepEqual(await tuples(client), [["kept"]]);
  await client.close();
}

export async function renewed({ connect }, where, outside) {
  const client = await connect({ ...where, reconnect: true });
  await client.out(["job"]);
  const lease = await client.lease(["job"], 3, { renew: true });
  await outside("freeze");
  await Promise.all([lease.renew(600), outside("thaw after two renewals")]);
  await outside("await the long lease");
  await lease.ack();
  await client.close();
}

export async function changed({ connect, any }, where, outside) {
  const warnings = [];
  console.warn = (message) => warnings.push(message);
  const client = await connect({ ...where, reconnect: true });
  await outside("replace at out");
  ok((await failure(client.out(["pay"]))).inDoubt);
  await outside("cut at out");
  const unread = await failure(client.out(["large", "🙂" + "x".repeat(9e6)]));
  deepEqual([unread.code, unread.inDoubt, await client.drop(["large", any()])], ["full", true, 1]);

  const [, end] = (await client.call("channel.create", { type: "fifo" })).ends;
  await client.call("channel.connect", { end });
  for (const name of ["here", "dropped"]) await client.out([name], { keep: "connection" });
  await client.drop(["dropped"]);
  await outside("await a look");
  // Its replies may not have been read yet.
  await client.status();
  await outside("go away");
  await client.call("channel.disconnect", { end });
  await outside("fill");
  await outside("come back");
  await client.drop(["other"]);
  await client.read(["here"]);
  deepEqual([await tuples(client), warnings.length], [[["here"]], 1]);
  await client.close();
}

export async function frozen({ connect }, where, outside) {
  const client = await connect({ ...where, reconnect: true });
  await client.out(["job"]);
  await outside("freeze");
  const patient = client.read(["held back"]);
  const calls = [client.take(["job"], { timeout: 0 }), client.out(["sent"], { timeout: 0 })];
  const [taken, sent] = await Promise.all(calls.map(failure));
  deepEqual([taken.code, taken.details, sent.inDoubt], ["timeout", { reconnecting: true }, true]);
  equal((await failure(client.out(["never"], { timeout: 0 }))).code, "timeout");
  const heldBack = client.out(["held back"]);
  await outside("thaw");
  await Promise.all([heldBack, patient, client.read(["job"], { timeout: 30 })]);
  deepEqual(await tuples(client), [["job"], ["sent"], ["held back"]]);
  await client.close();
}

export async function frozenAtAck({ connect }, where, outside) {
  const client = await connect({ ...where, reconnect: true });
  for (const cancels of [false, true]) {
    await client.out(["job"]);
    await outside("freeze at ack");
    const stop = new AbortController();
    const taking = client.take(["job"], { timeout: 0, signal: stop.signal });
    await outside("await the ack");
    if (cancels) stop.abort();
    await failure(cancels ? taking : client.read(["nothing"], { timeout: 0 }));
    await outside("thaw");
    if (cancels) await outside("await the tuple");
    else await taking;
  }
  await client.close();
}
