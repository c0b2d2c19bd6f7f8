// The charts of the last minutes: requests, errors and latency, in a row for each service.

const CHART_WIDTH = 300;
const CHART_HEIGHT = 44;
/** A chart spans at least this long, and more as the history grows. */
const MIN_CHART_SECONDS = 60;

/** @typedef {{label: string, className: string, samples: Samples}} Curve */

/**
 * The path through some samples, which ends at the right edge. A sample that is null leaves a gap.
 * @param {Samples} samples
 * @param {number} slots how many samples fill the width
 * @param {number} top the value at the top edge
 * @returns {string}
 */
function curvePath(samples, slots, top) {
  const steps = samples.map((value, index) => {
    if (value === null) {
      return "";
    }
    const x = (CHART_WIDTH * (slots - samples.length + index)) / (slots - 1);
    const y = CHART_HEIGHT - (CHART_HEIGHT * value) / top;
    const point = `${x.toFixed(1)} ${y.toFixed(1)}`;
    const followsGap = (samples[index - 1] ?? null) === null;
    // A line of no length is drawn as a dot, which shows a sample that stands alone.
    return followsGap ? `M${point}h0` : `L${point}`;
  });
  return steps.join("");
}

/**
 * One chart, with the latest value of each curve and the highest of all.
 * @type {(curves: Curve[], unit: string, slots: number) => HTMLElement}
 */
function chart(curves, unit, slots) {
  const peak = Math.max(0, ...curves.flatMap(({ samples }) => samples.map((value) => value ?? 0)));
  const paths = curves.map(({ className, samples }) => {
    const isFlat = samples.every((value) => !value);
    return shape("path", { class: isFlat ? "quiet" : className, d: curvePath(samples, slots, peak || 1) });
  });
  const latest = curves.map(({ label, className, samples }) => {
    const value = samples.at(-1) ?? null;
    return element("span", [`${label} ${value === null ? "–" : rounded(value) + unit}`], value ? className : "quiet");
  });

  const caption = element("p", [...latest, element("small", [`peak ${rounded(peak)}${unit}`])]);
  const drawing = shape("svg", { viewBox: `0 0 ${CHART_WIDTH} ${CHART_HEIGHT}`, preserveAspectRatio: "none" }, ...paths);
  return element("div", [caption, drawing], "chart");
}

/** @type {(title: Content, series: Series, slots: number) => Content[]} */
function chartRow(title, series, slots) {
  const requests = [{ label: "now", className: "main", samples: series.requests }];
  const errors = [
    { label: "cancelled", className: "other", samples: series.cancellations },
    { label: "refused", className: "warn", samples: series.refusals },
    { label: "failed", className: "bad", samples: series.errors },
  ];
  const latency = [
    { label: "median", className: "main", samples: series.medianMs },
    { label: "p99", className: "other", samples: series.p99Ms },
  ];
  return [title, chart(requests, "/s", slots), chart(errors, "/s", slots), chart(latency, " ms", slots)];
}

/** @type {(status: Status) => HTMLElement[]} */
function showCharts({ name, rates }) {
  const slots = Math.max(MIN_CHART_SECONDS / rates.sampleSeconds, rates.served.requests.length);
  /** @type {(service: string, side: string) => HTMLElement} */
  const title = (service, side) => element("span", [element("b", [service]), " ", element("small", [side])]);

  const rows = [
    chartRow(title(name, "served"), rates.served, slots),
    ...rates.services.map((service) => chartRow(title(service.name, "called"), service.calls, slots)),
  ];
  const seconds = slots * rates.sampleSeconds;
  const span = seconds < 120 ? `${seconds} seconds` : `${rounded(Math.round(seconds / 6) / 10)} minutes`;
  const leftOut = rates.calledCount - rates.services.length;
  const note = leftOut > 0 ? [element("small", [`${leftOut} less busy services are left out, here and in the drawing.`])] : [];
  return section(`The last ${span}`, [...note, ...table(["Service", "Requests", "Errors", "Latency"], rows)]);
}
