// The view of nodes, partitions, freshness and rates.
import { total, url } from "./api.js";
import { ago, byId, card, hint, html, id, number, printable, size, svg, table } from "./dom.js";

const KEPT = 60;
const counters = new Map();

// The last minute's rates of a count that only grows.
function rates(name, count) {
  const at = performance.now() / 1000;
  const last = counters.get(name);
  const next = last ? [...last.rates, Math.max(count - last.count, 0) / (at - last.at)] : [];
  counters.set(name, { at, count, rates: next.slice(-KEPT) });
  return counters.get(name).rates;
}

function rateTile(title, history) {
  const top = Math.max(...history, 1);
  const points = history.map((rate, i) => `${KEPT - history.length + i},${29 - (27 * rate) / top}`);
  const frame = { class: "spark", viewBox: `0 0 ${KEPT - 1} 30`, preserveAspectRatio: "none" };
  return card(
    title,
    html("strong", {}, history.length ? number(history.at(-1)) : "–"),
    svg("svg", { ...frame, "aria-hidden": true }, svg("polyline", { points: points.join(" ") })),
  );
}

function nodesOf(status) {
  const all = [...Array(status.snapshot?.partitions ?? 0).keys()];
  const alone = { address: "this process", partitions: all, snapshot: status.snapshot?.version };
  const state = status.ready ? "NODE_STATE_READY" : "NODE_STATE_STARTING";
  return status.cluster?.nodes ?? [{ ...alone, state, release: status.release }];
}

function nodeRow(node) {
  const state = node.state.replace("NODE_STATE_", "").replace("_", " ").toLowerCase();
  const mood = ["fresh", "ready"].includes(state) ? "good" : "bad";
  const badge = html("span", { class: `badge ${mood}` }, state, node.draining && ", draining");
  const counts = [node.partitions.length, node.leases?.length ?? "–"];
  return [id(node.address), badge, node.zone || "–", ...counts, node.snapshot ?? "–", node.release];
}

function partitions(status, nodes) {
  const wanted = status.cluster?.replicas ?? 1;
  const replicas = Array(status.snapshot?.partitions ?? 0).fill(0);
  for (const node of nodes.filter((each) => each.state !== "NODE_STATE_SILENT")) {
    for (const partition of node.partitions) replicas[partition] += 1;
  }
  const cells = replicas.map((count, n) =>
    html("span", { class: count < wanted ? "bad" : "", title: `${count} of ${wanted} replicas` }, n),
  );
  const short = replicas.filter((count) => count < wanted).length;
  const said = short ? `${short} are short of replicas.` : `Each has ${wanted} of ${wanted} replicas.`;
  return card("Partitions", html("div", { class: "partitions" }, cells), hint(said));
}

const FEED = ["Fresh as of", "Lag", "Bad records"];
const feedCells = (feed) => [ago(feed.fresh_as_of), number(feed.lag), number(feed.bad_records)];

function graphRow(graph) {
  const memory = size(Number(graph.size_bytes) + Number(graph.vectors_size_bytes));
  return [id(graph.name), number(graph.events), memory, ago(graph.newest_event), ...feedCells(graph)];
}

function contextRow(snapshot, live) {
  const built = snapshot?.contexts.find((each) => each.name === live.context);
  const counts = [built?.users ?? 0, built?.edges ?? 0, live.changes].map(number);
  return [id(live.context), ...counts, ...feedCells(live)];
}

export async function refresh(status) {
  const metrics = await (await fetch(url("metrics"))).text();
  const { snapshot, graphs, follows } = status;
  const faults = [...status.waiting_for.map((each) => `Waiting for ${each}`), ...status.problems];
  const lines = faults.map((fault) => html("p", { class: "error" }, printable(fault)));
  byId("problems").replaceChildren(...(lines.length ? [card("Problems", lines)] : []));
  const position = graphs.reduce((sum, graph) => sum + Number(graph.position), 0);
  const derived = (snapshot?.derived ?? []).map((each) => each.kind + (each.stale ? " (stale)" : ""));
  byId("tiles").replaceChildren(
    rateTile("Events a second", rates("events", position)),
    rateTile("Calls a second", rates("calls", total(metrics, "recservice_call_seconds_count"))),
    rateTile("Errors a second", rates("errors", total(metrics, "recservice_call_errors_total"))),
    card(
      "Snapshot",
      html("strong", {}, snapshot ? `Version ${snapshot.version}` : "None"),
      snapshot && hint([`Made ${ago(snapshot.created)}`, ...derived].join(", ")),
    ),
  );
  const nodes = nodesOf(status);
  const nodeHead = ["Node", "State", "Zone", "Partitions", "Leases", "Snapshot", "Release"];
  const contexts = follows.map((live) => contextRow(snapshot, live));
  byId("tables").replaceChildren(
    card("Graphs", table(["Graph", "Events", "Memory", "Newest event", ...FEED], graphs.map(graphRow))),
    card("Contexts", table(["Context", "Users", "Follows", "Live changes", ...FEED], contexts)),
    card("Nodes", table(nodeHead, nodes.map(nodeRow))),
    partitions(status, nodes),
  );
}
