// What becomes of each op whose request was sent when the connection to the daemon is lost.
// docs/reconnecting.md explains the table, and peerd/client/reconnect/rules.py has the same one.

const RULES = {
  out: "keyed",
  rd: "safe",
  in: "take",
  ack: "idempotent",
  release: "idempotent",
  renew: "idempotent",
  leases: "safe",
  scan: "stream",
  find: "stream",
  lookups: "safe",
  outbox: "safe",
  reclaim: "unsafe",
  drop: "unsafe",
  jobs: "safe",
  "jobs.retry": "unsafe",
  "jobs.cancel": "unsafe",
  set: "idempotent",
  unset: "idempotent",
  watch: "stream",
  lock: "lock",
  locks: "safe",
  cancel: "safe",
  status: "safe",
  inspect: "safe",
  peers: "safe",
  members: "safe",
  invite: "safe",
  pair: "unsafe",
  expel: "idempotent",
  join: "idempotent",
  rekey: "unsafe",
  chgrp: "idempotent",
  advertise: "unsafe",
  participate: "unsafe",
  sync: "unsafe",
  disc: "idempotent",
  leave: "idempotent",
  agent: "idempotent",
  notices: "stream",
  groups: "safe",
  "file.write": "safe",
  "file.put": "safe",
  "file.get": "safe",
  "file.read": "safe",
  "file.list": "safe",
  "file.remove": "idempotent",
  "channel.create": "unsafe",
  "channel.connect": "safe",
  "channel.disconnect": "safe",
  "channel.write": "unsafe",
  "channel.take": "unsafe",
  "channel.move": "unsafe",
  "channel.list": "safe",
  "channel.destroy": "idempotent",
};

/** The op's rule, unless one of its fields makes it another kind of request. */
export function ruleOf({ op, keep, lease, copy, follow, stop, name }) {
  if ((op === "out" && keep === "connection") || (op === "in" && lease != null)) return "safe";
  if (op === "find" && copy) return "unsafe";
  if (op === "peers" && follow) return "stream";
  if ((op === "lookups" && stop) || (op === "channel.create" && name)) return "idempotent";
  return Object.hasOwn(RULES, op) ? RULES[op] : "unsafe";
}
