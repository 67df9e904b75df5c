// The view that backtests, registers and watches standing queries.
import { call, url } from "./api.js";
import { byId, failure, hint, html, id, listed, number, offerPlaces, svg, table } from "./dom.js";
import { form, isLoaded, load, read } from "./pattern.js";

const KEPT = 100;
let stream, rowsShown;

export const open = (_, status) => refresh(status).catch(() => {});

export async function refresh(status) {
  offerPlaces(form, status);
  await list();
}

// Rows are made anew only if the queries have changed, or a button would lose the focus.
async function list() {
  const { registrations } = await call("ListStandingQueries");
  const queries = JSON.stringify(registrations.map((each) => each.query));
  if (queries !== rowsShown) {
    rowsShown = queries;
    const rows = registrations.map(({ query }) => [id(query.name), "", "", "", buttons(query)]);
    const head = ["Name", "Events seen", "Candidates", "Lag", "Actions"];
    byId("registered").replaceChildren(rows.length ? table(head, rows) : hint("None yet."));
  }
  byId("registered").querySelectorAll("tbody tr").forEach((row, i) => {
    ["events_seen", "candidates_emitted", "lag"].forEach((field, column) => {
      row.cells[1 + column].textContent = number(registrations[i][field]);
    });
  });
}

function buttons(query) {
  const { name } = query;
  const actions = {
    Watch: () => watch(name),
    Edit: () => {
      load(query);
      form.elements.title.focus();
    },
    Remove: () => confirm(`Remove ${name}? It will send no more candidates.`) && saying(() => remove(name)),
  };
  return Object.entries(actions).map(([verb, onclick]) =>
    html("button", { class: "quiet", "aria-label": `${verb} ${name}`, onclick }, verb),
  );
}

async function saying(work) {
  byId("said").replaceChildren(hint("Working…"));
  byId("said").replaceChildren(await work().then(hint, failure));
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  saying(event.submitter.name === "register" ? register : backtest);
});

async function register() {
  const answer = await call("AddStandingQuery", { query: read(), replace: isLoaded() }, "2m").catch((error) => {
    throw error.code === "ALREADY_EXISTS" ? new Error("That name is taken. To change that query, press Edit.") : error;
  });
  const { query } = answer.registration;
  load(query);
  await watch(query.name);
  await list();
  return `${query.name} is ${answer.changed ? "active" : "unchanged"}.`;
}

async function remove(name) {
  await call("RemoveStandingQuery", { name });
  await list();
  return `${name} is removed.`;
}

async function backtest() {
  const result = await call("Backtest", { query: read(), limit: 3 }, "5m");
  const counted = (noun) => `${number(result[`${noun}s`])} ${noun}${result[`${noun}s`] === "1" ? "" : "s"}`;
  const summary = `${counted("candidate")} for ${counted("user")}, from ${counted("event")}. `;
  const spread = `A user gets ${result.median_per_user} at the median, and ${result.p99_per_user} at p99.`;
  byId("backtest").replaceChildren(
    html("h2", {}, "Backtest"),
    html("p", {}, summary, result.users !== "0" && spread),
    result.periods.length ? chart(result.periods) : "",
    html("ol", { class: "feed" }, result.examples.map(candidateLine)),
  );
  return "The backtest is done.";
}

function chart(periods) {
  const [width, height, left] = [720, 130, 56];
  const top = Math.max(...periods.map((period) => Number(period.candidates)), 1);
  const step = (width - left) / Math.max(periods.length, 12);
  const when = (period) => `${period.start.slice(0, 19).replace("T", " ")} UTC`;
  const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
  const bars = periods.map((period, i) => {
    const tall = ((height - 10) * period.candidates) / top;
    const place = { x: left + (i + 0.1) * step, y: height - tall, width: 0.8 * step, height: tall, rx: 2 };
    return svg("rect", place, svg("title", {}, `${number(period.candidates)} from ${when(period)}`));
  });
  const frame = { class: "chart", viewBox: `0 0 ${width} ${height + 26}`, role: "img" };
  return svg(
    "svg",
    { ...frame, "aria-label": `Candidates over time, at most ${top} in a period` },
    [10, height].map((y) => svg("line", { x1: left, x2: width, y1: y, y2: y })),
    bars,
    label(left - 8, 14, "end", number(top)),
    label(left - 8, height + 4, "end", "0"),
    label(left, height + 18, "start", when(periods[0])),
    periods.length > 5 && label(left + step * periods.length, height + 18, "end", when(periods.at(-1))),
  );
}

function candidateLine({ user, item, influencers, count }) {
  return html("li", {}, "Tell ", id(user), " of ", id(item), html("small", {}, " · ", listed(influencers, count)));
}

// Resolves once no new candidate can be missed.
function watch(name) {
  stream?.close();
  const own = (stream = new EventSource(url(`v1/Subscribe?${new URLSearchParams({ name, only_new: true })}`)));
  const say = (text) => (byId("feed-state").textContent = text);
  byId("watched").replaceChildren(html("small", {}, "of ", id(name)));
  byId("candidates").replaceChildren();
  return new Promise((resolve) => {
    own.onmessage = ({ data }) => {
      const feed = byId("candidates");
      feed.prepend(...JSON.parse(data).candidates.slice(-KEPT).reverse().map(candidateLine));
      while (feed.children.length > KEPT) feed.lastChild.remove();
      resolve(say("Live. The newest come first."));
    };
    own.onerror = () => resolve(say(own.readyState === own.CLOSED ? "The stream has ended." : "Reconnecting…"));
  });
}
