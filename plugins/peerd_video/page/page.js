// The page: with ?room=NAME that room, and otherwise a list of the live ones.

import { showLobby } from "./lobby.js";
import { showRoom } from "./room.js";

const main = document.querySelector("main");
const room = new URLSearchParams(location.search).get("room");

if (room) showRoom(main, room);
else showLobby(main);
