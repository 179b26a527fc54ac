/** An integer that a number cannot hold exactly arrives as a bigint. Times are seconds. */
export type Value =
  null | boolean | number | bigint | string | Uint8Array | Value[] | { [key: string]: Value };
export type Tuple = Value[];

/** What can be sent: a value, or in a pattern also a wildcard. Keys that are undefined are left out. */
export type Input<Extra = never> =
  | Value
  | ArrayBuffer
  | Extra
  | readonly Input<Extra>[]
  | { readonly [key: string]: Input<Extra> | undefined };
export type Pattern = readonly Input<Form>[];

declare const form: unique symbol;
export interface Form {
  readonly [form]: true;
}

/** `float` is any number. */
export type TypeName = "bool" | "int" | "float" | "str" | "bytes" | "list" | "map" | "null";

/** A wildcard: any value, or any of one type. A guard (`where`) can use its name. */
export function any(type?: TypeName | null, name?: string): Form;
/** As the last item of a list, matches any number of further items. A guard can use them as a list. */
export function rest(name?: string): Form;
/** Matches exactly this value. A plain object would also match maps that have more keys. */
export function literal(value: Input): Form;

export type ErrorCode =
  | "bad_request"
  | "timeout"
  | "cancelled"
  | "too_large"
  | "full"
  | "unreachable"
  | "ambiguous_host"
  | "lease_expired"
  | "disconnected"
  | "not_found"
  | "busy"
  | "denied"
  | "storage"
  | "no_daemon";

export class PeerdError extends Error {
  constructor(code: ErrorCode, message: string, details?: Record<string, Value>);
  readonly code: ErrorCode;
  /** The reply's other fields. */
  readonly details: Record<string, Value>;
  /** True if the operation may have happened all the same. */
  readonly inDoubt: boolean;
}

export interface ConnectOptions {
  /** In Node: the daemon's socket. By default it is found as peerctl finds it. */
  socket?: string;
  /** The daemon's HTTP address, such as `http://127.0.0.1:8080`. In a browser: the page's own by default. */
  url?: string | URL;
  token?: string;
  /** Outlive the daemon: calls wait for it, also at first, and streams start again. */
  reconnect?: boolean;
}

export function connect(options?: ConnectOptions): Promise<Client>;

export interface Abortable {
  /** A call rejects with the signal's reason only if it did not happen. A result that came first is returned. */
  signal?: AbortSignal;
}
export interface Waiting extends Abortable {
  /** Absent waits for ever, and 0 tries once. */
  timeout?: number;
}
export interface Guarded {
  where?: string;
}
export interface OutOptions extends Waiting {
  host?: string;
  /** Hands it to one other member of this group. */
  group?: string;
  /** Its result, or its dead form, comes back to this host, or to the one with this id. */
  reply?: boolean | string;
  /** Higher ones are taken first. 0 by default. */
  priority?: number | bigint;
  /** Nobody sees it for this long. */
  delay?: number;
  ttl?: number;
  keep?: "disk" | "memory" | "connection";
  key?: string;
  max_deliveries?: number;
  wait?: boolean;
}
export interface MatchOptions extends Waiting, Guarded {
  host?: string;
  group?: string;
}

export interface Match {
  tuple: Tuple;
  host: string;
  /** True for a shared tuple. */
  shared?: true;
  failure?: Failure;
}
/** Why a tuple's last lease failed. `host` is the holder's, and `error` is what a release last gave. */
export interface Failure {
  cause: "released" | "expired" | "disconnected";
  host: string;
  error?: Value;
}
export type JobState = "waiting" | "delayed" | "outbox" | "running" | "dead";
export interface Job {
  state: JobState;
  host: string;
  /** The job, also of a dead one. If it is large, only its first fields, and `cut` is set. */
  tuple: Tuple;
  cut?: true;
  deliveries: number;
  priority?: number | bigint;
  reply?: string;
  max_deliveries?: number;
  failure?: Failure;
  /** What is left of its delay or lease. */
  seconds?: number;
  holder?: string;
  to?: string;
  group?: string;
}
export interface Jobs extends Record<JobState, number> {
  hosts: ({ host: string } & Record<JobState, number>)[];
  jobs: Job[];
  missed: string[];
}
/** Jobs are looked for on this host, and on the members of `group`. */
export interface JobOptions extends Waiting, Guarded {
  group?: string;
}
export type Change =
  | {
      event: "set";
      tuple: Tuple;
      group: string;
      host: string;
      host_id: string;
      age: number;
      ttl?: number;
      keep?: "memory";
    }
  /** `missed` means that it went while the daemon was away. */
  | { event: "unset"; tuple: Tuple; group: string; reason: "unset" | "expired" | "changed" | "missed" }
  /** Every present match has been reported. */
  | { event: "current" }
  /** The daemon was lost. The present matches follow when it is back, and then `current`. */
  | { event: "gap" };
