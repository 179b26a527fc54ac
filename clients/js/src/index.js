import { Client } from "./client.js";
import { Connection } from "./connection.js";
import { PeerdError } from "./errors.js";
import { openWebSocket } from "./websocket.js";

export { PeerdError };
export { any, literal, rest } from "./values.js";

export async function connect({ socket, url, token, reconnect = false } = {}) {
  if (url !== undefined && socket !== undefined) {
    throw new PeerdError("bad_request", "give connect a socket or a url, not both");
  }
  const isLocal = url === undefined && globalThis.process?.versions?.node;
  const open = isLocal
    ? (await import("./socket.js")).socketOpener(socket)
    : (listener) => openWebSocket(url ?? globalThis.location.origin, token, listener);
  const connection = new Connection(reconnect);
  const { Reconnector } = reconnect ? await import("./reconnector.js") : {};
  connection.attach(await (reconnect ? Reconnector.start(open, isLocal, connection) : open(connection)));
  return new Client(connection);
}
