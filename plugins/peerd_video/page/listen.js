// Listening: packets are checked, decoded and played as they come.

// Packets in a decoder at which later ones are dropped, for video up to the next key frame.
const DECODER_PACKETS = 90;
// Sound is played this much after it comes, to ride out jitter, and dropped if it would be later than the most.
const SOUND_DELAY_SECONDS = 0.08;
const SOUND_DELAY_MOST_SECONDS = 0.5;

const SAMPLES_PER_SECOND = 48_000;
const SEQUENCE_SET = 7;

const isCount = (number) => Number.isSafeInteger(number) && number >= 0;

function readPacket(wire) {
  const [kind, number, timestamp, data, key] = Array.isArray(wire) ? wire : [];
  if (typeof kind !== "string" || !isCount(number) || !isCount(timestamp) || !(data instanceof Uint8Array)) {
    throw new Error("its fields are not those of a packet");
  }
  return { kind, number, timestamp, data, type: key === true ? "key" : "delta" };
}

/** The profile and level that a key frame's header names. */
function codecOf(data) {
  const isHeader = (byte, at) =>
    (byte & 31) === SEQUENCE_SET && data[at - 1] === 1 && !data[at - 2] && !data[at - 3];
  const at = data.findIndex(isHeader);
  if (at < 0) throw new Error("it is not H.264");
  return `avc1.${Array.from(data.subarray(at + 1, at + 4), (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

export class Listener {
  /** Browsers keep it suspended until the person has pressed something. */
  context = new AudioContext({ sampleRate: SAMPLES_PER_SECOND });
  #on;
  #speaker = null;
  #next = {};
  #needsKey = true;
  #video = null;
  #audio = null;
  #codec = null;
  #soundAt = 0;

  /** `on` has `picture(frame)`, `sound(samples)` and `trouble(sentence)`. */
  constructor(on) {
    this.#on = on;
  }

  hear(speaker, packets) {
    if (speaker !== this.#speaker) [this.#speaker, this.#next, this.#needsKey] = [speaker, {}, true];
    for (const wire of packets) {
      try {
        this.#accept(readPacket(wire));
      } catch (error) {
        this.#fail(error);
      }
    }
  }

  #fail = (error) => {
    this.#needsKey = true;
    this.#on.trouble(
      error.name === "NotSupportedError"
        ? `This browser cannot decode the stream (${this.#codec}).`
        : `Skipped a corrupt packet: ${error.message}`,
    );
  };

  #accept(packet) {
    const { kind, number } = packet;
    const missed = number - (this.#next[kind] ?? number);
    if ((kind !== "video" && kind !== "audio") || missed < 0) return;
    this.#next[kind] = number + 1;
    if (kind === "video") this.#decodeVideo(packet, missed);
    else if (this.context.state === "running" && "AudioDecoder" in window) this.#decodeAudio(packet);
  }

  #decodeVideo(packet, missed) {
    const isBehind = this.#video?.decodeQueueSize > DECODER_PACKETS;
    this.#needsKey ||= missed > 0 || isBehind || this.#video?.state !== "configured";
    if (packet.type === "key") {
      const codec = codecOf(packet.data);
      if (this.#needsKey || codec !== this.#codec) this.#restartVideo(codec);
    }
    if (!this.#needsKey) this.#video.decode(new EncodedVideoChunk(packet));
  }

  #restartVideo(codec) {
    if (this.#video?.state === "configured") this.#video.close();
    const output = (frame) => {
      this.#on.picture(frame);
      frame.close();
    };
    [this.#codec, this.#video] = [codec, new VideoDecoder({ output, error: this.#fail })];
    this.#video.configure({ codec, optimizeForLatency: true });
    this.#needsKey = false;
  }

  #decodeAudio(packet) {
    if (this.#audio?.state !== "configured") {
      this.#audio = new AudioDecoder({ output: (block) => this.#play(block), error: this.#fail });
      this.#audio.configure({ codec: "opus", sampleRate: SAMPLES_PER_SECOND, numberOfChannels: 1 });
    }
    if (this.#audio.decodeQueueSize <= DECODER_PACKETS) this.#audio.decode(new EncodedAudioChunk(packet));
  }

  #play(block) {
    const { context } = this;
    const buffer = context.createBuffer(1, block.numberOfFrames, block.sampleRate);
    block.copyTo(buffer.getChannelData(0), { planeIndex: 0, format: "f32-planar" });
    block.close();
    if (this.#soundAt < context.currentTime) this.#soundAt = context.currentTime + SOUND_DELAY_SECONDS;
    if (this.#soundAt > context.currentTime + SOUND_DELAY_MOST_SECONDS) return;
    this.#on.sound(buffer.getChannelData(0));
    const source = new AudioBufferSourceNode(context, { buffer });
    source.connect(context.destination);
    source.start(this.#soundAt);
    this.#soundAt += buffer.duration;
  }
}
