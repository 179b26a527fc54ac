// Finds the queues of a mesh, and counts their jobs. Any tuple can be a job, so a queue is taken to be the
// tuples with one first field, once one of them is seen to be worked on or is marked as a job.

import { literal, rest } from "../../client/index.js";
import { toJson } from "../../lib/values.js";

export const QUEUES_FOLLOWED = 8;
// Looking for queues walks every tuple of every host, so it waits this many times as long as it took.
const LOOK_REST_FACTOR = 50;
const LOOK_LEAST_SECONDS = 3;
// Jobs of one state in one answer, shared among the hosts.
const LISTED_JOBS = 200;
const LISTED_HOST_JOBS = 20;
// The rate comes from this many counts.
const RATE_COUNTS = 60;

const seconds = () => performance.now() / 1000;

const isJob = (job) =>
  ["running", "dead"].includes(job.state) ||
  job.deliveries > 0 ||
  job.tuple[0] === "peerd.task" ||
  ["reply", "priority", "max_deliveries", "group"].some((trait) => trait in job);

class Queue {
  #hosts = "";
  #history = [];
  /** The daemon keeps no count of finished jobs, so they are what is missing from the most that were seen. */
  most = 0;
  left = 0;

  constructor(first) {
    this.first = first;
    this.pattern = [literal(first), rest()];
  }

  async count(call, group, limit) {
    const list = (state) => call("jobs", { pattern: this.pattern, group, state, limit });
    const counts = (this.counts = await list("running"));
    this.jobs = counts.jobs;
    for (const state of ["delayed", "dead"]) if (counts[state]) this.jobs.push(...(await list(state)).jobs);
    const left = counts.waiting + counts.delayed + counts.outbox + counts.running;
    const hosts = JSON.stringify(counts.hosts.map((it) => it.host));
    // Jobs that went out of sight with their host are not finished, and a new batch starts from nothing.
    if (hosts !== this.#hosts || (!this.left && left + counts.dead > this.total)) this.restart();
    [this.#hosts, this.left, this.total] = [hosts, left, left + counts.dead];
    this.most = Math.max(this.most, this.total);
    this.#history = [...this.#history.slice(1 - RATE_COUNTS), [seconds(), left]];
  }

  restart() {
    [this.most, this.#history] = [0, []];
  }

  get finished() {
    return Math.max(this.most - this.total, 0);
  }

  /** Null unless the queue is getting shorter. */
  get secondsLeft() {
    const [since, most] = this.#history.reduce((best, it) => (it[1] >= best[1] ? it : best), [0, 0]);
    return this.left > 0 && this.left < most ? (this.left * (seconds() - since)) / (most - this.left) : null;
  }
}

export class Queues {
  #queues = new Map();
  #nextLook = 0;
  missed = [];
  /** How many more were seen than are followed. */
  others = 0;

  /** False if there is no room. One that the user has `chosen` always gets it. */
  add(first, chosen = false) {
    const key = toJson(first);
    if (this.#queues.has(key)) return true;
    if (this.#queues.size >= QUEUES_FOLLOWED) {
      const all = [...this.#queues];
      const [spare] = all.find(([, it]) => it.total === 0 && !it.chosen) ?? (chosen ? all[0] : []);
      if (!this.#queues.delete(spare)) return false;
    }
    this.#queues.set(key, Object.assign(new Queue(first), { chosen }));
    return true;
  }

  async count(call, group, hosts) {
    const limit = Math.min(Math.ceil(LISTED_JOBS / hosts), LISTED_HOST_JOBS);
    const start = seconds();
    if (start >= this.#nextLook) {
      const { jobs, missed } = await call("jobs", { group, limit });
      const unfollowed = jobs.filter((job) => job.tuple.length && isJob(job) && !this.add(job.tuple[0]));
      [this.missed, this.others] = [missed, new Set(unfollowed.map((job) => toJson(job.tuple[0]))).size];
      this.#nextLook = seconds() + Math.max(LOOK_LEAST_SECONDS, LOOK_REST_FACTOR * (seconds() - start));
    }
    const queues = [...this.#queues.values()];
    await Promise.all(queues.map((queue) => queue.count(call, group, limit)));
    if (queues.length) this.missed = [...new Set(queues.flatMap((queue) => queue.counts.missed))];
    return queues;
  }
}
