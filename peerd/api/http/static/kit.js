// What a page needs to be part of the dashboard. Importing this adds the header and connects.
// These exports are public; the modules under /lib/ and /views/ are not.

import { addHeader } from "./lib/header.js";

export { any, literal, PeerdError } from "./client/index.js";
export { h } from "./lib/dom.js";
export { connected, onConnect } from "./lib/link.js";

addHeader();
