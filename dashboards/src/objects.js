// Turns dashboards into the saved objects that Kibana and OpenSearch Dashboards import.

import { EVENTS, SAMPLES, SERVERS, TRAFFIC, ZONES } from "./query.js";

/** @typedef {{id: string, title: string, spec: import("vega-lite").TopLevelSpec}} Panel */
/** @typedef {{height: number, panels: Panel[]}} Row */
/** @typedef {{id: string, title: string, description: string, rows: Row[]}} Dashboard */
/** @typedef {"index-pattern" | "visualization" | "dashboard"} Type */
/**
 * @typedef {object} Product
 * @property {string} file
 * @property {(type: Type) => object} versions the fields that say which migrations an object needs
 * @property {string} panelVersion
 * @property {(index: string, name: string) => string} referenceName
 */

/** @type {Product[]} */
export const PRODUCTS = [
  {
    file: "kibana.ndjson",
    versions: (type) => ({
      coreMigrationVersion: "8.8.0",
      typeMigrationVersion: { "index-pattern": "8.0.0", visualization: "8.5.0", dashboard: "10.2.0" }[type],
    }),
    panelVersion: "8.14.0",
    referenceName: (index, name) => `${index}:${name}`,
  },
  {
    file: "opensearch-dashboards.ndjson",
    versions: (type) => ({
      migrationVersion: {
        [type]: { "index-pattern": "7.6.0", visualization: "7.10.0", dashboard: "7.9.3" }[type],
      },
    }),
    panelVersion: "2.0.0",
    referenceName: (_, name) => name,
  },
];

const GRID_COLUMNS = 48;
const NO_FILTERS = {
  searchSourceJSON: JSON.stringify({ query: { query: "", language: "kuery" }, filter: [] }),
};

// The installer puts the index prefix in place of `dns` in these, so that two prefixes can share a Kibana.
/** @param {string} name */
const objectId = (name) => `catchment-dns-${name}`;
/** @param {string} name */
const objectTitle = (name) => `Catchment (dns): ${name}`;

/** @param {string} pattern */
const indexPattern = (pattern) => ({
  type: /** @type {Type} */ ("index-pattern"),
  id: objectId(`indices-${pattern.split("-")[1]}`),
  attributes: { title: pattern, timeFieldName: "timestamp" },
  references: [],
});

/** @param {Panel} panel */
function visualization({ id, title, spec }) {
  const whole = {
    $schema: "https://vega.github.io/schema/vega-lite/v5.json",
    // Vega warns of an empty scale whenever the time range holds no data.
    config: { kibana: { hideWarnings: true } },
    ...spec,
  };
  const visState = {
    title: objectTitle(title),
    type: "vega",
    aggs: [],
    params: { spec: JSON.stringify(whole, null, 1) },
  };
  return {
    type: /** @type {Type} */ ("visualization"),
    id: objectId(`panel-${id}`),
    attributes: {
      title: objectTitle(title),
      description: "",
      version: 1,
      visState: JSON.stringify(visState),
      uiStateJSON: "{}",
      kibanaSavedObjectMeta: NO_FILTERS,
    },
    references: [],
  };
}

/**
 * @param {Dashboard} dashboard
 * @param {Product} product
 */
function dashboardObject({ id, title, description, rows }, product) {
  const placed = rows.flatMap(({ height, panels }, row) => {
    const y = rows.slice(0, row).reduce((above, other) => above + other.height, 0);
    const w = GRID_COLUMNS / panels.length;
    return panels.map((panel, column) => ({ panel, place: { x: column * w, y, w, h: height } }));
  });
  const panels = placed.map(({ panel, place }, position) => ({
    version: product.panelVersion,
    type: "visualization",
    gridData: { ...place, i: String(position) },
    panelIndex: String(position),
    title: panel.title,
    embeddableConfig: { title: panel.title },
    panelRefName: `panel_${position}`,
  }));
  return {
    type: /** @type {Type} */ ("dashboard"),
    id: objectId(id),
    attributes: {
      title: objectTitle(title),
      description,
      version: 1,
      timeRestore: true,
      timeFrom: "now-1h",
      timeTo: "now",
      refreshInterval: { pause: true, value: 60000 },
      optionsJSON: JSON.stringify({ useMargins: true, hidePanelTitles: false }),
      panelsJSON: JSON.stringify(panels),
      kibanaSavedObjectMeta: NO_FILTERS,
    },
    references: placed.map(({ panel }, position) => ({
      name: product.referenceName(String(position), `panel_${position}`),
      type: "visualization",
      id: objectId(`panel-${panel.id}`),
    })),
  };
}

/**
 * The file that one product imports.
 * @param {Dashboard[]} dashboards
 * @param {Product} product
 */
export function savedObjects(dashboards, product) {
  const objects = [
    ...[TRAFFIC, SERVERS, ZONES, SAMPLES, EVENTS].map(indexPattern),
    ...dashboards.flatMap(({ rows }) => rows.flatMap(({ panels }) => panels.map(visualization))),
    ...dashboards.map((dashboard) => dashboardObject(dashboard, product)),
  ];
  return objects
    .map((object) => `${JSON.stringify({ ...object, ...product.versions(object.type) })}\n`)
    .join("");
}
