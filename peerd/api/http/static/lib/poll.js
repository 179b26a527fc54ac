const POLL_SECONDS = 1;
// A slow answer stretches the pause, so that an open page takes at most a tenth of a small device.
const REST_FACTOR = 10;
const REST_MOST_SECONDS = 15;

function pause(seconds, signal) {
  return new Promise((resolve) => {
    const timer = setTimeout(end, seconds * 1000);
    function end() {
      clearTimeout(timer);
      signal.removeEventListener("abort", end);
      resolve();
    }
    signal.addEventListener("abort", end);
  });
}

/** Runs `step` until `signal` aborts: one at a time, and not while the page is out of sight. */
export async function poll(signal, step, onError) {
  for (let first = true; !signal.aborted; first = false) {
    const start = performance.now();
    try {
      if (first || !document.hidden) await step();
    } catch (error) {
      if (signal.aborted || error.code === "no_daemon") return;
      onError(error);
    }
    const rest = (REST_FACTOR * (performance.now() - start)) / 1000;
    if (!signal.aborted) await pause(Math.min(Math.max(POLL_SECONDS, rest), REST_MOST_SECONDS), signal);
  }
}
