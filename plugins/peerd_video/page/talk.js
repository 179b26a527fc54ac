// Talking: the camera and microphone, encoded and sent while the member has the floor.

const KEY_FRAME_SECONDS = 1;
const VIDEO_BITS_PER_SECOND = 2_000_000;
const AUDIO_BITS_PER_SECOND = 48_000;
// Unsent media, and frames in the encoder, at which the camera's frames are skipped.
const FEED_SECONDS = 1;
const ENCODER_FRAMES = 2;
// One event, unless its first packet is larger.
const EVENT_BYTES = 128 * 1024;
// Sound that is this far from where its samples put it follows a gap, and is timed anew.
const AUDIO_DRIFT_SECONDS = 0.25;

const SAMPLES_PER_SECOND = 48_000;
const CAMERA = { width: { ideal: 1280 }, height: { ideal: 720 }, frameRate: { ideal: 30 } };
const TROUBLES = {
  NotFoundError: "No camera was found. Plug one in, and press Talk again.",
  NotAllowedError: "This page may not use the camera. Allow that in the browser, and press Talk again.",
  NotReadableError: "The camera cannot be read. Close any program that uses it, and press Talk again.",
};

const microseconds = () => Math.round(performance.now() * 1000);
const videoConfig = (width, height) => ({
  codec: "avc1.420028",
  avc: { format: "annexb" },
  latencyMode: "realtime",
  bitrate: VIDEO_BITS_PER_SECOND,
  framerate: 30,
  width,
  height,
});

// Viewers tell a repeat by its number, so numbers go on from one turn to the next.
const made = { video: 0, audio: 0 };

/** The camera, and the microphone if there is one. Throws a sentence for the person. */
export async function openDevices() {
  if (!(await window.VideoEncoder?.isConfigSupported(videoConfig(1280, 720)))?.supported) {
    throw new Error("This browser cannot encode H.264, so it can only listen.");
  }
  const open = (audio) => navigator.mediaDevices.getUserMedia({ video: CAMERA, audio });
  try {
    return await open("AudioEncoder" in window).catch(() => open(false));
  } catch (error) {
    throw new Error(TROUBLES[error.name] ?? `The camera cannot be opened: ${error.message}`);
  }
}

/** The first way goes on in a hidden tab, but not every browser has it. */
async function* framesOf(track) {
  if ("MediaStreamTrackProcessor" in window) {
    const reader = new MediaStreamTrackProcessor({ track }).readable.getReader();
    for (let next; !(next = await reader.read()).done;) yield next.value;
    return;
  }
  const video = Object.assign(document.createElement("video"), { muted: true, playsInline: true });
  video.srcObject = new MediaStream([track]);
  await video.play();
  while (track.readyState === "live") {
    await new Promise((resolve) => video.requestVideoFrameCallback(resolve));
    yield new VideoFrame(video);
  }
}

export class Talk {
  stopped = false;
  #member;
  #devices;
  #on;
  #video;
  #audio;
  #context;
  #size = "";
  #key = { time: -Infinity, joins: -1 };
  #audioTime = 0;
  #feed = [];
  #sending = null;

  /** `on` has `picture(frame)`, `sound(samples)` and `failure(error)`. */
  constructor(member, devices, on) {
    [this.#member, this.#devices, this.#on] = [member, devices, on];
    const [camera] = devices.getVideoTracks();
    camera.addEventListener("ended", () => this.#fail(new Error("The camera was disconnected.")));
    this.#film(camera).catch(this.#fail);
    if (this.hasSound) this.#record().catch(this.#fail);
    member.wantsFloor = true;
  }

  get hasSound() {
    return this.#devices.getAudioTracks().length > 0;
  }

  async stop() {
    this.stopped = true;
    for (const track of this.#devices.getTracks()) track.stop();
    for (const part of [this.#video, this.#audio, this.#context]) if (part?.state !== "closed") part?.close();
    await this.#sending;
    await this.#member.say([["end", 0, 0, new Uint8Array(), false, false]]);
    this.#member.wantsFloor = false;
  }

  #fail = (error) => this.stopped || this.#on.failure(error);

  get #hasRoom() {
    const seconds = this.#feed.length && (this.#feed.at(-1)[2] - this.#feed[0][2]) / 1e6;
    return !this.stopped && this.#member.hasFloor && seconds < FEED_SECONDS;
  }

  async #film(camera) {
    this.#video = new VideoEncoder({
      output: (chunk) => this.#put("video", chunk.timestamp, chunk),
      error: this.#fail,
    });
    for await (const frame of framesOf(camera)) {
      if (!this.#member.hasFloor) this.#key.joins = -1;
      if (this.#hasRoom) this.#on.picture(frame);
      if (this.#hasRoom && this.#video.encodeQueueSize < ENCODER_FRAMES) this.#encode(frame);
      frame.close();
    }
  }

  #encode(frame) {
    const [width, height] = [frame.displayWidth & ~1, frame.displayHeight & ~1];
    const [time, { joins }] = [microseconds(), this.#member];
    const resized = this.#size !== `${width}x${height}`;
    if (resized) this.#video.configure(videoConfig(width, height));
    this.#size = `${width}x${height}`;
    const keyFrame = resized || joins !== this.#key.joins || time - this.#key.time >= KEY_FRAME_SECONDS * 1e6;
    if (keyFrame) this.#key = { time, joins };
    const timed = new VideoFrame(frame, { timestamp: time });
    this.#video.encode(timed, { keyFrame });
    timed.close();
  }

  async #record() {
    const context = (this.#context = new AudioContext({ sampleRate: SAMPLES_PER_SECOND }));
    await context.audioWorklet.addModule("tap.js");
    if (this.stopped) return;
    const form = { sampleRate: SAMPLES_PER_SECOND, numberOfChannels: 1 };
    this.#audio = new AudioEncoder({ output: (chunk) => this.#putAudio(chunk), error: this.#fail });
    this.#audio.configure({ ...form, codec: "opus", bitrate: AUDIO_BITS_PER_SECOND });
    const mono = { numberOfOutputs: 0, channelCount: 1, channelCountMode: "explicit" };
    const tap = new AudioWorkletNode(context, "tap", mono);
    tap.port.onmessage = ({ data }) => {
      if (!this.#hasRoom) return;
      const timestamp = microseconds();
      const block = new AudioData({ ...form, format: "f32", numberOfFrames: data.length, timestamp, data });
      this.#audio.encode(block);
      block.close();
      this.#on.sound(data);
    };
    context.createMediaStreamSource(this.#devices).connect(tap);
  }

  #putAudio(chunk) {
    if (microseconds() - this.#audioTime > AUDIO_DRIFT_SECONDS * 1e6) this.#audioTime = microseconds();
    this.#put("audio", this.#audioTime, chunk);
    this.#audioTime += chunk.duration;
  }

  #put(kind, time, chunk) {
    const data = new Uint8Array(chunk.byteLength);
    chunk.copyTo(data);
    this.#feed.push([kind, made[kind]++, time, data, chunk.type === "key", this.hasSound]);
    this.#sending ??= this.#send();
  }

  async #send() {
    while (this.#feed.length) {
      let bytes = 0;
      const over = this.#feed.findIndex(([, , , data], at) => (bytes += data.length) > EVENT_BYTES && at > 0);
      await this.#member.say(this.#feed.splice(0, over < 0 ? Infinity : over));
    }
    this.#sending = null;
  }
}
