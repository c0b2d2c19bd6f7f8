// The drawing of where attempts go: from each service to its units, their cells, and the lanes.

const COLUMN_TITLES = ["Service", "Unit", "Cell", "Lane"];
const BOX_WIDTH = 176;
const BOX_HEIGHT = 42;
const COLUMN_STEP = 308;
const ROW_STEP = 52;
const TITLE_HEIGHT = 22;
const MAX_LINK_WIDTH = 26;
/** Of more boxes in a column, those in trouble and then the busiest are drawn. */
const MAX_BOXES = 24;
const MAX_LABEL_LENGTH = 22;

/**
 * A service, a unit, a cell or a lane. `access` and `openBreakers` say whether it is in trouble.
 * @typedef {{label: string, attempts: number, failures: number, access: string | null, openBreakers: number}} Box
 * @typedef {{from: Box, to: Box, attempts: number, colour: string}} Link
 * @typedef {{columns: Map<string, Box>[], links: Map<string, Link>}} Graph
 * @typedef {Map<Box, {x: number, y: number}>} Layout
 */

/**
 * The box with this key, which is made if the column has none.
 * @type {(graph: Graph, column: number, key: string, label: string) => Box}
 */
function boxOf(graph, column, key, label) {
  const boxes = (graph.columns[column] ??= new Map());
  const box = boxes.get(key) ?? { label, attempts: 0, failures: 0, access: null, openBreakers: 0 };
  boxes.set(key, box);
  return box;
}

/** @type {(graph: Graph, unit: string) => Box} */
const unitBox = (graph, unit) => boxOf(graph, 1, unit, unit || "no unit");

/** @type {(graph: Graph, unit: string, cell: string) => Box} */
const cellBox = (graph, unit, cell) => boxOf(graph, 2, JSON.stringify([unit, cell]), cell || "no cell");

/**
 * Adds a flow to the four boxes on its way, and to the three links between them. Links have their unit's colour.
 * @type {(graph: Graph, service: ServiceRates, flow: Flow) => void}
 */
function addFlow(graph, service, flow) {
  const source = boxOf(graph, 0, service.name, service.name);
  const unit = unitBox(graph, flow.unit);
  const cell = cellBox(graph, flow.unit, flow.cell);
  const lane = boxOf(graph, 3, flow.lane, flow.lane || "no lane");
  for (const box of [source, unit, cell, lane]) {
    box.attempts += flow.attempts;
    box.failures += flow.failures;
  }
  cell.openBreakers += flow.openBreakers;

  const colour = COLOURS[[...(graph.columns[1]?.values() ?? [])].indexOf(unit) % COLOURS.length] ?? "";
  /** @type {(from: Box, to: Box, ...key: string[]) => void} */
  const join = (from, to, ...key) => {
    const link = graph.links.get(JSON.stringify(key)) ?? { from, to, attempts: 0, colour };
    link.attempts += flow.attempts;
    graph.links.set(JSON.stringify(key), link);
  };
  join(source, unit, "to unit", service.name, flow.unit);
  join(unit, cell, "to cell", flow.unit, flow.cell);
  join(cell, lane, "to lane", flow.unit, flow.cell, flow.lane);
}

/**
 * Every unit and cell of the policy has a box, even if nothing goes there.
 * @type {(status: Status) => Graph}
 */
function graphOf({ spaces, rates }) {
  /** @type {Graph} */
  const graph = { columns: COLUMN_TITLES.map(() => new Map()), links: new Map() };
  for (const unit of spaces.flatMap((space) => space.units)) {
    unitBox(graph, unit.code).access = unit.access;
    for (const cell of unit.cells) {
      // A cell can do no more than its unit.
      const isUnitStricter = unit.access !== "READ_WRITE" && cell.access !== "NONE";
      cellBox(graph, unit.code, cell.code).access = isUnitStricter ? unit.access : cell.access;
    }
  }
  for (const service of rates.services) {
    boxOf(graph, 0, service.name, service.name).openBreakers = service.openBreakers;
    service.flows.forEach((flow) => addFlow(graph, service, flow));
  }
  return graph;
}

/**
 * What is wrong with a box, or null.
 * @type {(box: Box) => {text: string, className: string} | null}
 */
function troubleOf({ access, openBreakers }) {
  if (access === "NONE") {
    return { text: "closed", className: "closed" };
  }
  if (openBreakers > 0) {
    return { text: openBreakers === 1 ? "breaker open" : `${openBreakers} breakers open`, className: "tripped" };
  }
  return access === "READ" ? { text: "read only", className: "read-only" } : null;
}

