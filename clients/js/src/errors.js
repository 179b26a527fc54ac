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
