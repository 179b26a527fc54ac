// A small line chart of one number over time.

import { h, svg } from "./dom.js";
import { duration } from "./format.js";

const [WIDTH, HEIGHT] = [200, 40];

const brief = (value) => String(Number(value.toPrecision(5)));

/** `points` has the time in seconds and the value of each, oldest first. The last value lasts until `now`. */
export function chart(points, now) {
  const values = points.map(([, value]) => value);
  const [low, high, start] = [Math.min(...values), Math.max(...values), points[0][0]];
  const x = (time) => (WIDTH * (time - start)) / (now - start || 1);
  // Halved, since the difference of two floats can overflow.
  const y = (value) => HEIGHT * (high / 2 > low / 2 ? (high / 2 - value / 2) / (high / 2 - low / 2) : 0.5);
  const line = [...points, [now, values.at(-1)]].map(
    ([time, it]) => `${x(time).toFixed(1)},${y(it).toFixed(1)}`,
  );
  const range = low === high ? "steady for" : `min ${brief(low)}, max ${brief(high)} in`;
  return h(
    "figure",
    { class: "chart" },
    svg(
      "svg",
      { viewBox: `0 -2 ${WIDTH} ${HEIGHT + 4}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      svg("polygon", { points: `0,${HEIGHT + 2} ${line.join(" ")} ${WIDTH},${HEIGHT + 2}` }),
      svg("polyline", { points: line.join(" ") }),
    ),
    h("figcaption", null, `${range} ${duration(now - start)}`),
  );
}
