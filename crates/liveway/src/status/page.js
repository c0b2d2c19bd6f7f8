// @ts-check
"use strict";

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{code: string, access: string | null, instances: number, attempts: number}} Place
 * @typedef {Place & {centre: boolean, cells: Place[]}} Unit
 * @typedef {{id: string, modulo: number, slots: {from: number, to: number, unit: string}[], pins: Counts}} Rule
 * @typedef {{id: string, units: Unit[], rules: Rule[]}} Space
 * @typedef {{unit: string | null, cell: string | null, lane: string | null}} Where
 * @typedef {Where & {address: string, weight: number, health: string, inFlight: number, attempts: number, failures: number}} Instance
 * @typedef {{name: string, calls: Counts, retries: number, instanceCount: number, instances: Instance[]}} Service
 * @typedef {object} Status
 * @property {string} name
 * @property {Where} location
 * @property {number} version
 * @property {{at: number, error: string | null, warnings: string[]}} reload
 * @property {Counts} requests
 * @property {Space[]} spaces
 * @property {Place[]} lanes
 * @property {Service[]} services
 * @property {{name: string, states: Counts}[]} breakers
 * @property {{name: string, spent: number}[]} rateLimits
 * @property {{name: string, limit: number, inUse: number}[]} concurrencyLimits
 * @typedef {Node | string | number | null} Content
 */

const REFRESH_MS = 2000;
const COLOURS = ["#2563b0", "#b4560f", "#177a5b", "#8047b3", "#a8326b", "#5b6770"];

/**
 * Everything from the policy goes through `append`, which makes text of it.
 * @param {string} tag
 * @param {Content[]} content
 * @param {string} [className]
 * @returns {HTMLElement}
 */
function element(tag, content, className = "") {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...content.map((part) => (part instanceof Node ? part : String(part ?? ""))));
  return made;
}

/**
 * @param {string[]} headings
 * @param {Content[][]} rows
 * @returns {HTMLElement[]}
 */
function table(headings, rows) {
  /** @type {(tag: string, cells: Content[]) => HTMLElement} */
  const row = (tag, cells) => element("tr", cells.map((cell) => element(tag, [cell])));
  return rows.length ? [element("table", [row("th", headings), ...rows.map((cells) => row("td", cells))])] : [];
}

/** @type {(title: string, content: HTMLElement[]) => HTMLElement[]} */
const section = (title, content) => (content.length ? [element("section", [element("h2", [title]), ...content])] : []);

/** @type {(counts: Counts) => string} */
const tally = (counts) =>
  Object.entries(counts)
    .filter(([, count]) => count > 0)
    .map(([name, count]) => `${count} ${name.replace("_", " ")}`)
    .join(", ") || "none";

/** @type {(text: string | null, good: boolean) => HTMLElement} */
const verdict = (text, good) => element("span", [text], good ? "good" : "bad");

/** @type {(rule: Rule, space: Space) => HTMLElement[]} */
function slotBar(rule, space) {
  const parts = rule.slots.map(({ from, to, unit }) => {
    const share = ((to - from) * 100) / rule.modulo;
    const part = element("span", [`${unit} ${Number(share.toFixed(2))}%`]);
    part.title = `${unit}: slots ${from} to ${to - 1}`;
    part.style.left = `${(from * 100) / rule.modulo}%`;
    part.style.width = `${share}%`;
    part.style.background = COLOURS[space.units.findIndex(({ code }) => code === unit) % COLOURS.length] ?? "";
    return part;
  });
  const pins = Object.entries(rule.pins).filter(([, count]) => count > 0);
  const about = `${rule.modulo} slots${pins.map(([unit, count]) => `, ${count} pinned to ${unit}`).join("")}`;
  return [element("h3", [`Rule ${rule.id} `, element("small", [about])]), element("div", parts, "bar")];
}

/** @type {(space: Space) => HTMLElement[]} */
function showSpace(space) {
  /** @type {(place: Place) => Content[]} */
  const figures = (place) => [verdict(place.access, place.access === "READ_WRITE"), place.instances, place.attempts];
  const rows = space.units.flatMap((unit) => [
    [element("b", [unit.code, unit.centre ? " (centre)" : ""]), "", ...figures(unit)],
    ...unit.cells.map((cell) => ["", cell.code, ...figures(cell)]),
  ]);
  const bars = space.rules.flatMap((rule) => slotBar(rule, space));
  return section(`Space ${space.id}`, [...bars, ...table(["Unit", "Cell", "Access", "Instances", "Attempts"], rows)]);
}

/** @type {(service: Service) => HTMLElement[]} */
function showService(service) {
  const about = `instances: ${service.instanceCount}; calls: ${tally(service.calls)}; retries: ${service.retries}`;
  const rows = service.instances.map((one) => [
    ...[one.address, one.unit, one.cell, one.lane, one.weight],
    ...[verdict(one.health, one.health === "healthy"), one.inFlight, one.attempts, one.failures],
  ]);
  const headings = ["Address", "Unit", "Cell", "Lane", "Weight", "Health", "In flight", "Attempts", "Failures"];
  return [element("h3", [`${service.name} `, element("small", [about])]), ...table(headings, rows)];
}

/** @type {(status: Status) => HTMLElement[]} */
function show(status) {
  const { error, warnings } = status.reload;
  const guards = [
    ...status.breakers.map(({ name, states }) => [name, "breaker", verdict(tally(states), !states["open"] && !states["half_open"])]),
    ...status.rateLimits.map(({ name, spent }) => [name, "rate limit", verdict(`${Math.round(spent * 100)}% spent`, spent < 0.9)]),
    ...status.concurrencyLimits.map(({ name, limit, inUse }) => [name, "concurrency limit", verdict(`${inUse} of ${limit} in use`, inUse < limit)]),
  ];
  return [
    ...section("The last reload failed", error ? [element("pre", [error], "bad")] : []),
    ...status.spaces.flatMap(showSpace),
    ...section("Lanes", table(["Lane", "Instances", "Attempts"], status.lanes.map((lane) => [lane.code, lane.instances, lane.attempts]))),
    ...section("Services", status.services.flatMap(showService)),
    ...section("Breakers and limiters", table(["Name", "Kind", "State"], guards)),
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
