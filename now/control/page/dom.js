// Every element is made here. Strings become text nodes, so nothing from a node is ever markup.

export const byId = (id) => document.getElementById(id);

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
}

/** Replaces children only if they differ, so that a selection survives a refresh. */
export function show(parent, children) {
  const old = parent.childNodes;
  const nodes = children.map((child) => (child instanceof Node ? child : new Text(child)));
  if (old.length !== nodes.length || nodes.some((node, i) => !node.isEqualNode(old[i]))) {
    parent.replaceChildren(...nodes);
  }
}

export const short = (id) => id.slice(0, 8);

const tints = new Map();

/** The class that gives a cluster one colour wherever it appears. */
export function tint(cluster) {
  if (!tints.has(cluster)) tints.set(cluster, `tint${tints.size % 8}`);
  return tints.get(cluster);
}

function fill(element, attributes, children) {
  set(element, attributes);
  element.append(...children.flat(Infinity).filter((child) => child != null));
  return element;
}
