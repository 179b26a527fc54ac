// Values as JSON text. JavaScript cannot tell 21.0 from 21, so what is edited stays text from the daemon's
// reply to its next request.

import { literal } from "../client/index.js";
import { Form } from "../client/values.js";

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{},:]/g;

/** About its bytes on the wire. */
export function weight(value) {
  if (typeof value === "string" || value instanceof Uint8Array) return value.length;
  return value && typeof value === "object"
    ? Object.values(value).reduce((sum, it) => sum + weight(it), 8)
    : 8;
}

/** The pattern of this tuple and its equals. A map alone would also match maps with more keys. */
export const exactly = (tuple) => tuple.map((field) => literal(field));

export const base64 = (bytes) => btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));

/** JSON that the daemon reads as this value, in a tuple or a pattern. Equal values give equal text. */
export function toJson(value) {
  if (value instanceof Form) {
    if ("$literal" in value.wire) return toJson(value.wire.$literal);
    throw new SyntaxError('A wildcard cannot be stored. To mean text, put it in double quotes: "_"');
  }
  if (value instanceof Uint8Array) return `{"$bytes":"${base64(value)}"}`;
  if (Array.isArray(value)) return `[${value.map(toJson)}]`;
  if (typeof value === "bigint") return String(value);
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) return value.toExponential();
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const keys = Object.keys(value).sort();
  return `{"$literal":{${keys.map((key) => `${JSON.stringify(key)}:${toJson(value[key])}`)}},"$bytes":true}`;
}

/** The texts of a JSON list's items, or of a map's keys and values in turn. */
export function parts(json) {
  const found = [];
  let [depth, start] = [0, 0];
  for (const { 0: token, index } of json.matchAll(TOKEN)) {
    if (token === "[" || token === "{") {
      if (++depth === 1) start = index + 1;
    } else if (token[0] !== '"') {
      if (depth === 1) {
        found.push(json.slice(start, index).trim());
        start = index + 1;
      }
      if (token === "]" || token === "}") depth--;
    }
  }
  return found.filter(Boolean);
}
