// Between the editor's form and a standing query.
import { byId, offer, UNITS } from "./dom.js";

export const form = byId("editor");
const fields = form.elements;
let loaded = {};

const actionsIn = (text) => text.split(",").map((action) => action.trim()).filter(Boolean);

function duration(text) {
  const parts = [...text.matchAll(/(\d+(?:\.\d+)?) ?(ms|[wdhms]) ?/g)];
  if (parts.map(([all]) => all).join("") !== text) {
    throw new Error(`Within: "${text}" is not a span. Write it like 30s, 10m, 1h30m or 7d.`);
  }
  const seconds = parts.reduce((sum, [, count, unit]) => sum + count * UNITS[unit], 0);
  return text ? `${seconds.toFixed(3)}s` : undefined;
}

function span(duration) {
  const ms = Math.round(1000 * parseFloat(duration));
  const unit = Object.keys(UNITS).find((each) => ms % (1000 * UNITS[each]) === 0);
  return duration ? `${ms / (1000 * UNITS[unit])}${unit}` : "";
}

function partsOf(row) {
  return Object.fromEntries([...row.querySelectorAll("[data-field]")].map((e) => [e.dataset.field, e]));
}

function addRequirement({ who = "WHO_USER", actions = [], graph = fields.graph.value } = {}) {
  const row = byId("requirement").content.firstElementChild.cloneNode(true);
  const parts = partsOf(row);
  offer(parts.graph, [...fields.graph.options].map((option) => option.value), graph);
  [parts.who.value, parts.actions.value] = [who, actions.join(", ")];
  row.querySelector("button").addEventListener("click", () => {
    row.remove();
    byId("require").focus();
  });
  byId("requirements").append(row);
  return parts.who;
}

byId("require").addEventListener("click", () => addRequirement().focus());

const clauseIn = ({ who, actions, graph }) => ({
  who: who.value,
  actions: actionsIn(actions.value),
  graph: graph.value,
});

export const isLoaded = () => loaded.name === fields.title.value;

export function read() {
  return {
    name: fields.title.value,
    context: fields.context.value,
    trigger: clauseIn(fields),
    min_influencers: Number(fields.min_influencers.value),
    window: duration(fields.window.value.trim()),
    skip_seen: fields.skip_seen.checked,
    require: [...byId("requirements").children].map((row) => clauseIn(partsOf(row))),
    output: isLoaded() ? loaded.output : undefined, // The form has no fields for it.
  };
}

export function load(query) {
  loaded = query;
  const { name, context, min_influencers, trigger } = query;
  const values = { ...trigger, actions: trigger.actions.join(", "), window: span(query.window) };
  for (const [field, value] of Object.entries({ ...values, title: name, context, min_influencers })) {
    fields[field].value = value;
  }
  fields.skip_seen.checked = query.skip_seen;
  byId("requirements").replaceChildren();
  query.require.forEach((requirement) => addRequirement(requirement));
}
