// Prints the surface of the JavaScript client. It runs in the client's folder, with the client as `peerd`.

import { readFileSync } from "node:fs";

function members(name, object) {
  for (let it = object; it !== Object.prototype && it !== Error.prototype; it = Object.getPrototypeOf(it)) {
    for (const key of Object.getOwnPropertyNames(it)) {
      if (!/^(_|constructor$|stack$)/.test(key)) console.log(`js ${name}.${key}`);
    }
  }
}

for (const name of Object.keys(peerd)) console.log(`js export ${name}`);

const client = await peerd.connect();
await client.out(["job"]);
const stream = client.scan();
await stream.toArray();
members("Client", client);
members("Stream", stream);
members("Lease", await client.lease(["job"], 60));
members("Agent", client.agent("x"));
members("PeerdError", new peerd.PeerdError("busy", "text"));
await client.close();

const types = readFileSync(JSON.parse(readFileSync("package.json")).types, "utf8");
for (const [, name] of types.matchAll(/^export \w+ (\w+)/gm)) console.log(`js type ${name}`);
for (const code of types.match(/type ErrorCode =[^;]*/)[0].match(/(?<=")\w+/g)) console.log(`js error ${code}`);
