// On the wire a map with the key $any or $literal is a form. Here plain objects are always data, so that
// a value from outside can never act as a wildcard.

export class Form {
  constructor(wire) {
    this.wire = wire;
  }
}

export function any(type, name) {
  return new Form({ $any: type ?? true, $as: name });
}

export function rest(name) {
  return any("rest", name);
}

export function literal(value) {
  return new Form({ $literal: value });
}

export const readsAsForm = (map) => Object.hasOwn(map, "$any") || Object.hasOwn(map, "$literal");
