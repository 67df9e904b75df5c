// The view that sets the algorithms' answers for one user side by side.
import { call } from "./api.js";
import { byId, card, failure, hint, html, id, listed, offerPlaces } from "./dom.js";
import { diagram } from "./reason.js";

const ALGORITHMS = {
  items: { INFLUENCERS: "Influencers", SALSA: "SALSA", COMMUNITIES: "Communities" },
  accounts: {
    RANKER: "Ranker",
    SALSA: "SALSA",
    COMMUNITIES: "Communities",
    PAGERANK: "PageRank",
    SIMILAR_TO_FOLLOWINGS: "Similar to followings",
    COMMON_NEIGHBOURS: "Common neighbours",
    CLOSURE: "Closure",
  },
};
const form = byId("ask");
let latest;

export const refresh = (status) => offerPlaces(form, status);

export function open(query, status) {
  refresh(status);
  for (const name of ["user", "of", "context", "graph"]) {
    if (query.has(name)) form.elements[name].value = query.get(name);
  }
  form.elements.of.value ||= "items";
  if (query.has("user")) compare();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  history.pushState(null, "", `#explore?${new URLSearchParams(new FormData(form))}`);
  compare();
});

// One at a time, so that each one's time is its own.
async function compare() {
  const { user, of, context, graph } = (latest = Object.fromEntries(new FormData(form)));
  const mine = latest;
  const [method, more] = of === "items" ? ["Recommend", { graph }] : ["WhoToFollow", {}];
  byId("reason").hidden = true;
  byId("answers").replaceChildren();
  for (const [algorithm, title] of Object.entries(ALGORITHMS[of])) {
    const request = { user, context, limit: 8, proof_limit: 4, algorithm: `ALGORITHM_${algorithm}` };
    const started = performance.now();
    const answer = await call(method, { ...request, ...more }).catch((error) => error);
    if (mine !== latest) return;
    const time = html("small", {}, ` ${Math.ceil(performance.now() - started)} ms`);
    byId("answers").append(card([title, time], column(user, title, answer)));
    const chosen = byId("answers").querySelector("[aria-pressed=true]");
    (chosen ?? byId("answers").querySelector("button"))?.click(); // Marks it in the new column too.
  }
}

function column(user, title, answer) {
  if (answer instanceof Error) return answer.code === "NOT_FOUND" ? hint(answer.message) : failure(answer);
  if (!answer.results.length) return hint("Nothing for this user.");
  return html("ol", {}, answer.results.map((result) => html("li", {}, resultButton(user, title, result))));
}

function resultButton(user, title, result) {
  const name = result.item ?? result.user;
  const communities = result.communities.map((each) => each.community).join(", ");
  const why = communities ? `community ${communities}` : listed(result.influencers, result.count);
  const author = result.author ? ["by ", id(result.author), " · "] : [];
  const onclick = () => {
    for (const each of byId("answers").querySelectorAll("button")) {
      each.setAttribute("aria-pressed", each === button);
      each.classList.toggle("same", each.value === name);
    }
    const heading = html("h2", {}, "Why ", id(name), html("small", {}, ` by ${title}`));
    const legend = hint("A solid line from the user is a follow. A dashed one is a longer way.");
    byId("reason").replaceChildren(heading, diagram(user, result), legend);
    byId("reason").hidden = false;
  };
  const score = html("small", {}, Number(result.score.toPrecision(3)));
  const parts = [id(name), score, html("small", { class: "why" }, author, why)];
  const button = html("button", { class: "result", type: "button", value: name, onclick }, parts);
  return button;
}
