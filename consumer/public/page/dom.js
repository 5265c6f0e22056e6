// Elements are built from nodes and never from markup, so a name stays text whatever it holds.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children.filter(Boolean));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Replace the children only if they differ, so that a refresh keeps the focus and the selection. */
export function update(parent, children) {
  const wanted = children.filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child)));
  const present = [...parent.childNodes];
  if (wanted.length === present.length && wanted.every((child, i) => child.isEqualNode(present[i]))) return;
  const focused = present.indexOf(document.activeElement);
  parent.replaceChildren(...wanted);
  wanted[focused]?.focus();
}

export function toggle(label, pressed, onclick, attributes = {}) {
  return html("button", { type: "button", "aria-pressed": pressed, onclick, ...attributes }, label);
}
