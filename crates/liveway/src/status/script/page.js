// Fetching the status, putting the page together, and the form that explains a request.

const REFRESH_MS = 2000;

/** @type {(status: Status) => HTMLElement[]} */
function show(status) {
  const { error, warnings } = status.reload;
  return [
    ...section("The last reload failed", error ? [element("pre", [error], "bad")] : []),
    ...showFlows(status),
    ...showCharts(status),
    ...status.spaces.flatMap(showSpace),
    ...section("Lanes", table(["Lane", "Instances", "Attempts"], status.lanes.map((lane) => [lane.code, lane.instances, lane.attempts]))),
    ...section("Services", status.services.flatMap(showService)),
    ...showGuards(status),
    ...section("Warnings", warnings.length ? [element("pre", [warnings.join("\n")], "warn")] : []),
  ];
}

/** @type {(id: string, ...content: (Node | string)[]) => void} */
const fill = (id, ...content) => document.getElementById(id)?.replaceChildren(...content);

/** @type {(query: URLSearchParams | string) => Promise<Response>} */
const ask = (query) => fetch(`${location.origin}${location.pathname}?${query}`);

/** @returns {Promise<void>} */
async function refresh() {
  try {
    /** @type {Status} */
    const status = await (await ask("part=status")).json();
    const where = Object.values(status.location).filter(Boolean).join(" / ");
    const loaded = new Date(status.reload.at * 1000).toLocaleString();
    fill("title", `${status.name}${where ? ` in ${where}` : ""}`);
    fill("summary", `Snapshot ${status.version}; policy loaded ${loaded}; requests served: ${tally(status.requests)}`);
    fill("live", ...show(status));
  } catch (error) {
    fill("summary", verdict(`No answer, so what follows is old: ${error}`, false));
  }
  setTimeout(refresh, REFRESH_MS);
}

/** @type {(form: HTMLFormElement) => Promise<void>} */
async function explain(form) {
  const query = new URLSearchParams({ part: "explain" });
  new FormData(form).forEach((value, name) => query.set(name, String(value)));
  fill("explanation", await ask(query).then((response) => response.text(), String));
}

const form = document.forms.namedItem("ask");
if (form) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void explain(form);
  });
  // `#http://…` after the page's address is a link to an explanation.
  const url = form.elements.namedItem("url");
  if (location.hash && url instanceof HTMLInputElement) {
    url.value = location.hash.slice(1);
    form.requestSubmit();
  }
}
void refresh();
