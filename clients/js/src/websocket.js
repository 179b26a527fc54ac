// The transport for browsers, and for any runtime that has a global WebSocket.

import { Absent, PeerdError } from "./errors.js";

export function openWebSocket(url, token, listener) {
  if (!globalThis.WebSocket) {
    throw new PeerdError("no_daemon", "a url needs WebSocket: use Node 22, or --experimental-websocket");
  }
  const address = new URL(url, globalThis.location?.href);
  address.protocol = address.protocol.replace("http", "ws");
  address.pathname = address.pathname.replace(/\/(v1\/ws)?$/, "") + "/v1/ws";
  address.hash = "";
  token = token?.trim();
  if (token && !/^[\w-]+$/.test(token)) {
    throw new PeerdError("denied", "a token holds only letters, digits, - and _");
  }
  // A browser cannot set headers here, and a token in the URL would end up in logs.
  const socket = new WebSocket(address, token ? ["peerd", `token.${token}`] : ["peerd"]);
  socket.binaryType = "arraybuffer";
  // A browser opens one WebSocket to a host at a time, so one that hangs must not be left.
  listener.signal?.addEventListener("abort", () => socket.close());
  return new Promise((resolve, reject) => {
    const advice =
      "check that the daemon serves HTTP there, the token, and that this page's origin is allowed";
    socket.onerror = socket.onclose = () => {
      reject(new Absent(`cannot connect to ${address}; ${advice}`));
    };
    socket.onopen = () => {
      socket.onerror = null;
      socket.onclose = () => listener.lost();
      socket.onmessage = ({ data }) => listener.received(new Uint8Array(data));
      resolve(socket);
    };
  });
}
