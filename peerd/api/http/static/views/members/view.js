import { action, badge, card, h, table } from "../../lib/dom.js";
import { counted, duration, number } from "../../lib/format.js";
import { polledView, some } from "../../lib/view.js";
import { expel } from "./expel.js";
import { pair } from "./pair.js";

export const create = () =>
  polledView(async (call) => {
    const [status, { members, expelled }] = await Promise.all([call("status"), call("members")]);
    const isAdmin = status.role === "admin";
    const away = members.filter((it) => !it.reachable).length;
    function row(member) {
      const isOwn = member.id === status.host_id;
      return [
        [h("strong", null, h("bdi", null, member.name)), h("small", null, h("code", null, member.id))],
        member.role,
        member.version ?? h("span", { class: "muted" }, "unknown"),
        addresses(member.addresses),
        isOwn ? badge("this host", "good") : state(member),
        ...(isAdmin ? [!isOwn && action("Expel", member.name, () => expel(member, members), "danger")] : []),
      ];
    }
    const heads = ["Host", "Role", "Version", "Address", "State", ...(isAdmin ? [""] : [])];
    return [
      card(
        "Members",
        [
          counted(members.length, "host") + (away ? `, ${number(away)} away` : ""),
          isAdmin && h("button", { class: "primary", onclick: pair }, "Pair a device"),
        ],
        table(heads, members.map(row), "stacked members"),
      ),
      !isAdmin &&
        h("p", { class: "muted" }, `This host is a ${status.role}. Only an admin can pair and expel.`),
      expelled.length > 0 &&
        h("p", { class: "muted" }, `Expelled: ${some(expelled.map((it) => it.name ?? it.id))}.`),
    ];
  });

const state = ({ reachable, away }) =>
  reachable ? badge("in reach", "good") : badge(`away ${duration(away)}`, "warn");

function addresses([first, ...others]) {
  if (!first) return h("span", { class: "muted" }, "none known");
  if (!others.length) return h("code", null, first);
  const lines = others.map((it) => h("small", null, h("code", null, it)));
  return h("details", null, h("summary", null, h("code", null, first)), lines);
}
