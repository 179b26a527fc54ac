import { h, update } from "./dom.js";
import { number } from "./format.js";
import { poll } from "./poll.js";
import { weight } from "./values.js";

// Rows in one table. A pattern, or peerctl, reaches the rest.
export const TABLE_ROWS = 200;

export function errorNotice({ message, inDoubt }) {
  const doubt = inDoubt && " (it may have happened all the same)";
  return h("p", { class: "notice bad error", role: "alert" }, message, doubt);
}

export const howMany = (shown, total) =>
  shown < total ? `First ${shown} of ${number(total)}` : number(total);

export const missedNotice = (hosts, consequence = "") =>
  hosts?.length > 0 && h("p", { class: "notice warn" }, `No answer from ${some(hosts)}.${consequence}`);

export function some(names, most = 12) {
  const rest = names.length - most;
  return names.slice(0, most).join(", ") + (rest > 0 ? ` and ${number(rest)} more` : "");
}

/** A view that keeps showing what `draw(call, width)` returns. `call(op, fields)` asks the daemon. */
export function polledView(draw, leastSeconds) {
  const element = h("div", { class: "stack" });
  function run(client, signal) {
    async function step() {
      let bytes = 0;
      async function call(op, fields) {
        const reply = await client.call(op, { ...fields, signal });
        bytes += weight(reply);
        return reply;
      }
      const content = await draw(call, element.clientWidth);
      if (!signal.aborted) update(element, content);
      return bytes;
    }
    if (!element.firstChild) update(element, h("p", { class: "empty loading" }, "Loading…"));
    poll(signal, step, (error) => update(element, errorNotice(error)), leastSeconds);
  }
  return { element, run };
}

/** Runs `start(client, signal)` for each connection, and again after each `restart`. */
export function restartable(start) {
  let connection = null;
  let running = null;
  function restart() {
    running?.abort();
    if (connection && !connection.signal.aborted)
      start(connection.client, (running = new AbortController()).signal);
  }
  function run(client, signal) {
    connection = { client, signal };
    signal.addEventListener("abort", restart);
    restart();
  }
  return { run, restart };
}
