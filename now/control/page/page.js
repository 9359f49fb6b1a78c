// Asks the server for its view once a second and shows it. The view is a node's or a testnet's.

import { byId, html, short, show, tint } from "./dom.js";
import { Overlay } from "./overlay.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 10_000;
const overlay = new Overlay(byId("overlay"));
const natural = new Intl.Collator("en", { numeric: true }).compare;
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
// In quotes where one tag could pass for two.
const word = (text) => (/^[!#-<>-~]+$/.test(text) ? text : JSON.stringify(text));
const tagsOf = ({ tags }) => Object.entries(tags ?? {}).map((pair) => pair.map(word).join("="));
const row = (cell, values) => html("tr", {}, values.map((value) => html(cell, {}, value)));

// Views

function showNode({ status, events, network }) {
  const nodeOf = (id) => ({ ...unlistedNode(id), look: id === status.id ? "self" : "member" });
  const own = status.cluster ? [clusterOf(status, nodeOf)] : [];
  const loose = status.cluster ? [] : [nodeOf(status.id)];
  overlay.draw({ clusters: withNeighbors(own), loose, hub: status.cluster });
  heading(`node ${short(status.id)}`, {
    state: [status.state, status.state !== "member"],
    members: [network?.members.length ?? "…", network?.complete === false],
    "cluster size": [status.members.length],
    tolerates: [status.tolerates, status.tolerates === 0],
    neighbours: [status.neighbors.length],
    delivered: [status.delivered],
    "faults seen": [status.faults, status.faults > 0],
  });
  const names = status.state === "member" && !status.decides_names;
  const state = status.state === "member" ? "not ready" : status.state;
  const cause = status.waiting_for
    ? `The node is ${state}: ${status.waiting_for}.`
    : names && "Names cannot be decided: the arbiter cluster is down or out of reach.";
  warn([cause, ...status.warnings.map((text) => `Warning: ${text}.`)].filter(Boolean).join(" "));
  legend({ self: "this node", member: "member of its cluster" });
  showEvents(events, nodeOf);
  const facts = {
    Id: html("code", {}, status.id),
    Address: html("code", {}, status.address),
    Tags: tagsOf(status).map((tag) => html("bdi", { class: "chip" }, tag)),
    Cluster: status.cluster && [clusterChip(status.cluster), ` epoch ${status.epoch}`],
    Roster: status.members.map(nodeOf).map(nodeChip),
    Neighbours: status.neighbors.map((id) => [clusterChip(id), " "]),
  };
  const rows = Object.entries(facts).map(([name, value]) =>
    html("tr", {}, html("th", { scope: "row" }, name), html("td", {}, value)),
  );
  const ownFacts = [html("h2", {}, "This node"), html("table", {}, html("tbody", {}, rows))];
  show(byId("details"), [...ownFacts, html("h2", {}, "Members"), ...memberList(network, nodeOf)]);
}

function memberList(network, nodeOf) {
  if (!network) return [html("p", {}, "Asking the clusters…")];
  const rows = network.members.map((peer) =>
    row("td", [
      nodeChip(nodeOf(peer.id)),
      html("bdi", {}, peer.address),
      tagsOf(peer).map((tag) => html("bdi", { class: "chip" }, tag)),
    ]),
  );
  const head = html("thead", {}, row("th", ["Id", "Address", "Tags"]));
  const table = html("table", { id: "members" }, head, html("tbody", {}, rows));
  const note = html("p", {}, "Some clusters are out of reach, so live members may be missing.");
  return network.complete ? [table] : [note, table];
}

function showTestnet({ nodes, events }) {
  const listed = nodes.map(listedNode);
  const known = new Map(listed.map((node) => [node.key, node]));
  const nodeOf = (id) => known.get(id) ?? unlistedNode(id);
  // Of each cluster, the view of the honest member with the latest epoch.
  const witnesses = nodes.filter((node) => node.cluster && !node.faulty);
  const views = new Map(witnesses.sort((a, b) => a.epoch - b.epoch).map((n) => [n.cluster, n]));
  const seen = [...views.values()].map((view) => clusterOf(view, nodeOf));
  const clusters = withNeighbors(seen);
  const seated = new Set(seen.flatMap((cluster) => cluster.members));
  const loose = listed.filter((node) => !seated.has(node));
  overlay.draw({ clusters, loose });

  const links = new Set(seen.flatMap((c) => c.neighbors.map((to) => [c.id, to].sort().join())));
  const tally = (test) => [nodes.filter(test).length, nodes.some(test)];
  heading("testnet", {
    nodes: [nodes.length],
    clusters: [clusters.length],
    links: [links.size],
    faulty: tally((node) => node.faulty),
    down: tally((node) => node.state === "down"),
  });
  const beyond = seen.filter((cluster) => cluster.health === "beyond").map(({ id }) => short(id));
  warn(beyond.length && `More members are faulty or down than is tolerated in ${beyond.join(", ")}.`);
  legend({ member: "member", faulty: "faulty", waiting: "joining or stalled", down: "down or left" });
  showEvents(events, nodeOf);

  const rows = clusters.map((cluster) =>
    row("td", [
      clusterChip(cluster.id),
      cluster.epoch,
      cluster.members.length
        ? html("span", { class: cluster.health }, `${cluster.unhealthy} of ${cluster.tolerates}`)
        : "no answer",
      cluster.neighbors.length,
      cluster.members.map(nodeChip),
    ]),
  );
  if (loose.length) rows.push(row("td", ["no seat", null, null, null, loose.map(nodeChip)]));
  const head = row("th", ["Cluster", "Epoch", "Tolerance used", "Links", "Members"]);
  show(byId("details"), [html("table", {}, html("thead", {}, head), html("tbody", {}, rows))]);
}

// Nodes and clusters, as the picture and the tables take them

function unlistedNode(id) {
  return { key: id, name: short(id), badge: id.slice(0, 2), look: "member", title: `node ${id}` };
}

function listedNode(node) {
  const { id, name, state, faulty, cluster } = node;
  const look = { member: "member", down: "down", left: "down" }[state] ?? "waiting";
  const lines = [`${name}: ${state}`, faulty, node.waiting_for, id, node.address, ...tagsOf(node)];
  return {
    key: id ?? name,
    name,
    badge: name.replace(/^\D+(?=\d)/, "").slice(0, 3),
    look: faulty ? `${look} faulty` : look,
    title: lines.filter(Boolean).join("\n"),
    unhealthy: Boolean(faulty) || look === "down",
    faulty,
    cluster,
  };
}

function clusterOf({ cluster: id, epoch, tolerates, neighbors, members: ids }, nodeOf) {
  const members = ids.map(nodeOf).sort((a, b) => natural(a.name, b.name));
  const unhealthy = members.filter((node) => node.unhealthy).length;
  const health = unhealthy > tolerates ? "beyond" : "within";
  return { id, epoch, tolerates, neighbors, members, unhealthy, health };
}

/** Adds the clusters that are known only as the far end of a link. */
function withNeighbors(clusters) {
  const all = new Map(clusters.map((cluster) => [cluster.id, cluster]));
  for (const id of clusters.flatMap((cluster) => cluster.neighbors)) {
    if (!all.has(id)) all.set(id, { id, members: [], neighbors: [], health: "unknown" });
  }
  return [...all.values()].sort((a, b) => (a.id < b.id ? -1 : 1));
}

function nodeChip(node) {
  const label = node.faulty ? `${node.name} ${node.faulty}` : node.name;
  return html("bdi", { class: `chip ${node.look}`, title: node.title }, label);
}

function clusterChip(id) {
  return html("code", { class: `cluster ${tint(id)}`, title: `cluster ${id}` }, short(id));
}

// Parts of the page

function heading(subject, figures) {
  document.title = `NOW ${subject}`;
  show(byId("subject"), [subject]);
  const figure = ([name, [value, alarming]]) =>
    html("div", alarming ? { class: "alarming" } : {}, html("dt", {}, name), html("dd", {}, value));
  show(byId("figures"), Object.entries(figures).map(figure));
}

function warn(text) {
  byId("warning").hidden = !text;
  show(byId("warning"), text ? [text] : []);
}

function legend(looks) {
  const item = ([look, meaning]) => html("li", {}, html("i", { class: look }), meaning);
  show(byId("legend"), Object.entries(looks).map(item));
}

/** One shuffle moves many nodes, and many report one faulty node. Each such run takes one row. */
function showEvents(events, nodeOf) {
  const runs = [];
  for (const event of events.toReversed()) {
    const last = runs.at(-1)?.[0];
    const witnessed = event.kind === "misbehaved" && event.other && last?.other;
    const joins = event.kind === "moved" || (witnessed && last.node === event.node);
    if (joins && last?.kind === event.kind && last.time - event.time < 10) runs.at(-1).push(event);
    else runs.push([event]);
  }
  const rows = runs.map((run) => {
    const { time, kind } = run[0];
    const at = new Date(time * 1000);
    return html(
      "li",
      { class: kind },
      html("time", { datetime: at.toISOString() }, at.toLocaleTimeString("en-GB")),
      html("b", {}, kind),
      html("span", {}, describe(run, (id) => html("bdi", { title: id }, nodeOf(id).name))),
    );
  });
  show(byId("events"), rows.length ? rows : [html("li", { class: "none" }, "None yet.")]);
}

function describe(run, name) {
  const { kind, node, other } = run[0];
  const cluster = run[0].cluster && clusterChip(run[0].cluster);
  const all = (role) => {
    const ids = [...new Set(run.map((event) => event[role]))];
    const names = ids.slice(0, 4).map((id, i) => [i ? ", " : "", name(id)]);
    return ids.length > 4 ? [names, ` and ${count(ids.length - 4, "other")}`] : names;
  };
  switch (kind) {
    case "joined":
      return [name(node), " admitted by ", cluster];
    case "left":
      return [name(node), " released by ", cluster];
    case "failed":
      return [name(node), " evicted by ", cluster, run[0].reason && `: ${run[0].reason}`];
    case "updated":
      return [name(node), " has new tags, or a new address"];
    case "split":
      return [clusterChip(other), " split off ", cluster];
    case "merged":
      return [cluster, " into ", clusterChip(other)];
    case "moved":
      return run.length > 1 ? all("node") : [name(node), " to ", cluster];
    default:
      return [name(node), other ? [" seen by ", all("other")] : [" banned by ", cluster]];
  }
}

// The token, and the loop

function link(state, text) {
  document.body.dataset.link = state;
  show(byId("link"), [text]);
}

function askForToken(refusal) {
  sessionStorage.removeItem("token");
  document.querySelector("main").hidden = true;
  byId("login").hidden = false;
  show(byId("refusal"), [refusal]);
  show(byId("figures"), []);
  link("locked", "");
  byId("token").focus();
}

let timer;
let turn = 0;

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  const token = sessionStorage.getItem("token");
  if (!token) return askForToken("");
  if (!/^[!-~]+$/.test(token)) return askForToken("That is not a token.");
  const { status, view } = await ask(token);
  if (mine !== turn) return;
  if (status === 401) return askForToken("That token is wrong.");
  // A hidden tab asks nothing: a testnet's view costs a request to every node.
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
  if (status !== 200) return link("lost", view?.message ?? "no answer, retrying");
  byId("login").hidden = true;
  document.querySelector("main").hidden = false;
  (view.nodes ? showTestnet : showNode)(view);
  link("live", "live");
}

async function ask(token) {
  try {
    const headers = { Authorization: `Bearer ${token}` };
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const reply = await fetch("page/view?members", { headers, signal });
    return { status: reply.status, view: await reply.json() };
  } catch {
    return {};
  }
}

/** The token leaves the address bar at once, so that it is in no bookmark or screenshot. */
function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }
  refresh();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  event.target.reset();
  refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("hashchange", start);
start();
