import { attempt, confirm } from "../lib/dialog.js";
import { action, badge, card, empty, h, notice, progress, table } from "../lib/dom.js";
import { size, tupleText } from "../lib/format.js";
import { refresh } from "../lib/poll.js";
import { exactly, weight } from "../lib/values.js";
import { howMany, polledView, TABLE_ROWS } from "../lib/view.js";

// After a listing of this size, large tuples are fetched only in part, so that progress stays live.
const WHOLE_BYTES = 512 * 1024;

let shorten = false;

async function listOutbox(call) {
  const { tuples, more = 0 } = await call("outbox", { shorten });
  const isHeavy = shorten ? tuples.length > 0 : weight(tuples) > WHOLE_BYTES;
  if (isHeavy !== shorten) refresh();
  shorten = isHeavy;
  return [tuples.map((it, place) => ({ ...it, place })), tuples.length + more];
}

export const create = () =>
  polledView(async (call) => {
    const [[tuples, total], { files }, { peers }, { warnings }] = await Promise.all([
      listOutbox(call),
      ...["file.list", "peers", "status"].map((op) => call(op)),
    ]);
    // What is crossing comes first, however many wait.
    const shown = [...tuples.filter((it) => it.size), ...tuples.filter((it) => !it.size)].slice(
      0,
      TABLE_ROWS,
    );
    const incoming = files.filter((it) => it.state !== "stored");
    return [
      card(
        "Outbox",
        howMany(shown.length, total),
        shown.length
          ? table(
              ["Tuple", "For", "State", ""],
              shown.map((it) => tupleRow(it, obstacle(it, peers, warnings))),
              "stacked",
            )
          : empty("No tuple waits for another host."),
      ),
      shown.length > 0 &&
        h("p", { class: "muted" }, "Transfers are retried by themselves, and go on where they stopped."),
      incoming.length > 0 &&
        card(
          "Incoming files",
          howMany(Math.min(incoming.length, TABLE_ROWS), incoming.length),
          table(["File", "State", ""], incoming.slice(0, TABLE_ROWS).map(fileRow), "stacked"),
        ),
    ];
  });

const crossing = (done, total) => [
  progress("Transferred", { good: done }, total),
  h("small", null, `${size(done)} of ${size(total)}`),
];

/** Why a tuple cannot leave. The daemon gives a host's refusal as a warning, in words that name the host. */
function obstacle({ host, group }, peers, warnings) {
  const isMember = (peer) => !peer.guest && (group === "/" || `${peer.group}/`.startsWith(`${group}/`));
  if (host && !peers.some((it) => it.name === host || it.id === host)) return "the host is out of reach";
  if (!host && !peers.some(isMember)) return "no host of the group is in reach";
  const words = host ? `for ${host} ` : `for the group ${group} `;
  return warnings.some((it) => it.includes(words)) && "held up; see the warning above";
}

function tupleRow(transfer, why) {
  const { tuple, host, group, in_doubt: wasSent, sent, size: total } = transfer;
  const text = tupleText(tuple);
  const state = wasSent
    ? [badge("in doubt", "warn"), h("small", null, "sent, but not yet confirmed")]
    : total
      ? crossing(sent, total)
      : badge("waiting", why ? "warn" : "");
  return [
    text,
    h("bdi", { class: "for" }, host || `group ${group}`),
    [state, why && h("small", null, why)],
    action("Delete", text, () => (transfer.shortened ? withdrawAt(transfer.place) : withdraw(transfer))),
  ];
}

/** Deleting needs the whole tuple. The outbox may have moved on, so the question shows what was found. */
const withdrawAt = (place) =>
  attempt(async (client) => {
    const found = (await client.outbox()).tuples[place];
    if (!found)
      throw new Error("That tuple has left, or lies too far back to fetch. peerctl reclaim can take it.");
    withdraw(found);
  });

function withdraw({ tuple, host, group, in_doubt: force }) {
  const body = [
    tupleText(tuple),
    force
      ? notice("warn", `It was sent, so ${host} may have it all the same.`)
      : h("p", null, `It will not reach ${host || `the group ${group}`}, and is not kept here.`),
  ];
  confirm("Delete this tuple from the outbox?", body, "Delete", async (client) => {
    await client.reclaim(host || { group }, exactly(tuple), { force });
    return "Deleted 1 tuple.";
  });
}

function fileRow({ file, state, received }) {
  // A name belongs to a reference, and the daemon has only the content.
  const name = h(
    "span",
    null,
    "The file with SHA-256 ",
    h("code", null, `${file["peerd.file"].slice(0, 12)}…`),
  );
  const fetchAgain = async (client) => (await client.call("file.get", { file }), "The file is whole again.");
  return state === "damaged"
    ? [
        name,
        [badge("damaged", "bad"), h("small", null, size(file.size))],
        action("Retry", name, () => attempt(fetchAgain)),
      ]
    : [name, crossing(received, file.size), null];
}
