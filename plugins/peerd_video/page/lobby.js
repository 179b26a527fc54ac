// The live rooms, and a way into any room.

import { any, h, onConnect } from "/kit.js";
import { ROOM_CHARS, TAG } from "./member.js";

const REFRESH_SECONDS = 1;

async function liveRooms(client, signal) {
  const rooms = new Map();
  const pattern = [TAG, any("str"), any("str"), any("bool")];
  for await (const { tuple, host } of client.find("/", pattern, { signal })) {
    const [, name, member, speaking] = tuple;
    if (!rooms.has(name)) rooms.set(name, { name, members: new Set(), speaker: null });
    rooms.get(name).members.add(member);
    if (speaking) rooms.get(name).speaker = host;
  }
  return [...rooms.values()].sort((one, other) => one.name.localeCompare(other.name));
}

const item = ({ name, members, speaker }) =>
  h(
    "li",
    null,
    h("a", { href: `?room=${encodeURIComponent(name)}` }, name),
    h("span", { class: "muted" }, `${members.size} ${members.size === 1 ? "member" : "members"}`),
    h("span", { class: speaker ? "badge good" : "badge" }, speaker ? `${speaker} is talking` : "quiet"),
  );

export function showLobby(main) {
  const input = h("input", { name: "room", required: true, maxlength: ROOM_CHARS, "aria-label": "Room" });
  input.placeholder = "Name a room";
  const form = h("form", { class: "card row" }, input, h("button", { class: "primary" }, "Join"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    location.search = `?room=${encodeURIComponent(input.value)}`;
  });
  let list = h("ul");
  main.append(form, h("section", { class: "card" }, h("header", null, h("h2", null, "Live rooms")), list));

  onConnect(async (client, signal) => {
    for (;;) {
      const rooms = await liveRooms(client, signal);
      const hint = h("code", null, "peerctl video send hall --source test");
      const fresh = rooms.length
        ? h("ul", null, rooms.map(item))
        : h("p", { class: "empty" }, "No room is live.", hint);
      // Replacing a link would take the keyboard's focus from it.
      if (!fresh.isEqualNode(list)) list.replaceWith((list = fresh));
      await new Promise((resolve) => setTimeout(resolve, REFRESH_SECONDS * 1000));
    }
  });
}
