import { Client } from "./client.js";
import { Connection } from "./connection.js";
import { PeerdError } from "./errors.js";
import { openWebSocket } from "./websocket.js";

export { PeerdError };
export { any, literal } from "./values.js";

export async function connect({ socket, url, token } = {}) {
  if (url !== undefined && socket !== undefined) {
    throw new PeerdError("bad_request", "give connect a socket or a url, not both");
  }
  const connection = new Connection();
  if (url === undefined && globalThis.process?.versions?.node) {
    const { openSocket } = await import("./socket.js");
    connection.attach(await openSocket(socket, connection));
  } else {
    connection.attach(await openWebSocket(url ?? globalThis.location.origin, token, connection));
  }
  return new Client(connection);
}
