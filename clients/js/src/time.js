// Time in seconds.

// setTimeout fires at once for more than this.
const TIMER_MILLISECONDS = 2 ** 31 - 1;

export const now = () => performance.now() / 1000;

/** Returns what cancels it. */
export function after(seconds, action) {
  const due = now() + seconds;
  let timer;
  const wait = () => {
    timer = setTimeout(look, Math.min(Math.max(Math.ceil((due - now()) * 1000), 0), TIMER_MILLISECONDS));
  };
  const look = () => (now() >= due ? action() : wait());
  wait();
  return () => clearTimeout(timer);
}

/** Returns what tells the most time that can have passed. Only the date runs on while a device sleeps. */
export function stopwatch() {
  const [began, date] = [now(), Date.now()];
  return () => Math.max(now() - began, (Date.now() - date) / 1000);
}
