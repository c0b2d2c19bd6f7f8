// Making elements. Whatever comes from the policy becomes text, and never markup.

/** @typedef {Node | string | number | null} Content */

const COLOURS = ["#2563b0", "#b4560f", "#177a5b", "#8047b3", "#a8326b", "#5b6770"];

/**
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

/** @type {(text: string | null, good: boolean) => HTMLElement} */
const verdict = (text, good) => element("span", [text], good ? "good" : "bad");

/**
 * An element of a drawing.
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} content
 * @returns {SVGElement}
 */
function shape(tag, attributes, ...content) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    made.setAttribute(name, String(value));
  }
  made.append(...content);
  return made;
}

/**
 * A number to three significant digits.
 * @type {(value: number) => string}
 */
const rounded = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/** @type {(values: number[]) => number} */
const sum = (values) => values.reduce((total, value) => total + value, 0);
