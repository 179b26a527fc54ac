export class PeerdError extends Error {
  constructor(code, message, details = {}) {
    super(message);
    this.name = "PeerdError";
    this.code = code;
    this.details = details;
  }

  get inDoubt() {
    return this.details.in_doubt === true;
  }
}

/** There is no daemon now, but there may be one later. */
export class Absent extends PeerdError {
  constructor(message) {
    super("no_daemon", message);
  }
}
