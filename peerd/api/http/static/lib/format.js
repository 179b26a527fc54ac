// Values, sizes and times, as people read them.

import { h } from "./dom.js";
import { writeWord } from "./pattern.js";

// How much of one tuple is shown. It may hold 16 MiB, or a million values.
const TUPLE_CHARS = 600;
// Characters that would hide text or turn it round. Joiners stay: scripts and emoji need them.
const UNSEEN = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\u2028\u2029]/gu;

export const number = (value) => value.toLocaleString("en");

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 3);
  const amount = bytes / 1024 ** power;
  return `${amount.toFixed(power && amount < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

export function duration(seconds) {
  const [unit, length] = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ].find(([, it]) => seconds >= 2 * it) ?? ["s", 1];
  return `${Math.max(Math.floor(seconds / length), 0)}\u00a0${unit}`;
}

function quoted(text) {
  const escape = (char) =>
    char.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  return JSON.stringify(text.slice(0, TUPLE_CHARS)).replace(UNSEEN, (char) => escape(char).join(""));
}

const isFile = (value) =>
  typeof value?.["peerd.file"] === "string" &&
  typeof value.name === "string" &&
  Number.isInteger(value.size) &&
  value.size >= 0;

/** The kind and text of each piece. It is lazy, so only the start of a large value is walked. */
function* pieces(value, brackets = "[]") {
  if (typeof value === "string") yield ["text", quoted(value)];
  else if (value instanceof Uint8Array) yield ["bytes", `‹${size(value.length)}›`];
  else if (isFile(value)) yield ["bytes", `‹${quoted(value.name).slice(1, -1)}, ${size(value.size)}›`];
  else if (value === null || typeof value !== "object") yield ["scalar", String(value)];
  else {
    const isList = Array.isArray(value);
    let separator = "";
    yield ["", isList ? brackets[0] : "{"];
    for (const key of isList ? value.keys() : Object.keys(value)) {
      yield ["", separator + (isList ? "" : `${quoted(key)}: `)];
      yield* pieces(value[key]);
      separator = ", ";
    }
    yield ["", isList ? brackets[1] : "}"];
  }
}

function shorten(all) {
  const parts = [];
  let room = TUPLE_CHARS;
  for (const [kind, text] of all) {
    const shown = text.slice(0, room);
    // Right-to-left text must not change the order of the fields around it.
    parts.push(kind ? h("bdi", { class: kind }, shown) : shown);
    if ((room -= text.length) < 0) {
      parts.push("…");
      break;
    }
  }
  return parts;
}

export const tupleText = (tuple) => h("code", { class: "tuple" }, shorten(pieces(tuple, "()")));

export const valueText = (value) => h("code", { class: "tuple" }, shorten(pieces(value)));

function* words(fields) {
  for (const [at, field] of fields.entries()) {
    if (at) yield ["", " "];
    if (typeof field === "string" && writeWord(field) === field) yield ["text", field];
    else yield* pieces(field);
  }
}

/** Fields as they are typed: a plain word has no quotes. */
export const nameText = (fields) => h("span", { class: "words" }, shorten(words(fields)));
