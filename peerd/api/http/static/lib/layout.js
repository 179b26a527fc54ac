// Places a graph so that distances on the page follow distances in hops (stress majorisation).
// Nothing is random, so the same mesh always looks the same.

const ROUNDS = 80;

function hopsFrom(start, neighbours) {
  const hops = new Map([[start, 0]]);
  for (const [node, count] of hops) {
    for (const next of neighbours[node]) if (!hops.has(next)) hops.set(next, count + 1);
  }
  return neighbours.map((_, node) => hops.get(node) ?? 2);
}

function relax(points, hops) {
  points.forEach((point, i) => {
    let [x, y, total] = [0, 0, 0];
    points.forEach((other, j) => {
      if (i === j) return;
      const weight = hops[i][j] ** -2;
      const stretch = hops[i][j] / (Math.hypot(point.x - other.x, point.y - other.y) || 1);
      x += weight * (other.x + stretch * (point.x - other.x));
      y += weight * (other.y + stretch * (point.y - other.y));
      total += weight;
    });
    if (total) Object.assign(point, { x: x / total, y: y / total });
  });
}

/** Turns the points so that they are longest along x, with the first towards the start. */
function turn(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [x0, y0] = [mean((it) => it.x), mean((it) => it.y)];
  const skew = mean(({ x, y }) => 2 * (x - x0) * (y - y0));
  const angle =
    Math.atan2(
      skew,
      mean(({ x, y }) => (x - x0) ** 2 - (y - y0) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(({ x, y }) => [(x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin]);
  return turned[0][0] > 0 ? turned.map(([x, y]) => [-x, y]) : turned;
}

function spread(values, length, mostPerHop) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const scale = Math.min(length / (high - low || 1), mostPerHop);
  return values.map((value) => Math.round(length / 2 + (value - (low + high) / 2) * scale));
}

/** `neighbours` lists each node's neighbours by index. Returns each node's [x, y] within the box. */
export function layout(neighbours, width, height) {
  const hops = neighbours.map((_, node) => hopsFrom(node, neighbours));
  const points = hops[0].map((far, node) => ({
    x: far * Math.cos(node * 2.4),
    y: far * Math.sin(node * 2.4),
  }));
  for (let round = 0; round < ROUNDS; round++) relax(points, hops);
  const turned = turn(points);
  const long = width >= height ? 0 : 1;
  const xs = spread(
    turned.map((point) => point[long]),
    width,
    220,
  );
  const ys = spread(
    turned.map((point) => point[1 - long]),
    height,
    170,
  );
  return xs.map((x, node) => [x, ys[node]]);
}
