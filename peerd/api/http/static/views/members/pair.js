import { openDialog } from "../../lib/dialog.js";
import { h, update } from "../../lib/dom.js";
import { duration } from "../../lib/format.js";

const ROLES = {
  member: "Can do everything but pair and expel.",
  guest: "Can only read other hosts, and use its own space.",
  admin: "Can do everything, also expel this host.",
};

const choice = ([role, meaning]) =>
  h(
    "label",
    { class: "choice" },
    h("input", { type: "radio", name: "role", value: role, checked: role === "member" }),
    h("span", null, h("b", null, role), h("small", null, meaning)),
  );

/** Closing the dialog ends the request, and that makes the code void. */
export function pair() {
  const roles = h("fieldset", { "aria-label": "Role" }, Object.entries(ROLES).map(choice));
  const offer = h("div", { class: "stack offer", tabindex: -1, hidden: true });
  let timer;

  function showCode(isShown) {
    const submit = dialog.querySelector("button.primary");
    [roles.hidden, submit.hidden, offer.hidden] = [isShown, isShown, !isShown];
    (isShown ? offer : submit).focus();
  }

  async function act(client, controls, signal) {
    const stream = client.stream("pair", { role: controls.role.value, signal });
    try {
      for await (const { event, code, role, seconds } of stream) {
        if (event !== "code") continue;
        const end = Date.now() + 1000 * seconds;
        const draw = () =>
          update(
            offer,
            h("p", { class: "code" }, code),
            h("p", null, "On the new device, run ", h("code", null, `peerctl join ${code}`)),
            h(
              "p",
              { class: "muted" },
              `It admits one ${role}, and lasts ${duration((end - Date.now()) / 1000)} more. Keep this open until the device has joined.`,
            ),
          );
        draw();
        timer = setInterval(draw, 1000);
        showCode(true);
      }
    } catch (error) {
      showCode(false);
      throw error;
    } finally {
      clearInterval(timer);
    }
    return `${stream.result.name} has joined.`;
  }

  const dialog = openDialog("Pair a device", [roles, offer], { verb: "Show a code", act });
}
