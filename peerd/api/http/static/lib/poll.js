const POLL_SECONDS = 1;
// A slow or large answer stretches the pause, so that an open page takes at most a tenth of a small device,
// and leaves most of slow Wi-Fi to others.
const REST_FACTOR = 10;
export const BYTES_PER_SECOND = 256 * 1024;
// For a slow answer, as a multiple of the usual pause; and for any cause.
const REST_MOST_FACTOR = 15;
const REST_MOST_SECONDS = 60;

const wakers = new Set();
let refreshes = 0;

/** Ends every pause, because the user has changed something or has come back. */
export function refresh() {
  refreshes++;
  for (const wake of [...wakers]) wake();
}

document.addEventListener("visibilitychange", () => document.hidden || refresh());

export function pause(seconds, signal) {
  return new Promise((resolve) => {
    const timer = setTimeout(end, signal.aborted ? 0 : Math.min(seconds, REST_MOST_SECONDS) * 1000);
    function end() {
      clearTimeout(timer);
      wakers.delete(end);
      signal.removeEventListener("abort", end);
      resolve();
    }
    wakers.add(end);
    signal.addEventListener("abort", end);
  });
}

/**
 * Runs `step` until `signal` aborts: one at a time, and not while the page is out of sight.
 * A step may return how many bytes it fetched.
 */
export async function poll(signal, step, onError, leastSeconds = POLL_SECONDS) {
  for (let first = true; !signal.aborted; first = false) {
    const [start, before] = [performance.now(), refreshes];
    let bytes = 0;
    try {
      if (first || !document.hidden) bytes = (await step()) ?? 0;
    } catch (error) {
      if (signal.aborted || error.code === "no_daemon") return;
      onError(error);
    }
    const rest = Math.min(
      (REST_FACTOR * (performance.now() - start)) / 1000,
      REST_MOST_FACTOR * leastSeconds,
    );
    if (refreshes === before) await pause(Math.max(leastSeconds, rest, bytes / BYTES_PER_SECOND), signal);
  }
}
