// An audio worklet that posts the microphone's samples, 20 ms at a time.

const BLOCK_SAMPLES = 960;

registerProcessor(
  "tap",
  class extends AudioWorkletProcessor {
    block = new Float32Array(BLOCK_SAMPLES);
    filled = 0;

    process([[samples = []]]) {
      for (const sample of samples) {
        this.block[this.filled++] = sample;
        if (this.filled < BLOCK_SAMPLES) continue;
        this.port.postMessage(this.block);
        this.filled = 0;
      }
      return true;
    }
  },
);
