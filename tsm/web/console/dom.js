// Builds elements and updates the page in place.
//
// Strings only ever become text nodes or attribute values, so nothing from DICOM or a user can
// turn into markup. The content security policy forbids the APIs that parse HTML.

const HANDLERS = ["onclick", "onsubmit", "onkeydown", "onclose"];

function build(element, args) {
  const isAttributes = args[0]?.constructor === Object;
  for (const [name, value] of Object.entries(isAttributes ? args.shift() : {})) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...present(args));
  return element;
}

const present = (children) =>
  children.flat(Infinity).filter((child) => child !== false && child != null && child !== "");

/** An HTML element: h("p.quiet", {title: "optional attributes"}, ...children). */
export function h(selector, ...args) {
  const [tag, ...classes] = selector.split(".");
  const element = build(document.createElement(tag), args);
  element.classList.add(...classes);
  return element;
}

export const svg = (tag, ...args) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), args);

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

/**
 * Give `parent` these children, keeping the nodes that it has, and with them the focus and what
 * was typed. A node is reused only for one with the same `data-key`: a button under the pointer
 * is replaced, never given another meaning.
 */
export function update(parent, ...children) {
  const unused = new Map();
  for (const node of parent.childNodes) {
    if (!unused.has(identity(node))) unused.set(identity(node), []);
    unused.get(identity(node)).push(node);
  }
  const wanted = present(children).map((fresh) => {
    const kept = unused.get(identity(fresh))?.shift();
    return kept ? assimilate(kept, fresh) : fresh;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  wanted.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function assimilate(kept, fresh) {
  if (kept.nodeType === Node.TEXT_NODE) {
    if (kept.data !== fresh.data) kept.data = fresh.data;
    return kept;
  }
  for (const name of kept.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  for (const name of HANDLERS) kept[name] = fresh[name];
  update(kept, [...fresh.childNodes]);
  return kept;
}
