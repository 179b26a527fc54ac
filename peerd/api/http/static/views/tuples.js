import { attempt, confirm } from "../lib/dialog.js";
import { action, badge, card, empty, h, table, update } from "../lib/dom.js";
import { counted, nameText, number, tupleText } from "../lib/format.js";
import { writeWord } from "../lib/pattern.js";
import { poll } from "../lib/poll.js";
import { readSearch, searchForm } from "../lib/search.js";
import { exactly, weight } from "../lib/values.js";
import { errorNotice, missedNotice, restartable, TABLE_ROWS } from "../lib/view.js";

// Fetching stops here too, since a few photos outweigh thousands of readings.
const FETCH_BYTES = 4 * 1024 * 1024;
const FIND_SECONDS = 2;
// Counting walks the whole space.
const COUNT_SECONDS = 3;
const FIRST_FIELDS_SHOWN = 24;

const BOXES = {
  pattern: ["Pattern", "temp, or temp _ ?t:float"],
  where: ["Where", "t > 20"],
  group: ["In group", "this host"],
};

export function create() {
  let query = { pattern: "", where: "", group: "" };
  let counts = null;
  const [kinds, results] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const form = searchForm(BOXES, h("button", { class: "primary" }, "Search"), (typed) => {
    query = typed;
    showKinds();
    searching.restart();
  });

  function choose(word) {
    form.elements.pattern.value = word === query.pattern ? "" : word;
    form.elements.where.value = "";
    form.requestSubmit();
  }

  const showKinds = () =>
    update(kinds, counts?.count > 0 && !query.group && drawKinds(counts, query.pattern, choose));

  const searching = restartable((client, signal) => {
    const asked = query;
    async function step() {
      const [found, status] = await Promise.all([search(client, asked, signal), client.status()]);
      if (!signal.aborted) update(results, draw(asked, found, status));
      return found.bytes;
    }
    poll(signal, step, (error) => update(results, errorNotice(error)));
  });

  function run(client, signal) {
    async function count() {
      counts = await client.call("scan", { counts: true, signal });
      showKinds();
    }
    searching.run(client, signal);
    poll(signal, count, (error) => update(kinds, errorNotice(error)), COUNT_SECONDS);
  }

  return { element: h("div", { class: "stack" }, form, kinds, results), run };
}

function drawKinds({ count, counts }, typed, choose) {
  const all = counts.map((it) => ({ ...it, word: writeWord(it.first) }));
  const begun = typed.split(/\s/)[0].toLowerCase();
  // While a word is being typed, the fields that hold it. Once it is whole, all of them again.
  const isWhole = all.some(({ word }) => word === typed);
  const alike = isWhole ? [] : all.filter(({ word }) => word.toLowerCase().includes(begun));
  const listed = alike.length ? alike : all;
  const shown = listed.filter(({ word }, at) => at < FIRST_FIELDS_SHOWN || word === typed);
  const others = count - shown.reduce((sum, it) => sum + it.count, 0);
  const chip = ({ first, word, count }) =>
    h(
      "button",
      {
        class: "chip",
        "data-key": word,
        "aria-pressed": String(word === typed),
        onclick: () => choose(word),
      },
      nameText([first]),
      " ",
      h("b", null, number(count)),
    );
  return card(
    "By first field",
    counted(count, "tuple"),
    h(
      "div",
      { class: "row" },
      shown.map(chip),
      others > 0 && h("span", { class: "muted" }, counted(others, "other")),
    ),
  );
}

async function search(client, query, signal) {
  const [pattern, where] = [readSearch(query.pattern), query.where || undefined];
  if (query.group && !pattern) throw new Error("A search in a group needs a pattern, such as: temp");
  const stream = query.group
    ? client.find(query.group, pattern, { where, signal, timeout: FIND_SECONDS })
    : client.scan(pattern, { where, signal, limit: TABLE_ROWS + 1 });
  const found = { pattern, where, matches: [], bytes: 0 };
  for await (const match of stream) {
    if (found.matches.length === TABLE_ROWS || found.bytes > FETCH_BYTES) return { ...found, more: true };
    found.bytes += weight(match.tuple);
    found.matches.push(match);
  }
  return { ...found, ...stream.result };
}

function draw({ group, pattern: typed }, found, status) {
  const { matches, more } = found;
  // Hosts answer in any order, and the rows should not jump.
  if (group) matches.sort((a, b) => a.host.localeCompare(b.host));
  function row({ tuple, host, host_id: id, shared }) {
    const elsewhere = id ?? (host !== status.name ? host : undefined);
    const text = tupleText(tuple);
    const mayDelete = status.role !== "guest" || !(shared || elsewhere);
    const remove = () => (shared ? unset(tuple) : deleteOne(tuple, elsewhere));
    return [
      [text, shared && [" ", badge("shared")]],
      ...(group ? [host] : []),
      mayDelete && action("Delete", text, remove),
    ];
  }
  const nothing = typed
    ? empty("No tuple matches. Type how it begins, or all its fields with _ for any value.")
    : empty("This host has no tuples. To store one:", "peerctl out temp kitchen 21.5");
  const mayDrop = !group && typed && matches.some((it) => !it.shared);
  return [
    missedNotice(found.missed),
    card(
      group ? `Tuples in ${group}` : "Tuples on this host",
      [
        more ? `First ${matches.length}; narrow the pattern for others` : counted(matches.length, "tuple"),
        mayDrop && action("Delete all", null, () => deleteAll(typed, found), "danger"),
      ],
      matches.length
        ? table(group ? ["Tuple", "Host", ""] : ["Tuple, oldest first", ""], matches.map(row))
        : nothing,
    ),
  ];
}

function deleteOne(tuple, host) {
  confirm(`Delete this tuple${host ? ` on ${host}` : ""}?`, tupleText(tuple), "Delete", async (client) => {
    try {
      await client.take(exactly(tuple), { host, timeout: 0 });
    } catch (error) {
      if (error.code !== "timeout") throw error;
      throw new Error("It is no longer there, or is leased or out of reach. Nothing was deleted.");
    }
    return "Deleted 1 tuple.";
  });
}

function unset(tuple) {
  const body = [tupleText(tuple), h("p", null, "It is shared, so it goes on every host.")];
  confirm("Delete this tuple everywhere?", body, "Delete", async (client) => {
    const count = await client.unset(exactly(tuple));
    if (!count) throw new Error("It has changed or gone meanwhile. Nothing was deleted.");
    return `Deleted ${counted(count, "shared tuple")}.`;
  });
}

const deleteAll = (typed, { pattern, where, matches, more }) =>
  attempt(async (client) => {
    const amount = more
      ? `up to ${counted((await client.call("scan", { pattern, where, counts: true })).count, "tuple")}`
      : counted(matches.filter((it) => !it.shared).length, "tuple");
    const body = [
      h("code", null, typed, where && ` where ${where}`),
      h("p", null, `That is ${amount} now.`),
      h(
        "p",
        { class: "muted" },
        "Delayed matches go too. Leased and shared ones stay. This cannot be undone.",
      ),
    ];
    const drop = async (client) => `Deleted ${counted(await client.drop(pattern, { where }), "tuple")}.`;
    confirm("Delete every match on this host?", body, "Delete all", drop);
  });