/**
 * The boxes of a column that are drawn, in their own order.
 * @type {(column: Map<string, Box>) => Box[]}
 */
function drawnBoxes(column) {
  const boxes = [...column.values()];
  /** @type {(box: Box) => number} */
  const inTrouble = (box) => Number(troubleOf(box) !== null);
  const byImportance = [...boxes].sort((one, other) => inTrouble(other) - inTrouble(one) || other.attempts - one.attempts);
  const kept = new Set(byImportance.slice(0, MAX_BOXES));
  return boxes.filter((box) => kept.has(box));
}

/**
 * Spreads each column's boxes over the height of the longest.
 * @type {(columns: Box[][], height: number) => Layout}
 */
function layOut(columns, height) {
  /** @type {Layout} */
  const layout = new Map();
  columns.forEach((boxes, column) => {
    boxes.forEach((box, row) => {
      layout.set(box, { x: column * COLUMN_STEP, y: TITLE_HEIGHT + ((row + 0.5) * height) / boxes.length });
    });
  });
  return layout;
}

/** @type {(link: Link, layout: Layout, total: number) => SVGElement[]} */
function drawLink({ from, to, attempts, colour }, layout, total) {
  const start = layout.get(from);
  const end = layout.get(to);
  if (!start || !end) {
    return [];
  }

  const left = start.x + BOX_WIDTH;
  const middle = (left + end.x) / 2;
  const d = `M${left} ${start.y}C${middle} ${start.y} ${middle} ${end.y} ${end.x} ${end.y}`;
  const hint = shape("title", {}, `${from.label} to ${to.label}: ${rounded(attempts)} attempts a second`);
  if (attempts === 0) {
    return [shape("path", { class: "link idle", d }, hint)];
  }
  return [shape("path", { class: "link", d, stroke: colour, "stroke-width": Math.max(1.5, (MAX_LINK_WIDTH * attempts) / total) }, hint)];
}

/** @type {(box: Box, x: number, y: number) => SVGElement} */
function drawBox(box, x, y) {
  const trouble = troubleOf(box);
  const failing = box.failures > 0 && box.attempts > 0 ? `${Math.min(100, Math.ceil((100 * box.failures) / box.attempts))}% fail` : "";
  const detail = [`${rounded(box.attempts)}/s`, trouble?.text ?? failing].filter(Boolean).join(" · ");
  const label = box.label.length > MAX_LABEL_LENGTH ? `${box.label.slice(0, MAX_LABEL_LENGTH - 1)}…` : box.label;

  return shape(
    "g",
    { class: `box ${trouble?.className ?? (failing ? "failing" : "")}`.trim(), transform: `translate(${x} ${y - BOX_HEIGHT / 2})` },
    shape("title", {}, `${box.label}: ${detail}`),
    shape("rect", { width: BOX_WIDTH, height: BOX_HEIGHT, rx: 5 }),
    shape("text", { class: "label", x: 9, y: 17 }, label),
    shape("text", { class: "detail", x: 9, y: 34 }, detail),
  );
}

/** @type {(status: Status) => HTMLElement[]} */
function showFlows(status) {
  const graph = graphOf(status);
  const columns = graph.columns.map(drawnBoxes);
  const height = ROW_STEP * Math.max(...columns.map((boxes) => boxes.length));
  if (height === 0) {
    return [];
  }

  const layout = layOut(columns, height);
  const total = sum(status.rates.services.flatMap(({ flows }) => flows.map((flow) => flow.attempts)));
  const titles = graph.columns.map(({ size }, column) => {
    const title = `${COLUMN_TITLES[column]}${size > MAX_BOXES ? ` (${MAX_BOXES} of ${size})` : ""}`;
    return shape("text", { class: "heading", x: column * COLUMN_STEP, y: 14 }, title);
  });
  const width = (columns.length - 1) * COLUMN_STEP + BOX_WIDTH;
  const drawing = shape(
    "svg",
    { class: "flows", viewBox: `-2 0 ${width + 4} ${TITLE_HEIGHT + height}`, role: "img", "aria-label": "Where traffic goes" },
    ...titles,
    ...[...graph.links.values()].flatMap((link) => drawLink(link, layout, total)),
    ...[...layout].map(([box, { x, y }]) => drawBox(box, x, y)),
  );

  const about = `This process's attempts a second, over the last ${status.rates.flowSeconds} seconds. Nothing goes along a dotted line.`;
  return section("Where traffic goes", [element("small", [about]), element("div", [drawing])]);
}
