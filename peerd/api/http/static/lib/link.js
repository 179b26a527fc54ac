// The page's connection to its daemon: the token, and connecting again when it is lost.

import { connect, PeerdError } from "../client/index.js";

const RETRY_SECONDS = 0.5;
// Not a cookie: those go to every port of a host, and so to other programs.
const KEY = "peerd.token";

export const link = Object.assign(new EventTarget(), { state: "connecting", client: null });
let token = null;
let lost = null;

function enter(state, client = null) {
  if (state === link.state) return;
  Object.assign(link, { state, client });
  link.dispatchEvent(new Event("change"));
}

/** Storage throws where the user has turned it off. The token then lasts as long as the page. */
function stored(action) {
  try {
    return action(localStorage);
  } catch {
    return null;
  }
}

export function useToken(given) {
  token = given;
  stored((storage) => storage.setItem(KEY, given));
  link.dispatchEvent(new Event("token"));
}

const post = (path, secret, body) =>
  fetch(path, {
    method: "POST",
    body,
    headers: { Authorization: `Bearer ${encodeURIComponent(secret ?? "")}` },
  });

/** One request whose fields are JSON text. Returns the lines of the answer, as text too. */
export async function postJson(op, fields) {
  let response, lines;
  try {
    response = await post(`/v1/${op}`, token, fields);
    lines = (await response.text()).split("\n").filter(Boolean);
  } catch {
    throw new PeerdError("no_daemon", "The connection to the daemon was lost", { in_doubt: true });
  }
  if (response.ok) return lines;
  const { error, message, ...details } = JSON.parse(lines[0]);
  throw new PeerdError(error, message, details);
}

async function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  if (!given.has("token") && !given.has("ticket")) return;
  history.replaceState(null, "", location.pathname + location.search);
  if (given.has("token")) return useToken(given.get("token"));
  const response = await post("/ticket", given.get("ticket")).catch(() => null);
  if (response?.ok) useToken((await response.json()).token);
}

async function attempt() {
  token = stored((storage) => storage.getItem(KEY)) ?? token;
  const tried = token;
  let client;
  try {
    client = await connect({ token });
  } catch {
    // A WebSocket does not say why it was refused.
    const response = await post("/v1/status", tried).catch(() => null);
    if (response?.status !== 401) return enter("away");
    if (token !== tried) return;
    enter("denied");
    return new Promise((resolve) => link.addEventListener("token", resolve, { once: true }));
  }
  lost = new AbortController();
  enter("live", client);
  await client.closed;
  lost.abort();
  enter("away");
}

async function stayConnected() {
  addEventListener("hashchange", readAddress);
  await readAddress();
  for (;;) {
    await attempt();
    if (link.state === "denied") enter("connecting");
    else await new Promise((resolve) => setTimeout(resolve, RETRY_SECONDS * 1000));
  }
}

/** Calls `start(client, signal)` now and for each later connection. The signal aborts when that one ends. */
export function onConnect(start) {
  async function run() {
    if (!link.client) return;
    const { signal } = lost;
    try {
      await start(link.client, signal);
    } catch (error) {
      if (error?.code !== "no_daemon" && error !== signal.reason) throw error;
    }
  }
  link.addEventListener("change", run);
  run();
}

/** The client, as soon as there is a connection. */
export async function connected() {
  while (!link.client)
    await new Promise((resolve) => link.addEventListener("change", resolve, { once: true }));
  return link.client;
}

stayConnected();
