// What the servers were asked, what they answered, and whether all of it was seen.

import { UNITS, lines, log, stacked } from "./charts.js";
import { EVENTS, SERVERS, SPAN, each, eachOf, eachTime, overTime, rate, search, sum } from "./query.js";

const QUERY_TYPES = [
  "A",
  "AAAA",
  "ANY",
  "CNAME",
  "DNSKEY",
  "DS",
  "HTTPS",
  "MX",
  "NS",
  "PTR",
  "SOA",
  "SRV",
  "TXT",
];
const RESPONSE_CODES = ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "NOTAUTH"];

/** @param {string} name */
const summed = (name) => `datum.bucket.${name}.value`;

/**
 * @param {Record<string, string>} fields the field behind each sum
 * @param {Record<string, string>} counts an expression over those sums for each series
 */
const rates = (fields, counts) =>
  search(
    SERVERS,
    {
      ...SPAN,
      ...overTime(Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, sum(field)]))),
    },
    [
      ...eachTime("datum"),
      ...eachOf(Object.fromEntries(Object.entries(counts).map(([series, count]) => [series, rate(count)]))),
    ],
  );

/**
 * The named parts of a total, and the rest of it as `other`.
 * @param {string} group
 * @param {string[]} names
 * @param {string} total
 */
const breakdown = (group, names, total) =>
  rates(
    { total, ...Object.fromEntries(names.map((name) => [name, `${group}.${name}`])) },
    {
      ...Object.fromEntries(names.map((name) => [name, summed(name)])),
      other: ["total", ...names].map(summed).join(" - "),
    },
  );

/** @param {string[]} names counters of capture health */
const health = (names) =>
  rates(
    Object.fromEntries(names.map((name) => [name, `health.${name}`])),
    Object.fromEntries(names.map((name) => [name.replaceAll("_", " "), summed(name)])),
  );

/** @param {string} things */
const perSecond = (things) => ({ ...UNITS.rate, title: `${things} per second` });

const queryTypes = stacked(breakdown("qtypes", QUERY_TYPES, "queries"), UNITS.rate, { many: true });
const responseCodes = stacked(breakdown("rcodes", RESPONSE_CODES, "responses"), perSecond("responses"));

/** @type {import("./objects.js").Dashboard} */
export const messages = {
  id: "messages",
  title: "Query types and response codes",
  description: "Counted for each server, not for each client: filter by location or dns.",
  rows: [
    { height: 16, panels: [{ id: "query-types", title: "Query types", spec: queryTypes }] },
    { height: 16, panels: [{ id: "response-codes", title: "Response codes", spec: responseCodes }] },
  ],
};

const watched = stacked(
  rates({ observed: "observed_ms" }, { servers: `${summed("observed")} / 1000` }),
  {
    title: "servers",
    format: ",.2~f",
  },
  { legend: false },
);

const unseen = lines(
  health(["kernel_drops", "interface_drops", "undecodable_packets"]),
  perSecond("packets"),
);

const folded = lines(
  rates(
    {
      table: "health.table_folded_queries",
      ring: "health.ring_folded_queries",
      cap: "export_folded_queries",
    },
    { "full table": summed("table"), "full ring": summed("ring"), "document cap": summed("cap") },
  ),
  UNITS.rate,
);

const events = stacked(
  search(EVENTS, { ...SPAN, ...overTime({ kinds: { terms: { field: "kind", size: 50 } } }) }, [
    ...eachTime("datum"),
    ...each("datum.bucket.kinds.buckets", "kind"),
    { calculate: "datum.kind.key", as: "series" },
    { calculate: rate("60 * datum.kind.doc_count"), as: "value" },
  ]),
  { ...UNITS.rate, title: "events per minute" },
);

const LATEST_EVENTS = 20;
const EVENT = "datum.hit._source";

const latest = log(
  search(EVENTS, { latest: { top_hits: { size: LATEST_EVENTS, sort: [{ timestamp: "desc" }] } } }, [
    ...each("datum.latest.hits.hits", "hit"),
    {
      calculate:
        `timeFormat(datum.hit.sort[0], '%Y-%m-%d %H:%M:%S') + ' · ' + ${EVENT}.kind + ' · ' + ` +
        `(${EVENT}.location ? ${EVENT}.location + (${EVENT}.dns ? ' / ' + ${EVENT}.dns : '') + ' · ' : '') + ` +
        `${EVENT}.message`,
      as: "value",
    },
  ]),
  LATEST_EVENTS,
);

/** @type {import("./objects.js").Dashboard} */
export const pipeline = {
  id: "pipeline",
  title: "Pipeline health",
  description: "Whether every server was watched and every packet seen. Filter by location or dns.",
  rows: [
    {
      height: 12,
      panels: [
        { id: "servers-watched", title: "Servers watched", spec: watched },
        { id: "unseen-packets", title: "Packets that could not be counted", spec: unseen },
      ],
    },
    {
      height: 12,
      panels: [
        { id: "folded-queries", title: "Queries counted without their client", spec: folded },
        { id: "events", title: "Events", spec: events },
      ],
    },
    { height: 16, panels: [{ id: "latest-events", title: "Latest events", spec: latest }] },
  ],
};
