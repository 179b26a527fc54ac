// Files, in parts of a mebibyte, so that none is whole in memory.

import { PeerdError } from "./errors.js";

const CHUNK_BYTES = 1024 * 1024;

async function* partsOf(source) {
  if (typeof source === "string") throw new TypeError("putFile takes bytes, a Blob or a stream, not text");
  if (source instanceof ArrayBuffer) {
    yield new Uint8Array(source);
  } else if (ArrayBuffer.isView(source)) {
    yield new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  } else if (typeof source.arrayBuffer === "function" && typeof source.slice === "function") {
    for (let at = 0; at < source.size; at += CHUNK_BYTES) {
      yield new Uint8Array(await source.slice(at, at + CHUNK_BYTES).arrayBuffer());
    }
  } else if (typeof source.getReader === "function") {
    // Not every browser can iterate over a stream.
    const reader = source.getReader();
    try {
      for (let next; !(next = await reader.read()).done; ) yield* partsOf(next.value);
    } finally {
      await reader.cancel().catch(() => {});
    }
  } else {
    for await (const part of source) yield* partsOf(part);
  }
}

export async function putFile(connection, source, { name, signal, onProgress } = {}) {
  const size = source.byteLength ?? source.size;
  const chunk = new Uint8Array(Math.min(size || CHUNK_BYTES, CHUNK_BYTES));
  let upload;
  let offset = 0;
  let filled = 0;
  for await (let part of partsOf(source)) {
    while (part.length) {
      if (filled === chunk.length) {
        const fields = { data: chunk, upload, offset, size, signal };
        ({ upload, size: offset } = await connection.call("file.write", fields));
        filled = 0;
        onProgress?.(offset, size);
      }
      const taken = part.subarray(0, chunk.length - filled);
      chunk.set(taken, filled);
      filled += taken.length;
      part = part.subarray(taken.length);
    }
  }
  const last = { data: chunk.subarray(0, filled), upload, size, signal };
  const { file } = await connection.call("file.put", { ...last, name: name ?? (source.name || "file") });
  onProgress?.(file.size, file.size);
  return file;
}

export async function openFile(connection, reference, { start = 0, end, onProgress, ...options } = {}) {
  if (typeof reference?.["peerd.file"] !== "string") {
    throw new PeerdError("bad_request", "openFile takes a file reference, as putFile gives it");
  }
  const file = { "peerd.file": reference["peerd.file"], size: reference.size };
  const report = ({ received, size }) => onProgress?.(received, size);
  await connection.call("file.get", { ...options, file, progress: onProgress ? true : undefined }, report);
  const stop = Math.min(end ?? Infinity, Number(file.size));
  let offset = start;
  return new ReadableStream({
    async pull(controller) {
      if (offset >= stop) return controller.close();
      const length = Math.min(stop - offset, CHUNK_BYTES);
      const { data } = await connection.call("file.read", { file, offset, length, signal: options.signal });
      offset += data.length;
      controller.enqueue(data);
    },
  });
}
