import { card, empty, h, table, update } from "../lib/dom.js";
import { counted, tupleText } from "../lib/format.js";
import { readPattern } from "../lib/pattern.js";
import { poll } from "../lib/poll.js";
import { errorNotice, TABLE_ROWS } from "../lib/view.js";

// Fetching stops here too, since a few photos outweigh thousands of readings.
const FETCH_BYTES = 8 * 1024 * 1024;
const FIND_SECONDS = 2;

function field(label, name, placeholder) {
  const plain = { autocomplete: "off", autocapitalize: "off", autocorrect: "off", spellcheck: "false" };
  return h("label", null, label, h("input", { name, placeholder, ...plain }));
}

export function create() {
  const results = h("div", { class: "stack" });
  const form = h(
    "form",
    { class: "card search" },
    field("Pattern", "pattern", "temp _ ?t:float"),
    field("Where", "where", "t > 20"),
    field("In group", "group", "this host only"),
    h("button", { class: "primary" }, "Search"),
  );
  let query = {};
  let restart = () => {};
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    query = Object.fromEntries(new FormData(form));
    restart();
  });

  function run(client, signal) {
    let current;
    restart = () => {
      current?.abort();
      current = new AbortController();
      const [asked, stop] = [query, current.signal];
      const step = async () => update(results, draw(asked, await search(client, asked, stop)));
      if (!signal.aborted) poll(stop, step, (error) => update(results, errorNotice(error)));
    };
    signal.addEventListener("abort", () => current.abort());
    restart();
  }

  return { element: h("div", { class: "stack" }, form, results), run };
}

function weight(value) {
  if (typeof value === "string" || value instanceof Uint8Array) return value.length;
  return value && typeof value === "object"
    ? Object.values(value).reduce((sum, it) => sum + weight(it), 8)
    : 8;
}

async function search(client, query, signal) {
  const [text, where, group] = [query.pattern, query.where, query.group].map(
    (typed) => typed?.trim() || undefined,
  );
  const pattern = readPattern(text ?? "");
  if (group && !pattern) throw new Error("A search in a group needs a pattern, such as: temp _ _");
  const stream = group
    ? client.find(group, pattern, { where, signal, timeout: FIND_SECONDS })
    : client.scan(pattern, { where, signal, limit: TABLE_ROWS + 1 });
  const rows = [];
  let bytes = 0;
  for await (const { tuple, host } of stream) {
    if (rows.length === TABLE_ROWS || bytes > FETCH_BYTES) return { rows, group, more: true };
    bytes += weight(tuple);
    rows.push(group ? [tupleText(tuple), host] : [tupleText(tuple)]);
  }
  return { rows, group, ...stream.result };
}

function draw(query, { rows, group, more, missed }) {
  // Hosts answer in any order, and the rows should not jump.
  if (group) rows.sort((a, b) => a[1].localeCompare(b[1]));
  const nothing = query.pattern?.trim()
    ? empty("No tuple matches. A pattern has as many fields as its tuples, and _ stands for any value.")
    : empty("This host has no tuples. To store one:", "peerctl out temp kitchen 21.5");
  return [
    missed?.length > 0 && h("p", { class: "notice warn" }, `No answer from ${missed.join(", ")}.`),
    card(
      group ? `Tuples in ${group}` : "Tuples on this host",
      more ? `First ${rows.length}; narrow the pattern for others` : counted(rows.length, "tuple"),
      rows.length ? table(group ? ["Tuple", "Host"] : ["Tuple, oldest first"], rows) : nothing,
    ),
  ];
}
