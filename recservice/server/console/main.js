// Switching views, and asking the server how it is once a second.
import { call } from "./api.js";
import { byId } from "./dom.js";
import * as explore from "./explore.js";
import * as health from "./health.js";
import * as standing from "./standing.js";

const VIEWS = { health, explore, standing };
let shown, status;

function route(event) {
  const [name, query] = location.hash.slice(1).split("?");
  const before = shown;
  shown = Object.hasOwn(VIEWS, name) ? name : "health";
  for (const each of Object.keys(VIEWS)) byId(each).hidden = each !== shown;
  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", link.hash === `#${shown}` ? "page" : "false");
  }
  const heading = byId(shown).querySelector("h1");
  document.title = `${heading.textContent} · RecService`;
  if (event && shown !== before) heading.focus();
  if (status) VIEWS[shown].open?.(new URLSearchParams(query), status);
}

function showState(text, mood) {
  if (byId("state").textContent !== text) byId("state").textContent = text;
  byId("state").className = `badge ${mood}`;
}

async function poll() {
  try {
    const wasReady = status?.ready;
    status = await call("Status");
    if (!wasReady && status.ready) route();
    const troubled = status.problems.length > 0;
    const text = status.ready ? (troubled ? "Ready, with problems" : "Ready") : "Not ready";
    showState(text, status.ready && !troubled ? "good" : "bad");
    await VIEWS[shown].refresh(status);
  } catch (error) {
    showState(error.code ? error.message : "No answer from the server", "bad");
  }
  setTimeout(poll, 1000);
}

const root = document.documentElement;
if (localStorage.theme) root.dataset.theme = localStorage.theme;
byId("theme").addEventListener("click", () => {
  const usual = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  localStorage.theme = root.dataset.theme = (root.dataset.theme ?? usual) === "dark" ? "light" : "dark";
});
addEventListener("hashchange", route);
route();
poll();
