// The dashboard's views, in the order of the navigation.
//
// A view's module exports `create()`, which returns `{element, run(client, signal)}`. `run` is called for
// each connection to the daemon, and its signal aborts when that ends or the user moves on.

export const VIEWS = [
  { name: "mesh", title: "Mesh", load: () => import("./mesh.js") },
  { name: "tuples", title: "Tuples", load: () => import("./tuples.js") },
  { name: "outbox", title: "Outbox", load: () => import("./outbox.js") },
  { name: "leases", title: "Leases", load: () => import("./leases.js") },
  { name: "rendezvous", title: "Rendezvous", load: () => import("./rendezvous.js") },
  { name: "channels", title: "Channels", load: () => import("./channels.js") },
];

export const currentView = () => VIEWS.find((view) => `#${view.name}` === location.hash) ?? VIEWS[0];
