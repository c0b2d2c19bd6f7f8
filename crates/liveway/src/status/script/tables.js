// The tables of spaces, lanes, services, breakers and limiters.

/** @type {Record<string, string>} */
const ACCESS_CLASSES = { READ_WRITE: "good", READ: "warn", NONE: "bad" };

/** @type {(counts: Counts) => string} */
const tally = (counts) =>
  Object.entries(counts)
    .filter(([, count]) => count > 0)
    .map(([name, count]) => `${count} ${name.replace("_", " ")}`)
    .join(", ") || "none";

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
  const figures = (place) => [element("span", [place.access], ACCESS_CLASSES[place.access ?? ""]), place.instances, place.attempts];
  const rows = space.units.flatMap((unit) => [
    [element("b", [unit.code, unit.centre ? " (centre)" : "", unit.shifting ? " (users are leaving)" : ""]), "", ...figures(unit)],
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
function showGuards(status) {
  const rows = [
    ...status.breakers.map(({ name, states }) => [name, "breaker", verdict(tally(states), !states["open"] && !states["half_open"])]),
    ...status.rateLimits.map(({ name, spent, keys }) =>
      keys
        ? [name, "rate limit for each key", verdict(`${keys.count} of ${keys.max} keys`, keys.count < keys.max)]
        : [name, "rate limit", verdict(`${Math.round(spent * 100)}% spent`, spent < 0.9)],
    ),
    ...status.concurrencyLimits.map(({ name, limit, inUse, keys }) =>
      keys
        ? [name, "concurrency limit for each key", verdict(`${inUse} in use; ${keys.count} of ${keys.max} keys`, keys.count < keys.max)]
        : [name, "concurrency limit", verdict(`${inUse} of ${limit} in use`, inUse < limit)],
    ),
  ];
  return section("Breakers and limiters", table(["Name", "Kind", "State"], rows));
}
