// Reads the pattern box as a shell and peerctl together would read a command line. A test holds it to
// peerd/data/syntax.py. Two things differ: JSON needs no shell quotes around it, and @FILE is text.

import { any, literal } from "../client/index.js";
import { toJson } from "./values.js";

const TYPES = ["bool", "int", "float", "str", "bytes", "list", "map", "null"];
const CLOSERS = { "(": ")", "[": "]", "{": "}" };
const NAME = "[\\p{ID_Start}_]\\p{ID_Continue}*";
const WILDCARD = new RegExp(`^(?:_|\\?(${NAME})?)(?::(${NAME}))?$`, "u");
const NUMBER = /^-?(?:0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?$/;
const CONSTANTS = new Map([
  ["true", true],
  ["false", false],
  ["null", null],
]);
const QUOTED = /"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'/sy;
const WORD = /[^\s,()[\]{}"']+/y;
const KEY = /[^\s,:()[\]{}"']+/y;

function bare(word) {
  const [isWildcard, name, type] = WILDCARD.exec(word) ?? [];
  if (isWildcard) {
    if (!type && TYPES.includes(name)) return any(name);
    if (type && type !== "rest" && !TYPES.includes(type)) {
      throw new SyntaxError(`${word}: the types are ${TYPES.join(", ")}, or rest`);
    }
    return any(type, name === "_" ? undefined : name);
  }
  const [isNumber, fraction, exponent] = NUMBER.exec(word) ?? [];
  if (isNumber) return fraction || exponent || Number.isSafeInteger(+word) ? +word : BigInt(word);
  return CONSTANTS.has(word) ? CONSTANTS.get(word) : word;
}

function fromForm(map) {
  const keys = Object.keys(map).sort().join();
  if (keys === "$any" || keys === "$any,$as") return any(map.$any, map.$as);
  if (keys === "$literal") return literal(map.$literal);
  if (keys !== "$bytes") return map;
  try {
    return Uint8Array.from(atob(map.$bytes), (char) => char.charCodeAt(0));
  } catch {
    throw new SyntaxError("$bytes takes base64 text");
  }
}

class Scanner {
  at = 0;

  constructor(text) {
    this.text = text;
  }

  peek() {
    while (/\s/.test(this.text.charAt(this.at))) this.at++;
    return this.text.charAt(this.at);
  }

  skip(char) {
    return this.peek() === char && ++this.at > 0;
  }

  expected(what) {
    throw new SyntaxError(`Expected ${what} ${this.peek() ? `at column ${this.at + 1}` : "at the end"}`);
  }

  token(pattern, what) {
    this.peek();
    pattern.lastIndex = this.at;
    const [found] = pattern.exec(this.text) ?? this.expected(what);
    this.at += found.length;
    return found;
  }

  get atQuote() {
    return this.peek() === '"' || this.peek() === "'";
  }

  quoted() {
    const body = this.token(QUOTED, "a closing quote for the text").slice(1, -1);
    try {
      return JSON.parse(`"${body.replace(/\\.|"/gs, (it) => ({ "\\'": "'", '"': '\\"' })[it] ?? it)}"`);
    } catch {
      throw new SyntaxError(`"${body}" has a bad escape; write a backslash as \\\\`);
    }
  }

  /** `forms` is false inside $literal. */
  value(forms = true) {
    if (this.atQuote) return this.quoted();
    const opener = this.peek();
    if (!CLOSERS[opener]) return bare(this.token(WORD, "a value"));
    this.at++;
    const items = [];
    while (!this.skip(CLOSERS[opener])) {
      items.push(opener === "{" ? this.entry(forms) : this.value(forms));
      if (!this.skip(",") && this.peek() !== CLOSERS[opener]) this.expected(`a comma or ${CLOSERS[opener]}`);
    }
    if (opener !== "{") return items;
    return forms ? fromForm(Object.fromEntries(items)) : Object.fromEntries(items);
  }

  entry(forms) {
    const key = this.atQuote ? this.quoted() : this.token(KEY, "a key");
    if (!this.skip(":")) this.expected("a colon");
    return [key, this.value(forms && key !== "$literal")];
  }

  /** One word of a command line. Single quotes are the shell's, and come off first. */
  word() {
    if ('"[{'.includes(this.peek())) return this.value();
    if (this.peek() !== "'") return bare(this.token(/\S+/y, "a field"));
    const word = this.token(/'[^']*'/y, "a closing quote for the text").slice(1, -1);
    try {
      JSON.parse(word);
    } catch {
      return bare(word);
    }
    return new Scanner(word).value();
  }
}

/** What to type for a value: text as it is where that is plain, and otherwise JSON. */
export const writeWord = (value) =>
  typeof value === "string" && /^\p{L}[\p{L}\p{N}_./-]*$/u.test(value) && !CONSTANTS.has(value)
    ? value
    : toJson(value);

/** Undefined for an empty box, which stands for every tuple. */
export function readPattern(text) {
  const scanner = new Scanner(text.replace(/^\s*'(\([^']*\))'\s*$/, "$1"));
  if (scanner.peek() === "(") {
    const fields = scanner.value();
    return scanner.peek() ? scanner.expected("nothing more") : fields;
  }
  const fields = [];
  while (scanner.peek()) fields.push(scanner.word());
  return fields.length ? fields : undefined;
}
