// The part of CBOR that peerd speaks. It is used on both transports because, unlike JSON, it carries
// bytes as they are and 64-bit integers exactly.

import { PeerdError } from "./errors.js";
import { Form, readsAsForm } from "./values.js";

const [UNSIGNED, NEGATIVE, BYTES, TEXT, LIST, MAP] = [0, 1, 2, 3, 4, 5];
const [FALSE, TRUE, NULL, FLOAT] = [0xf4, 0xf5, 0xf6, 0xfb];
// Past the daemon's own limit. It stops a value that contains itself.
const DEPTH_LEVELS = 160;
const LONE_SURROGATE = /\p{Surrogate}/u;

const utf8 = new TextEncoder();
const fromUtf8 = new TextDecoder("utf-8", { ignoreBOM: true });

function refuse(message) {
  throw new PeerdError("bad_request", message);
}

class Writer {
  bytes = new Uint8Array(256);
  view = new DataView(this.bytes.buffer);
  size = 0;

  /** Makes room for `count` bytes, and returns where they start. */
  claim(count) {
    if (this.size + count > this.bytes.length) {
      const larger = new Uint8Array(Math.max(this.size + count + 256, 2 * this.bytes.length));
      larger.set(this.bytes.subarray(0, this.size));
      this.bytes = larger;
      this.view = new DataView(larger.buffer);
    }
    return (this.size += count) - count;
  }

  byte(value) {
    const at = this.claim(1);
    this.bytes[at] = value;
  }

  head(major, argument) {
    if (argument < 24) return this.byte((major << 5) | Number(argument));
    const power = argument < 2 ** 8 ? 0 : argument < 2 ** 16 ? 1 : argument < 2 ** 32 ? 2 : 3;
    this.byte((major << 5) | (24 + power));
    const at = this.claim(1 << power);
    if (power === 3) this.view.setBigUint64(at, BigInt(argument));
    else this.view[`setUint${8 << power}`](at, Number(argument));
  }

  run(major, bytes) {
    this.head(major, bytes.length);
    const at = this.claim(bytes.length);
    this.bytes.set(bytes, at);
  }

  number(value) {
    if (typeof value === "bigint") {
      if (BigInt.asIntN(64, value) !== value)
        refuse(`${value} does not fit in 64 signed bits; send it as text`);
      return value < 0n ? this.head(NEGATIVE, -1n - value) : this.head(UNSIGNED, value);
    }
    if (Number.isSafeInteger(value) && !Object.is(value, -0)) {
      return value < 0 ? this.head(NEGATIVE, -1 - value) : this.head(UNSIGNED, value);
    }
    this.byte(FLOAT);
    const at = this.claim(8);
    this.view.setFloat64(at, value);
  }

  text(value) {
    if (LONE_SURROGATE.test(value)) refuse("text holds a lone surrogate, which is not Unicode; send bytes");
    this.run(TEXT, utf8.encode(value));
  }

  /** As in JSON, a key whose value is undefined is left out. */
  map(value, depth, forms) {
    const entries = Object.entries(value).filter(([, item]) => item !== undefined);
    this.head(MAP, entries.length);
    for (const [key, item] of entries) {
      this.text(key);
      this.value(item, depth + 1, forms);
    }
  }

  /** `forms` is false inside $literal, where nothing is a form. */
  value(value, depth, forms) {
    if (depth > DEPTH_LEVELS)
      throw new PeerdError("too_large", "a value is nested too deep, or holds itself");
    if (value === null) return this.byte(NULL);
    if (typeof value === "boolean") return this.byte(value ? TRUE : FALSE);
    if (typeof value === "number" || typeof value === "bigint") return this.number(value);
    if (typeof value === "string") return this.text(value);
    if (value instanceof ArrayBuffer) return this.run(BYTES, new Uint8Array(value));
    if (value instanceof Uint8Array) return this.run(BYTES, value);
    if (Array.isArray(value)) {
      this.head(LIST, value.length);
      for (const item of value) this.value(item, depth + 1, forms);
    } else if (value instanceof Form) {
      if (!forms)
        refuse("any() and literal() cannot stand inside literal(), or a map with a key $any or $literal");
      this.map(value.wire, depth, false);
    } else if (typeof value === "object" && [Object.prototype, null].includes(Object.getPrototypeOf(value))) {
      if (forms && readsAsForm(value)) this.map({ $literal: value }, depth, false);
      else this.map(value, depth, forms);
    } else {
      const kind = value?.constructor?.name ?? typeof value;
      refuse(
        `${kind} is not a value; use null, a boolean, a number, text, a Uint8Array, an array or an object`,
      );
    }
  }
}

/** Without `forms`, here and in `decode`, a message is in the protocol's own form. */
export function encode(message, forms = true) {
  const writer = new Writer();
  writer.value(message, 0, forms);
  return writer.bytes.subarray(0, writer.size);
}

class Reader {
  at = 0;

  constructor(bytes) {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  skip(count) {
    if (this.at + count > this.bytes.length) throw new RangeError("the message is cut short");
    return (this.at += count) - count;
  }

  argument(low) {
    if (low < 24) return low;
    if (low < 27) return this.view[`getUint${8 << (low - 24)}`](this.skip(1 << (low - 24)));
    if (low > 27) throw new RangeError("an item has no length");
    const large = this.view.getBigUint64(this.skip(8));
    return large < Number.MAX_SAFE_INTEGER ? Number(large) : large;
  }

  value(forms) {
    const first = this.bytes[this.skip(1)];
    if (first === NULL) return null;
    if (first === TRUE || first === FALSE) return first === TRUE;
    if (first === FLOAT) return this.view.getFloat64(this.skip(8));
    const [major, count] = [first >> 5, this.argument(first & 31)];
    if (major === UNSIGNED) return count <= Number.MAX_SAFE_INTEGER ? Number(count) : count;
    if (major === NEGATIVE) return typeof count === "bigint" ? -1n - count : -1 - count;
    if (major === BYTES) return new Uint8Array(this.bytes.subarray(this.skip(count), this.at));
    if (major === TEXT) return fromUtf8.decode(this.bytes.subarray(this.skip(count), this.at));
    if (major === LIST) return Array.from({ length: count }, () => this.value(forms));
    if (major !== MAP) throw new RangeError("an item is not a value");
    const entries = [];
    for (let left = count; left > 0; left--) {
      const key = this.value(false);
      if (forms && key === "$literal" && count === 1) return this.value(false);
      entries.push([key, this.value(forms)]);
    }
    // Unlike assignment, this treats __proto__ as any other key.
    return Object.fromEntries(entries);
  }
}

export const decode = (bytes, forms = true) => new Reader(bytes).value(forms);
