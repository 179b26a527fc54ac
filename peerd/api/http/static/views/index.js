// The dashboard's views, in the order of the navigation. One that is needed `seldom` is under "More".
// A guest has no tab for one with `noGuests`.
//
// A view's module exports `create()`, which returns `{element, run(client, signal)}`. `run` is called for
// each connection to the daemon, and its signal aborts when that ends or the user moves on.

export const VIEWS = [
  { name: "mesh", title: "Mesh", load: () => import("./mesh.js") },
  { name: "members", title: "Members", load: () => import("./members/view.js") },
  { name: "shared", title: "Shared", load: () => import("./shared/view.js") },
  { name: "tuples", title: "Tuples", load: () => import("./tuples.js") },
  { name: "jobs", title: "Jobs", load: () => import("./jobs/view.js") },
  { name: "outbox", title: "Transfers", load: () => import("./transfers.js") },
  { name: "rendezvous", title: "Rendezvous", load: () => import("./rendezvous.js"), noGuests: true },
  { name: "channels", title: "Channels", load: () => import("./channels.js"), noGuests: true },
  { name: "leases", title: "Leases", load: () => import("./leases.js"), seldom: true },
];

export const currentView = () => VIEWS.find((view) => `#${view.name}` === location.hash) ?? VIEWS[0];
