import { confirm, openDialog } from "../../lib/dialog.js";
import { h, notice } from "../../lib/dom.js";
import { some } from "../../lib/view.js";

export function expel(member, members) {
  const { name, id, role } = member;
  const paired = members.slice(1).filter((it) => it.paired_by === id);
  const body = [
    h(
      "p",
      null,
      `The ${role} with the id `,
      h("code", null, id),
      " is shut out for good. Hosts that are away hear of it when they return.",
    ),
    role === "admin" &&
      h(
        "p",
        null,
        "It has the mesh’s token, so that is replaced. The other admins get the new one by themselves.",
      ),
    paired.length > 0 &&
      h(
        "label",
        { class: "choice" },
        h("input", { type: "checkbox", name: "also" }),
        `Also expel those that it paired: ${some(paired.map((it) => it.name))}`,
      ),
  ];
  confirm(`Expel ${name}?`, body, "Expel", async (client, { also }) => {
    const request = { host: id, also: also?.checked ? paired.map((it) => it.id) : undefined };
    try {
      return outcome(await client.call("expel", request));
    } catch (error) {
      if (!error.details?.too_old) throw error;
      const force = async (client) => outcome(await client.call("expel", { ...request, force: true }));
      const warning = notice(
        "warn",
        `Until peerd is upgraded on ${some(error.details.too_old)}, ${name} is still trusted there. `,
        role === "admin" && "The new token also cuts such hosts off from the others.",
      );
      confirm("Some hosts are too old to follow", warning, "Expel anyway", force);
    }
  });
}

function outcome({ expelled, token_replaced: isReplaced, admins }) {
  const done = `Expelled ${some(expelled.map((it) => it.name ?? it.id))}`;
  if (!isReplaced) return `${done}.`;
  // Whoever had the token could have added admins, so this list must stay until it has been read.
  const advice = "If one of them is not yours, run peerctl expel with --stay, and name those that are.";
  openDialog(done, h("p", null, `The new token goes to ${admins.join(", ")}. `, advice));
}
