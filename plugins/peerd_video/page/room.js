// A room: the picture, Talk and Listen, and the members.

import { h, onConnect } from "/kit.js";
import { Listener } from "./listen.js";
import { idOf, Member, ROOM_CHARS } from "./member.js";
import { openDevices, Talk } from "./talk.js";

// How long a note about one packet stays.
const TROUBLE_SECONDS = 8;

const canvas = h("canvas", { role: "img", "aria-label": "The speaker’s picture", hidden: true });
const painter = canvas.getContext("2d", { alpha: false });
const blank = h("p");
const talkButton = h("button", { onclick: startTalking }, "Talk");
const listenButton = h("button", { onclick: stopTalking }, "Listen");
const soundButton = h("button", { onclick: () => listener.context.resume(), hidden: true }, "Turn sound on");
const status = h("span", { role: "status" });
const meter = h("meter", { "aria-label": "Sound level", title: "Sound level", value: 0 });
const notice = h("p", { role: "alert", hidden: true });
const count = h("span");
const list = h("ul", { "aria-label": "Members" });

let member = null;
let listener = null;
let talk = null;
let wantsToTalk = false;
let host = "";
let pictureOf = null; // the speaker whose picture is on the canvas
let noticeTimer;
// Opening and closing the camera take a while, and must not overlap.
let switching = Promise.resolve();

function tell(tone, sentence, seconds) {
  Object.assign(notice, { className: `notice ${tone}`, textContent: sentence, hidden: !sentence });
  clearTimeout(noticeTimer);
  if (seconds) noticeTimer = setTimeout(() => (notice.hidden = true), seconds * 1000);
}

function picture(frame) {
  const [width, height] = [frame.displayWidth, frame.displayHeight];
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  painter.drawImage(frame, 0, 0);
  if (pictureOf === member?.speaker) return;
  pictureOf = member?.speaker;
  draw();
}

function sound(samples) {
  const peak = samples.reduce((most, sample) => Math.max(most, Math.abs(sample)), 0);
  meter.value = Math.max(Math.sqrt(peak), meter.value * 0.9);
}

function startTalking() {
  if (wantsToTalk) return;
  wantsToTalk = true;
  tell("", "");
  draw();
  const failure = (error) => {
    tell("bad", error.message);
    stopTalking();
  };
  async function start() {
    talk = new Talk(member, await openDevices(), { picture, sound, failure });
    if (!talk.hasSound) tell("warn", "No microphone could be opened, so the others only see you.");
  }
  switching = switching.then(start).catch(failure);
}

function stopTalking() {
  wantsToTalk = false;
  draw();
  switching = switching.then(async () => {
    await talk?.stop();
    talk = null;
  });
}

function describe(speaker) {
  if (!member) return "Not in the room";
  if (member.hasFloor) return "You are talking";
  const others = speaker && speaker.id !== member.id;
  if (wantsToTalk) return others ? `${speaker.host} is talking; you are waiting` : "Asking for the floor";
  return others ? `${speaker.host} is talking` : "Nobody is talking";
}

function item({ id, host }) {
  const kind = id === member.id ? "you" : id.split("-")[0];
  const badge = h("span", { class: "badge good" }, "talking");
  return h(
    "li",
    null,
    host,
    " ",
    h("span", { class: "muted" }, kind),
    id === member.speaker ? badge : h("span"),
  );
}

function draw() {
  const members = member?.members.map(({ agent, host }) => ({ id: idOf(agent), host })) ?? [];
  if (member && !members.length) members.push({ id: member.id, host });
  members.sort((one, other) => one.host.localeCompare(other.host) || one.id.localeCompare(other.id));
  const items = members.map(item);
  if (!h("ul", { "aria-label": "Members" }, items).isEqualNode(list)) list.replaceChildren(...items);
  count.textContent = members.length;

  const speaker = members.find(({ id }) => id === member.speaker);
  // A screen reader would read the same words out again.
  if (status.textContent !== describe(speaker)) status.textContent = describe(speaker);
  canvas.hidden = !member?.speaker || pictureOf !== member.speaker;
  blank.textContent = !canvas.hidden ? "" : speaker ? "Waiting for the picture" : "Press Talk to start";
  if (!speaker) meter.value = 0;
  for (const [button, pressed] of [
    [talkButton, wantsToTalk],
    [listenButton, !wantsToTalk],
  ]) {
    Object.assign(button, { className: pressed ? "primary" : "", ariaPressed: pressed, disabled: !member });
  }
  soundButton.hidden = !speaker || member.hasFloor || listener.context.state === "running";
}

function obstacle(room) {
  if ([...room].length > ROOM_CHARS) return `A room’s name has at most ${ROOM_CHARS} characters.`;
  if (!isSecureContext)
    return "Browsers play this video only on localhost or HTTPS. Open the page through an SSH tunnel.";
  return "VideoDecoder" in window ? null : "This browser has no WebCodecs, which the video needs.";
}

function exit() {
  member?.leave();
  member = null;
  stopTalking();
}

export function showRoom(main, room) {
  main.append(h("div", { class: "row" }, h("h1", null, room), h("a", { href: "./" }, "Leave")), notice);
  if (obstacle(room)) return tell("bad", obstacle(room));
  const controls = h("div", { class: "row controls" }, talkButton, listenButton, status, soundButton, meter);
  const stage = h("div", { class: "stack" }, h("div", { class: "stage" }, blank, canvas), controls);
  const people = h("section", { class: "card" }, h("header", null, h("h2", null, "Members"), count), list);
  main.append(h("div", { class: "conference" }, stage, people));
  listener = new Listener({ picture, sound, trouble: (sentence) => tell("warn", sentence, TROUBLE_SECONDS) });
  addEventListener("click", () => listener.context.resume());
  draw();

  onConnect(async (client, signal) => {
    host = (await client.status()).name;
    signal.addEventListener("abort", exit);
    member = new Member(client, room, {
      packets: (speaker, packets) => listener.hear(speaker, packets),
      change: draw,
      failure(error) {
        // The page's header tells of a lost daemon.
        if (error.code !== "no_daemon")
          tell("bad", `You are out of the room: ${error.message}. Reload to try again.`);
        exit();
      },
    });
  });
}
