// The transport for Node: the daemon's Unix socket, with a length in front of each message.

import { existsSync, lstatSync } from "node:fs";
import { createConnection } from "node:net";

import { Absent, PeerdError } from "./errors.js";

const SYSTEM_SOCKET = "/run/peerd/peerd.sock";
const ABSENT = ["ENOENT", "ECONNREFUSED", "ENOTDIR"];

/** The same search as peerctl's. */
function candidates(named) {
  if (named) return [named];
  const user = process.getuid();
  const runtime = process.env.XDG_RUNTIME_DIR || (existsSync(`/run/user/${user}`) && `/run/user/${user}`);
  if (runtime) return [`${runtime}/peerd/peerd.sock`, SYSTEM_SOCKET];
  // Anyone can make a directory in /tmp, and would then receive this user's tuples.
  const directory = lstatSync(`/tmp/peerd-${user}`, { throwIfNoEntry: false });
  const trusted = directory?.isDirectory() && directory.uid === user;
  return trusted ? [`/tmp/peerd-${user}/peerd.sock`, SYSTEM_SOCKET] : [SYSTEM_SOCKET];
}

async function dial(paths) {
  for (const path of paths) {
    try {
      return await new Promise((resolve, reject) => {
        const socket = createConnection({ path }, () => resolve([socket, path])).on("error", reject);
      });
    } catch (error) {
      // A daemon that is there but refuses must not be replaced by another, with other tuples.
      if (ABSENT.includes(error.code)) continue;
      if (error.code === "EAGAIN") throw new Absent(`the daemon at ${path} accepts no more connections`);
      const advice = error.code === "EACCES" ? "run as its owner, or join its Unix group" : "check the path";
      throw new PeerdError("no_daemon", `cannot connect to the socket ${path}: ${error.code}; ${advice}`);
    }
  }
  const advice = "start one with `peerd`, or name its socket with PEERD_SOCKET";
  throw new Absent(`no daemon is running at ${paths.join(" or ")}; ${advice}`);
}

/** Parts are joined only once a whole message is there, so a large one is copied once. */
function cutter(onMessage) {
  let [parts, size, needed] = [[], 0, 4];
  return (part) => {
    parts.push(part);
    size += part.length;
    if (size < needed) return;
    let rest = parts.length === 1 ? part : Buffer.concat(parts);
    while (rest.length >= (needed = rest.length < 4 ? 4 : 4 + rest.readUInt32BE(0))) {
      onMessage(rest.subarray(4, needed));
      rest = rest.subarray(needed);
    }
    [parts, size] = [rest.length ? [rest] : [], rest.length];
  };
}

/** Connects again and again. Once a daemon has answered, no other, with other tuples, takes its place. */
export function socketOpener(named) {
  named ||= process.env.PEERD_SOCKET;
  let chosen;
  return async (listener) => {
    const paths = candidates(named).filter((path) => path === (chosen ?? path));
    const [socket, path] = await dial(paths);
    chosen = path;
    return attach(socket, listener);
  };
}

function attach(socket, listener) {
  socket.on(
    "data",
    cutter((message) => listener.received(message)),
  );
  socket.on("close", () => listener.lost());
  return {
    send(message) {
      // Requests made in one turn leave in one write, and share one commit.
      if (!socket.writableCorked) {
        socket.cork();
        process.nextTick(() => socket.uncork());
      }
      const length = Buffer.allocUnsafe(4);
      length.writeUInt32BE(message.length);
      socket.write(length);
      socket.write(message);
    },
    close: () => socket.destroy(),
  };
}
