import { h, update } from "./dom.js";
import { number } from "./format.js";
import { poll } from "./poll.js";

// Rows in one table. A pattern, or peerctl, reaches the rest.
export const TABLE_ROWS = 200;

export const errorNotice = (error) => h("p", { class: "notice bad", role: "alert" }, error.message);

export const howMany = (shown, total) =>
  shown < total ? `First ${shown} of ${number(total)}` : number(total);

/** A view that keeps showing what `draw(client, width)` returns. */
export function polledView(draw) {
  const element = h("div", { class: "stack" });
  const step = async (client) => update(element, await draw(client, element.clientWidth));
  const fail = (error) => update(element, errorNotice(error));
  return { element, run: (client, signal) => poll(signal, () => step(client), fail) };
}