export interface Lock {
  readonly name: string;
  /** Greater for each later holder. */
  readonly fence: number;
  /** Names the listed hosts that must be upgraded. */
  readonly warnings: string[];
  /** True from at least a second before anyone else can get the lock, and after `release`. */
  readonly lost: boolean;
  /** Aborts when `lost` becomes true, with a `lease_expired` error. */
  readonly signal: AbortSignal;
  /** How much longer the lock is certain to be held. */
  readonly seconds: number;
  /** Throws the signal's reason if the lock is lost. */
  check(): void;
  release(): Promise<void>;
}
export interface Lease extends Match {
  lease: string;
  deliveries: number;
  /** Aborted once a lease that renews itself could not be kept. Another may have the tuple. */
  readonly signal: AbortSignal;
  /**
   * Removes the tuple, and stores the tuples in `out`, for `ttl`, in the same step. With `offline` it waits in the
   * daemon for a home that is away, and also counts after the lease has run out.
   */
  ack(options?: { out?: readonly (readonly Input[])[]; ttl?: number; offline?: boolean }): Promise<void>;
  /** With `delay` it is hidden that long, and goes behind its equals. `dead` makes it a dead tuple now. */
  release(options?: { delay?: number; error?: Input; dead?: boolean; unused?: boolean }): Promise<void>;
  /** With `offline`, also after it ran out, if nobody else has the tuple. */
  renew(seconds: number, options?: { offline?: boolean }): Promise<void>;
}

/** A request's events, for one `for await`. Leaving the loop cancels the request. */
export interface Stream<Event, Result = {}> extends AsyncIterable<Event> {
  /** The final reply, once the loop has ended by itself. */
  readonly result: Result | undefined;
  /** How often a client that reconnects had lost its daemon before the last event read. */
  readonly gaps: number;
  toArray(): Promise<Event[]>;
}

export interface OpenLookup {
  lookup: string;
  group: string;
  pattern: Value[];
  where: string | null;
  copy: boolean;
  /** What is left of its lifetime, if it has one. */
  seconds: number | null;
  /** If it is held for an absent host: that host's id, and how many results wait for it. */
  asker?: string;
  results?: number;
}
export interface Peer {
  name: string;
  id: string;
  group: string;
  hops: number;
  guest?: true;
}
export type Role = "admin" | "member" | "guest";
export interface MeshMember {
  name: string;
  id: string;
  role: Role;
  reachable: boolean;
  /** Seconds since any host reached it. */
  away: number;
  version: string | null;
  addresses: string[];
  paired_by: string | null;
}
export interface Paired {
  name: string;
  host_id: string;
  role: Role;
}
export interface Expulsion {
  expelled: { name: string; id: string }[];
  token_replaced: boolean;
  /** The names of those that get the new token, of those that an expelled one paired, and of those on 0.1.0. */
  admins: string[];
  paired: string[];
  too_old: string[];
}
/** Ordinary data. The file goes wherever a tuple that holds this goes. */
export type FileReference = { "peerd.file": string; size: number; name: string };
export interface FileOptions extends Abortable {
  /** Told the bytes so far, and how many there are in all, if that is known. */
  onProgress?: (done: number, total: number | undefined) => void;
}
export interface Status {
  name: string;
  host_id: string;
  group: string;
  role: Role;
  listen: string[];
  peers: number;
  tuples: number;
  outbox: number;
  leases: number;
  acks: number;
  shared: number;
  bytes: number;
  files: number;
  file_bytes: number;
  uptime: number;
  version: string;
  protocol: number;
  limits: Record<string, number>;
  warnings: string[];
}

