// Calls to the server. The browser adds the token, once it has asked for it.

// Without the page's own address, which may have a name and a password in it.
export const url = (path) => new URL(path, location.origin + location.pathname);

export async function call(method, request = {}, timeout = "30s") {
  const body = JSON.stringify(request);
  const response = await fetch(url(`v1/${method}?timeout=${timeout}`), { method: "POST", body });
  const answer = await response.json().catch(() => ({ message: response.statusText }));
  if (!response.ok) throw Object.assign(new Error(answer.message), { code: answer.code });
  return answer;
}

// The sum of a metric's samples, but for those of the console's own polling.
export function total(metrics, name) {
  const lines = metrics.split("\n").filter((line) => line.startsWith(`${name}{`));
  const others = lines.filter((line) => !/"(Status|ListStandingQueries|Describe)"/.test(line));
  return others.reduce((sum, line) => sum + Number(line.split(" ").pop()), 0);
}
