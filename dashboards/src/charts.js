// The few kinds of chart that all panels share. Each draws rows of `series` and `value`.

/** @typedef {import("vega-lite").TopLevelSpec} Spec */
/** @typedef {{data: Spec["data"] & object, transform: import("./query.js").Transforms}} Rows */
/** @typedef {{title: string, format: string}} Unit */

/** @type {Record<"queries" | "rate" | "milliseconds" | "share", Unit>} */
export const UNITS = {
  queries: { title: "queries", format: ",.0f" },
  rate: { title: "queries per second", format: ",.3~r" },
  milliseconds: { title: "milliseconds", format: ",.1~f" },
  share: { title: "share of queries", format: ".1~%" },
};

const TIME = /** @type {const} */ ({ field: "start", type: "temporal", title: null });
const TIME_AXIS = { tickCount: 6, grid: false, labelOverlap: true };
const LEGEND = { title: null, symbolLimit: 16, labelLimit: 220 };
const WHEN = /** @type {const} */ ({ ...TIME, title: "from", format: "%Y-%m-%d %H:%M" });
const SERIES = /** @type {const} */ ({ field: "series", type: "nominal", title: "name" });

/** @param {Unit} unit */
const value = (unit) => /** @type {const} */ ({ field: "value", type: "quantitative", ...unit });

/** @param {Unit} unit */
const valueAxis = ({ title, format }) =>
  /** @type {const} */ ({ field: "value", type: "quantitative", title, axis: { format, tickCount: 5 } });

/** @typedef {{legend?: boolean, many?: boolean, field?: string}} Colours */

/** @param {Colours} colours */
const colour = ({ legend = true, many = false, field = SERIES.field }) => ({
  ...SERIES,
  field,
  legend: legend ? LEGEND : null,
  ...(many ? { scale: { scheme: /** @type {const} */ ("tableau20") } } : {}),
});

/**
 * An unseen layer that stretches the time axis over the picker's range. Without it, a chart would end
 * with its data and hide that the data has stopped.
 * @type {import("vega-lite/build/src/spec/unit.js").UnitSpec<string>}
 */
const PICKED_RANGE = {
  transform: [
    { sample: 1 },
    { calculate: "datum.picked.buckets[0].from", as: "start" },
    { calculate: "datum.picked.buckets[0].to", as: "end" },
  ],
  mark: { type: "rule", opacity: 0 },
  encoding: { x: TIME, x2: { field: "end" } },
};

/**
 * Series that add up to a whole. Time without data stays blank.
 * @param {Rows} rows
 * @param {Unit} unit
 * @param {Colours} [colours]
 * @returns {Spec}
 */
export const stacked = ({ data, transform }, unit, colours = {}) => ({
  data,
  transform: [
    ...transform,
    { filter: "datum.value > 0" },
    { stack: "value", groupby: ["start"], sort: [{ field: "series" }], as: ["bottom", "top"] },
  ],
  layer: [
    {
      // The outline keeps a minute visible in a range of years.
      mark: { type: "rect", strokeWidth: 0.6 },
      encoding: {
        x: { ...TIME, axis: TIME_AXIS },
        x2: { field: "end" },
        y: { ...valueAxis(unit), field: "top", scale: { zero: true } },
        y2: { field: "bottom" },
        stroke: colour(colours),
        color: colour(colours),
        tooltip: [WHEN, SERIES, value(unit)],
      },
    },
    PICKED_RANGE,
  ],
});

/**
 * Series to compare. A null breaks its line, and points keep a lone value visible.
 * @param {Rows} rows
 * @param {Unit} unit
 * @param {Colours} [colours]
 * @returns {Spec}
 */
export const lines = (rows, unit, colours = {}) => ({
  ...rows,
  layer: [
    {
      mark: { type: "line", strokeWidth: 1.5, point: { size: 14 } },
      encoding: {
        x: { ...TIME, axis: TIME_AXIS },
        y: valueAxis(unit),
        color: colour(colours),
        detail: SERIES,
        tooltip: [WHEN, SERIES, value(unit)],
      },
    },
    PICKED_RANGE,
  ],
});

/** Rows with a `label`, ordered by their `queries`. */
const RANK = /** @type {const} */ ({
  field: "label",
  type: "nominal",
  title: null,
  sort: { field: "queries", op: "max", order: "descending" },
  axis: { labelLimit: 260 },
});
const LABEL = /** @type {const} */ ({ field: "label", type: "nominal", title: "of" });
const QUERIES = /** @type {const} */ ({ field: "queries", type: "quantitative", ...UNITS.queries });

/**
 * A bar for each label, the busiest first.
 * @param {Rows} rows
 * @param {Unit} unit
 * @returns {Spec}
 */
export const ranking = (rows, unit) => ({
  ...rows,
  mark: "bar",
  encoding: { y: RANK, x: valueAxis(unit), tooltip: [LABEL, value(unit)] },
});

/**
 * A bar for each label, divided among its series.
 * @param {Rows} rows
 * @returns {Spec}
 */
export const shares = (rows) => ({
  ...rows,
  mark: { type: "bar", stroke: "white", strokeWidth: 0.5 },
  encoding: {
    y: RANK,
    x: { ...valueAxis(UNITS.share), scale: { domain: [0, 1] } },
    color: colour({ legend: false, many: true }),
    tooltip: [LABEL, SERIES, value(UNITS.share)],
  },
});

/**
 * A mark for each series of each label, the busiest label first.
 * @param {Rows} rows
 * @param {Unit} unit
 * @returns {Spec}
 */
export const dots = (rows, unit) => ({
  ...rows,
  mark: { type: "point", filled: true, size: 70, opacity: 0.85 },
  encoding: {
    y: { ...RANK, axis: { ...RANK.axis, grid: true } },
    x: valueAxis(unit),
    color: { ...SERIES, legend: { title: null, orient: "top" } },
    shape: SERIES,
    tooltip: [LABEL, SERIES, value(unit), QUERIES],
  },
});

/**
 * The text of a figure, or a dash.
 * @param {string} number an expression
 * @param {string} format
 */
export const shown = (number, format) => `isValid(${number}) ? format(${number}, '${format}') : '–'`;

/** Text in this style takes its colour from the light or dark theme. */
const THEMED = "guide-label";

/**
 * Large figures side by side, each from a row with `series` and `value` as text.
 * @param {Rows} rows
 * @returns {Spec}
 */
export const figures = (rows) => ({
  ...rows,
  view: { stroke: null },
  mark: { type: "text", style: THEMED, fontSize: 26 },
  encoding: {
    x: {
      ...SERIES,
      title: null,
      sort: null,
      axis: { labelAngle: 0, labelFontSize: 13, domain: false, ticks: false },
    },
    text: { field: "value", type: "nominal" },
  },
});

/**
 * A line of text for each row with `value` and a `start` time, the newest first.
 * @param {Rows} rows
 * @param {number} length
 * @returns {Spec}
 */
export const log = ({ data, transform }, length) => ({
  data,
  transform: [...transform, { window: [{ op: "row_number", as: "line" }] }],
  view: { stroke: null },
  mark: { type: "text", style: THEMED, align: "left", fontSize: 12, x: 0, limit: { expr: "width" } },
  encoding: {
    y: { field: "line", type: "quantitative", axis: null, scale: { domain: [length, 1], zero: false } },
    text: { field: "value", type: "nominal" },
    tooltip: { field: "value", type: "nominal" },
  },
});
