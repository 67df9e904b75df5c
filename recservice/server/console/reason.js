// Drawing why a result was suggested: the user, those in between, and the result.
import { ago, printable, svg } from "./dom.js";

const WIDTH = 900, BOX = 200, ROW = 42, LONGEST = 23;

function box(x, y, name, kind = "") {
  const letters = [...printable(name)];
  const shown = letters.length > LONGEST ? [...letters.slice(0, LONGEST - 1), "…"] : letters;
  return svg(
    "g",
    { class: kind },
    svg("title", {}, letters.join("")),
    svg("rect", { x: x - BOX / 2, y: y - 15, width: BOX, height: 30, rx: 15 }),
    svg("text", { class: "name", x, y }, shown.join("")),
  );
}

function link(x1, y1, x2, y2, isDirect) {
  const [from, to] = [x1 + BOX / 2, x2 - BOX / 2];
  const middle = (from + to) / 2;
  const d = `M${from} ${y1}C${middle} ${y1} ${middle} ${y2} ${to} ${y2}`;
  return svg("path", { d, class: isDirect ? "" : "indirect" });
}

// Each has a name, what it did, and whether the user is known to follow it.
function stepsOf(result) {
  const isWalk = "item" in result && result.variant.startsWith("salsa");
  const people = result.influencers.map((proof, place) => ({
    name: proof.user,
    deed: proof.time ? `${proof.action}, ${ago(proof.time)}` : "follows",
    isDirect: !isWalk && place < result.count,
  }));
  const communities = result.communities.map((each) => ({
    name: `community ${each.community}`,
    deed: `${Math.round(100 * each.weight)}% of the score`,
  }));
  const more = result.count - people.length;
  return [...people, ...(more > 0 ? [{ name: `${more} more`, isDirect: !isWalk }] : []), ...communities];
}

export function diagram(user, result) {
  const steps = stepsOf(result);
  const name = result.item ?? result.user;
  const height = Math.max(steps.length, 1) * ROW + 16;
  const [left, centre, right, level] = [BOX / 2 + 2, WIDTH / 2 - 40, WIDTH - BOX / 2 - 2, height / 2 + 5];
  const rows = steps.map((step, row) => ({ ...step, y: 13 + (row + 0.5) * ROW }));
  const label = `${user} is led to ${name} by ${steps.map((step) => step.name).join(", ") || "a walk"}`;
  return svg(
    "svg",
    { class: "diagram", viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": printable(label) },
    rows.map(({ y, isDirect }) => [link(left, level, centre, y, isDirect), link(centre + 80, y, right, level, true)]),
    !rows.length && link(left, level, right, level, false),
    rows.map(({ y, name, deed }) => [
      svg("path", { d: `M${centre + BOX / 2} ${y}h80` }),
      box(centre, y, name),
      deed && svg("text", { class: "deed", x: centre + BOX / 2 + 8, y: y - 6 }, printable(deed)),
    ]),
    box(left, level, user, "end"),
    box(right, level, name, "end"),
  );
}
