// Setting and deleting a shared tuple. Its fields stay JSON text throughout, so each keeps its type.

import { any } from "../../client/index.js";
import { attempt, confirm, openDialog } from "../../lib/dialog.js";
import { field, h, select, VERBATIM } from "../../lib/dom.js";
import { counted, nameText } from "../../lib/format.js";
import { postJson } from "../../lib/link.js";
import { readPattern } from "../../lib/pattern.js";
import { base64, exactly, parts, toJson } from "../../lib/values.js";

const INTEGER = /^[-+]?\d+$/;
const FLOAT = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

function refuse(message) {
  throw new SyntaxError(message);
}

function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

// For each type, its title, and the JSON of what was typed.
const TYPES = {
  auto: ["Automatic", (text) => (isJson(text) ? text : JSON.stringify(text))],
  int: [
    "Integer",
    (text) => {
      if (!INTEGER.test(text.trim()))
        refuse("An integer has only digits. For a fraction, choose the type Float.");
      const value = BigInt(text);
      return BigInt.asIntN(64, value) === value
        ? String(value)
        : refuse("An integer must fit in 64 signed bits.");
    },
  ],
  float: [
    "Float",
    (text) => {
      if (!FLOAT.test(text.trim()) || !Number.isFinite(+text))
        refuse("A float is a finite number, such as 21.5.");
      return Object.is(+text, -0) ? "-0.0" : (+text).toExponential();
    },
  ],
  text: ["Text", (text) => JSON.stringify(text)],
  bool: [
    "True or false",
    (text) => /^(true|false)$/.exec(text.trim().toLowerCase())?.[0] ?? refuse("Write true or false."),
  ],
  bytes: [
    "Bytes, in hex",
    (text) => {
      const digits = text.replace(/\s/g, "");
      if (/[^\da-f]/i.test(digits) || digits.length % 2)
        refuse("Each byte is two hex digits, such as 00 ff.");
      return `{"$bytes":"${base64((digits.match(/../g) ?? []).map((pair) => parseInt(pair, 16)))}"}`;
    },
  ],
  json: [
    "JSON",
    (text) => (isJson(text) ? text : refuse('That is not JSON. Text needs double quotes, as in ["a", 1].')),
  ],
};

/** The type of a value's JSON, and what to show of it for editing. */
function editable(json) {
  const value = JSON.parse(json);
  if (typeof value === "number") return [INTEGER.test(json) ? "int" : "float", json];
  if (typeof value === "boolean") return ["bool", json];
  // A text box would change a carriage return, and hide other control characters.
  if (typeof value === "string" && !/(?![\n\t])\p{Cc}/u.test(value)) return ["text", value];
  if (typeof value?.$bytes !== "string" || Object.keys(value).length > 1) return ["json", json];
  return [
    "bytes",
    Array.from(atob(value.$bytes), (it) => it.charCodeAt(0).toString(16).padStart(2, "0")).join(" "),
  ];
}

function valueFields(type, text, { ttl, keep }) {
  const isLong = text.includes("\n") || text.length > 32;
  const box = isLong
    ? h("textarea", { name: "value", rows: 5, ...VERBATIM }, text)
    : h("input", { name: "value", value: text, ...VERBATIM });
  const titles = Object.fromEntries(Object.entries(TYPES).map(([name, [title]]) => [name, title]));
  const lifetime = { name: "ttl", type: "number", min: 0.001, step: "any", placeholder: "never", value: ttl };
  return [
    field("Value", box),
    h(
      "div",
      { class: "pair" },
      field("Type", select("type", titles, type)),
      field("Expires, in seconds", h("input", lifetime)),
    ),
    h(
      "label",
      { class: "row" },
      h("input", { type: "checkbox", name: "keep", checked: keep === "memory" }),
      "Keep it in memory only",
    ),
  ];
}

async function save(nameJson, group, { value, type, ttl, keep }) {
  const tuple = [...nameJson, TYPES[type.value][1](value.value)];
  const options = { group, ttl: ttl.value ? +ttl.value : null, keep: keep.checked ? "memory" : "disk" };
  await postJson("set", `{"tuple":[${tuple}],${JSON.stringify(options).slice(1)}`);
  return "Saved.";
}

/** `ownGroup` is this host's. It can set tuples there and above. */
export function add(ownGroup) {
  const steps = ownGroup.split("/").filter(Boolean);
  const groups = steps.map((_, at) => steps.slice(0, at + 1).join("/"));
  const body = [
    field("Name", h("input", { name: "words", required: true, placeholder: "temp kitchen", ...VERBATIM })),
    valueFields("auto", "", {}),
    field(
      "Shared with",
      select("group", { "/": "Every host", ...Object.fromEntries(groups.map((it) => [it, it])) }, "/"),
    ),
    h("p", { class: "muted" }, "It replaces any value that has this name."),
  ];
  function act(_, controls) {
    const name = readPattern(controls.words.value) ?? [];
    return save(name.map(toJson), controls.group.value, controls);
  }
  openDialog("New shared tuple", body, { verb: "Save", act });
}

export const edit = (entry, twins) =>
  attempt(async () => {
    const lines = await postJson(
      "watch",
      `{"pattern":[${entry.name.map(toJson)},{"$any":true}],"timeout":0}`,
    );
    const line = lines.find((it) => JSON.parse(it).event === "set" && JSON.parse(it).group === entry.group);
    if (!line) throw new Error("That tuple has gone meanwhile.");
    const [{ age, ttl, keep }, members] = [JSON.parse(line), parts(line)];
    const fields = parts(members[members.findIndex((it, at) => at % 2 === 0 && it === '"tuple"') + 1]);
    // The new value lasts as long as the old one was meant to.
    const lasting = ttl === undefined ? null : Number((age + ttl).toFixed(1)) || ttl;
    const onclick = () => remove(entry, twins, () => dialog.close());
    const dialog = openDialog(
      nameText(entry.name).textContent,
      valueFields(...editable(fields.pop()), { ttl: lasting, keep }),
      {
        verb: "Save",
        act: (_, controls) => save(fields, entry.group, controls),
        others: h("button", { type: "button", class: "apart bad", onclick }, "Delete"),
      },
    );
    dialog.querySelector("[name=value]").select();
  });

/** `twins` are the other groups that have this name. `unset` cannot spare them. */
export function remove({ name }, twins, then) {
  const also = twins.length > 0 && ` So does the tuple of this name in ${twins.join(" and ")}.`;
  const body = [nameText(name), h("p", null, "It goes on every host.", also)];
  confirm("Delete this shared tuple?", body, "Delete", async (client) => {
    const count = await client.unset([...exactly(name), any()]);
    then?.();
    return `Deleted ${counted(count, "shared tuple")}.`;
  });
}
