// Making elements and writing numbers. The page's scripts are joined into one module, in the order that page.py lists.
// Users' text enters the document only here, and only as text nodes.

const byId = (id) => document.getElementById(id);
const known = (value) => value !== null && value !== undefined;
const present = (children) => children.flat(Infinity).filter((child) => child instanceof Node || typeof child === "string");

function dress(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  // A name may not turn the writing direction of the words that follow it.
  element.append(...present(children).map((child) => child.replace?.(/[\u202a-\u202e\u2066-\u2069]/g, "\ufffd") ?? child));
  return element;
}

const html = (tag, attributes, ...children) => dress(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  dress(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Change only what differs, so that tooltips, selections and scroll positions outlive an update.
function fill(id, ...children) {
  patch(byId(id), html("div", {}, children));
}

function patch(element, model) {
  const wanted = [...model.childNodes];
  const held = [...element.childNodes];
  for (const spare of held.slice(wanted.length)) spare.remove();
  wanted.forEach((node, index) => {
    const old = held[index];
    if (!old) element.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old.nodeName !== node.nodeName || node instanceof Text) old.replaceWith(node);
    else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) old.setAttribute(name, value);
      patch(old, node);
    }
  });
}

const whole = (value) => Math.round(value).toLocaleString("en-US");
const count = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const tiny = (value) => (value === 0 || (value >= 0.01 && value < 1000) ? figure(value, 2) : value.toExponential(1).replace(/\.0|\+/g, ""));
const delay = (seconds) => (seconds < 1 ? `${figure(seconds * 1000, 2)} ms` : `${seconds.toFixed(1)} s`);
const shorten = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);
const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const brief = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 4 }).format;

function figure(value, digits = 3) {
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return size && (size < 1e-3 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

function clock(seconds) {
  if (seconds < 59.95) return `${Number(seconds.toFixed(seconds < 1 ? 2 : 1))} s`;
  const total = Math.round(seconds);
  const [large, small, units] =
    total < 3600 ? [total / 60, total % 60, ["min", "s"]] : [total / 3600, Math.floor(total / 60) % 60, ["h", "min"]];
  return `${Math.floor(large)} ${units[0]}${small ? ` ${small} ${units[1]}` : ""}`;
}

function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(number, 1)) / 3));
  return `${figure(number / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

// Every state and kind of event has one of the tones that page.css colours.
const TONES = {
  iterating: "active", join: "active", restart: "active",
  finished: "good", heal: "good",
  slow: "warn", fault: "warn",
  silent: "bad", lost: "bad", loss: "bad",
  waiting: "idle",
};
const toneOf = (state) => TONES[state] ?? "plain";
const badge = (state) => html("span", { class: `badge ${toneOf(state)}` }, state);