export interface Client {
  out(tuple: readonly Input[], options?: OutOptions): Promise<void>;
  read(pattern: Pattern, options?: MatchOptions): Promise<Match>;
  take(pattern: Pattern, options?: MatchOptions): Promise<Match>;
  /** Hides a tuple for `seconds`, or with `renew` until it is ended. It comes back unless acknowledged. */
  lease(
    pattern: Pattern,
    seconds: number,
    options?: MatchOptions & { tethered?: boolean; renew?: boolean },
  ): Promise<Lease>;
  /** Removes every match that is not leased, and counts them. */
  drop(pattern: Pattern, options?: Waiting & Guarded & { host?: string }): Promise<number>;
  /** Sets a shared tuple. It replaces the one that has the same fields but for the last. */
  set(
    tuple: readonly Input[],
    options?: Abortable & { group?: string; ttl?: number; keep?: "disk" | "memory" },
  ): Promise<void>;
  /** Removes the matching shared tuples, and counts them. */
  unset(pattern: Pattern, options?: Abortable & Guarded): Promise<number>;
  /** The matching shared tuples, and then their changes. */
  watch(pattern: Pattern, options?: Waiting & Guarded): Stream<Change>;
  scan(
    pattern?: Pattern,
    options?: Abortable & Guarded & { limit?: number },
  ): Stream<{ event: "match"; tuple: Tuple; shared?: true; failure?: Failure }, { count: number }>;
  find(
    group: string,
    pattern: Pattern,
    options?: Waiting & Guarded & { lifetime?: number },
  ): Stream<Match & { event: "match" | "gone"; host_id?: string }, { answered: string[]; missed: string[] }>;
  /** The open lookups that were asked on this host. With `stop`, ends that one, and lists only it. */
  lookups(options?: { stop?: string }): Promise<{ lookups: OpenLookup[]; more?: number }>;
  outbox(options?: { host?: string; shorten?: boolean }): Promise<{ tuples: (Match & { in_doubt: boolean; shortened?: true; group?: string; sent?: number; size?: number })[]; more?: number }>;
  reclaim(
    host: string | { group: string },
    pattern: Pattern,
    options?: Guarded & { force?: boolean },
  ): Promise<{ tuple: Tuple }>;
  /** Counts the matching jobs in each state, and lists up to `limit` for each state and host. */
  jobs(pattern?: Pattern, options?: JobOptions & { state?: JobState; limit?: number }): Promise<Jobs>;
  /** Makes the matching dead jobs wait again. */
  retryJobs(pattern?: Pattern, options?: JobOptions): Promise<{ count: number; missed: string[] }>;
  /** Removes the matching jobs that have not begun. */
  cancelJobs(pattern: Pattern, options?: JobOptions): Promise<{ count: number; unsure: number; missed: string[] }>;
  /** Stores a file on the daemon's host. */
  putFile(
    source: ArrayBuffer | ArrayBufferView | Blob | ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>,
    options?: FileOptions & { name?: string },
  ): Promise<FileReference>;
  /** Fetches a file from any host that has it, and reads it from `start` up to `end`. */
  openFile(
    reference: FileReference | Value,
    options?: FileOptions & Waiting & { wait?: boolean; start?: number; end?: number },
  ): Promise<ReadableStream<Uint8Array>>;
  status(): Promise<Status>;
  peers(): Promise<Peer[]>;
  followPeers(options?: Waiting): Stream<Omit<Peer, "id"> & { event: "up" | "down"; host_id: string }>;
  /** Every host of the mesh: this one, those in reach, and those that are away. */
  members(): Promise<MeshMember[]>;
  /** Yields a code, and ends once a device has joined with it. */
  pair(options?: Waiting & { role?: Role }): Stream<{ event: "code"; code: string; role: Role; seconds: number }, Paired>;
  /** Joins a mesh with its token, or with a code. Then the result names the inviter. */
  join(token: string, options?: Waiting): Promise<Partial<Paired>>;
  /** Shuts hosts out for good. Without `force` it fails with `busy` if some host is too old to follow. */
  expel(
    host: string,
    options?: { also?: readonly string[]; stay?: readonly string[]; force?: boolean },
  ): Promise<Expulsion>;
  /** Waits its turn for a lock that a majority of `among` grants. The options bound only the wait. */
  lock(name: string, among: readonly string[], options?: Waiting): Promise<Lock>;
  groups(): Promise<AgentGroup[]>;
  /** It is made on first use, and leaves its agent group when this client closes. */
  agent(name: string): Agent;
  /** Any op. */
  call(op: string, fields?: Abortable & Record<string, unknown>): Promise<Record<string, Value>>;
  /** Any op that has events. */
  stream(
    op: string,
    fields?: Abortable & Record<string, unknown>,
  ): Stream<Record<string, Value> & { event: string }, Record<string, Value>>;
  /** Cancels what waits, lets each call learn its outcome, and disconnects. */
  close(): Promise<void>;
  /** Resolves when the connection has ended, for any reason. With `reconnect`, that takes `close`. */
  readonly closed: Promise<void>;
}

export interface Member {
  agent: string;
  host: string;
}
export interface JoinTerms extends Guarded {
  topic?: string;
  fields?: Pattern;
  hops?: number;
}
export type Offer =
  | ({ gate: string; fields?: Pattern } & Guarded)
  | { advertise: JoinTerms & { gates: readonly string[] } }
  | { participate: JoinTerms & { gates: readonly string[] } };
export interface Join {
  sid: string;
  values: Value[];
  peer: Member;
}
export interface GateEvent {
  gate: string;
  values: Value[];
  parties: number;
  seq: number;
}
export interface AgentGroup {
  members: Member[];
  /** The root comes first. `left` and `right` are places in this list. */
  tree: (Member | { sid: string; gates: string[]; left: number; right: number })[];
  coordinator: string;
  /** Null if the coordinator did not answer. */
  waiting: { gate: string; ready: Member[]; missing: Member[] }[] | null;
}

export interface Agent {
  readonly name: string;
  advertise(gates: readonly string[], options?: Waiting & JoinTerms): Promise<Join>;
  participate(gates: readonly string[], options?: Waiting & JoinTerms): Promise<Join>;
  /** Exactly one of the offers happens. `offer` is its index. */
  sync(
    offers: readonly Offer[],
    options?: Waiting & { parties?: number },
  ): Promise<{ offer: number } & (GateEvent | Join)>;
  disc(sid: string): Promise<void>;
  leave(): Promise<void>;
  /** Lets the agent outlive its clients by this long. */
  linger(seconds: number): Promise<void>;
  /** At a `gap` the daemon was lost, and the other fields are empty. */
  notices(options?: Waiting): Stream<{ event: "join" | "pdisc" | "gap"; sid: string; members: Member[] }>;
}
