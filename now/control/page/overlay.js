// The picture: a disc for each cluster, a mark for each member, and a line for each link.
// Shapes last from one view to the next, so a node that moves is seen to travel.

import { set, short, show, svg, tint } from "./dom.js";

const SEAT = 31; // The length of a ring that one member takes.
const GLIDE_MS = 800;
const STRETCH = 1.6; // The ring of clusters is this much wider than tall.
const still = matchMedia("(prefers-reduced-motion: reduce)");

export class Overlay {
  #root;
  #layers = { link: svg("g"), cluster: svg("g"), node: svg("g") };
  #shapes = new Map();
  #frame = 0;

  constructor(root) {
    this.#root = root;
    root.append(...Object.values(this.#layers));
  }

  /** `hub` is the id of a cluster to put in the middle. `loose` nodes have no seat. */
  draw({ clusters, loose, hub }) {
    const { places, width, height } = arrange(clusters, hub);
    const old = this.#shapes;
    this.#shapes = new Map();
    const put = (layer, key, to, attributes, children = []) => {
      key = `${layer} ${key}`;
      const shape = this.#shapes.get(key) ?? old.get(key) ?? this.#make(layer, to);
      this.#shapes.set(key, Object.assign(shape, { from: shape.at, to }));
      set(shape.element, attributes);
      show(shape.element, children);
    };

    for (const cluster of clusters) {
      const [x, y] = places.get(cluster.id);
      const style = `cluster ${tint(cluster.id)} ${cluster.health}`;
      put("cluster", cluster.id, [x, y], { class: style }, disc(cluster));
      for (const other of cluster.neighbors) {
        const ends = [cluster.id, other].sort();
        put("link", ends.join(), ends.flatMap((end) => places.get(end)), { class: "link" });
      }
      cluster.members.forEach((node, seat) => {
        // In mid-move two rosters name a node. It is drawn where it says that it is.
        if (this.#shapes.has(`node ${node.key}`) && node.cluster !== cluster.id) return;
        const [dx, dy] = around(seat, cluster.members.length, ring(cluster));
        const style = `node ${node.look} ${tint(cluster.id)}`;
        put("node", node.key, [x + dx, y + dy], { class: style }, mark(node));
      });
    }
    const perRow = Math.floor(width / SEAT) - 1;
    loose.forEach((node, i) => {
      const at = [(1 + (i % perRow)) * SEAT - width / 2, height / 2 + Math.floor(i / perRow) * SEAT];
      put("node", node.key, at, { class: `node ${node.look}` }, mark(node));
    });
    const bench = Math.ceil(loose.length / perRow) * SEAT;
    const box = [-width / 2, -height / 2, width, height + bench];
    this.#shapes.set("box", { from: old.get("box")?.at ?? box, to: box, element: this.#root });

    for (const [key, shape] of old) if (!this.#shapes.has(key)) shape.element.remove();
    cancelAnimationFrame(this.#frame);
    this.#glide(performance.now());
  }

  #make(layer, at) {
    return { at, element: this.#layers[layer].appendChild(svg(layer === "link" ? "line" : "g")) };
  }

  #glide(started) {
    const t = still.matches ? 1 : Math.min(1, (performance.now() - started) / GLIDE_MS);
    const eased = t * t * (3 - 2 * t);
    let moving = false;
    for (const shape of this.#shapes.values()) {
      const { from, to, element } = shape;
      moving ||= to.some((end, i) => Math.abs(end - from[i]) > 0.01);
      const at = (shape.at = to.map((end, i) => from[i] + (end - from[i]) * eased));
      if (element === this.#root) set(element, { viewBox: at.join(" ") });
      else if (at.length === 4) set(element, { x1: at[0], y1: at[1], x2: at[2], y2: at[3] });
      else set(element, { transform: `translate(${at})` });
    }
    if (moving && t < 1) this.#frame = requestAnimationFrame(() => this.#glide(started));
  }
}

const ring = (cluster) => Math.max(57, (cluster.members.length * SEAT) / (2 * Math.PI));
const radius = (cluster) => (cluster.members.length ? ring(cluster) + 20 : 42);

function around(place, count, distance, start = -Math.PI / 2) {
  const angle = start + (2 * Math.PI * place) / count;
  return [distance * Math.cos(angle), distance * Math.sin(angle)];
}

/** An expander has no shape to bring out, so the clusters stand in a ring, in a stable order. */
function arrange(clusters, hub) {
  const centre = clusters.length === 1 ? clusters[0] : clusters.find(({ id }) => id === hub);
  const rim = clusters.filter((cluster) => cluster !== centre);
  const size = Math.max(0, ...rim.map(radius));
  const apart = rim.length > 1 ? (size + 10) / Math.sin(Math.PI / rim.length) : 0;
  const distance = Math.max(apart, centre ? radius(centre) + size + 36 : size * 1.7);
  const start = rim.length > 2 ? -Math.PI / 2 + Math.PI / rim.length : 0;
  const places = new Map(centre ? [[centre.id, [0, 0]]] : []);
  rim.forEach((cluster, i) => {
    const [x, y] = around(i, rim.length, distance, start);
    places.set(cluster.id, [x * STRETCH, y]);
  });
  const reach = (axis, least) =>
    2 * Math.max(least, ...clusters.map((c) => Math.abs(places.get(c.id)[axis]) + radius(c) + 12));
  return { places, width: reach(0, 300), height: reach(1, 180) };
}

function disc(cluster) {
  const { id, members, tolerates } = cluster;
  const known = members.length > 0;
  return [
    svg("title", {}, `cluster ${id}`),
    svg("circle", { r: radius(cluster) }),
    svg("text", { class: "id", y: known ? -7 : 0 }, short(id)),
    ...(known ? [svg("text", { class: "note", y: 10 }, `tolerates ${tolerates}`)] : []),
  ];
}

/** A faulty node differs in shape as well as in colour. */
function mark(node) {
  return [
    svg("title", {}, node.title),
    node.faulty ? svg("path", { d: "M0-16L16 0 0 16-16 0Z" }) : svg("circle", { r: 13 }),
    svg("text", {}, node.badge),
  ];
}
