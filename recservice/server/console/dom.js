// Building the page. Nothing here parses markup, so an id is always text.

export const byId = (name) => document.getElementById(name);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// As in the terminal, what would be invisible or would reorder the line is spelled out.
export const printable = (text) =>
  text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

export const id = (text) => html("bdi", {}, printable(text));
export const hint = (...text) => html("p", { class: "hint" }, text);
export const failure = (error) => html("p", { class: "error" }, printable(error.message));
export const card = (title, ...body) => html("div", { class: "card" }, html("h2", {}, title), body);

export function table(head, rows) {
  const header = html("tr", {}, head.map((name) => html("th", { scope: "col" }, name)));
  const body = rows.map((row) => html("tr", {}, row.map((cell) => html("td", {}, cell))));
  return html("table", {}, html("thead", {}, header), html("tbody", {}, body));
}

// "a, b and 3 more"
export function listed(proofs, count) {
  const names = proofs.map((proof, i) => [i ? ", " : "", id(proof.user)]);
  return [names, count > proofs.length && proofs.length ? ` and ${count - proofs.length} more` : ""];
}

export function offer(select, names, usual) {
  if ([...select.options].map((option) => option.value).join() === names.join()) return;
  const chosen = select.value || usual;
  select.replaceChildren(...names.map((name) => html("option", {}, name)));
  if (names.includes(chosen)) select.value = chosen;
}

export function offerPlaces(form, status) {
  const contexts = status.follows.filter((each) => !each.excluding).map((each) => each.context);
  offer(form.elements.context, contexts, "follows");
  offer(form.elements.graph, status.graphs.map((each) => each.name), "engagements");
}

export const number = (value) => Math.round(Number(value)).toLocaleString("en");

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export const UNITS = { w: 604800, d: 86400, h: 3600, m: 60, s: 1, ms: 0.001 };

export function ago(time) {
  if (!time) return "–";
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  if (seconds > UNITS.w) return time.slice(0, 10);
  const unit = ["d", "h", "m", "s"].find((each) => seconds >= UNITS[each]);
  return unit ? `${Math.floor(seconds / UNITS[unit])}${unit} ago` : "just now";
}
