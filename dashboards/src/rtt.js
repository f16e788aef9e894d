// How far away the clients are.

import { UNITS, dots, lines } from "./charts.js";
import { AS_NAME, DEEP, SPAN, TRAFFIC, asLabel, busiest, each, eachOf, eachTime } from "./query.js";
import { overTime, ratio, search, sum } from "./query.js";

const SUMS = {
  sampled: sum("RTT_sum"),
  samples: sum("RTT_queries"),
  weighted: sum("RTT_weighted_sum"),
  covered: sum("RTT_weighted_queries"),
};

const BOTH_MEANS = eachOf({
  mean: ratio("datum.bucket", "sampled", "samples"),
  weighted: ratio("datum.bucket", "weighted", "covered"),
});

const overall = lines(
  search(TRAFFIC, { ...SPAN, ...overTime(SUMS) }, [...eachTime("datum"), ...BOTH_MEANS]),
  UNITS.milliseconds,
);

const coverage = lines(
  search(TRAFFIC, { ...SPAN, ...overTime({ covered: SUMS.covered, queries: sum("queries") }) }, [
    ...eachTime("datum"),
    ...eachOf({ coverage: ratio("datum.bucket", "covered", "queries") }),
  ]),
  UNITS.share,
  { legend: false },
);

/**
 * @param {object} terms
 * @param {string} label an expression for the label of `datum.bucket`
 */
const rttBy = (terms, label = "datum.bucket.key") =>
  dots(
    search(TRAFFIC, { groups: terms }, [
      ...each("datum.groups.buckets", "bucket"),
      { calculate: label, as: "label" },
      { calculate: "datum.bucket.queries.value", as: "queries" },
      ...BOTH_MEANS,
    ]),
    UNITS.milliseconds,
  );

/** @param {string} field */
const rttByPlace = (field) => rttBy(busiest(field, 25, SUMS, { ...DEEP, missing: "unknown" }));

const byAsn = rttBy(busiest("as_number", 25, { ...SUMS, ...AS_NAME }, DEEP), asLabel("datum.bucket"));

/** @type {import("./objects.js").Dashboard} */
export const rtt = {
  id: "rtt",
  title: "Round-trip time",
  description:
    "The mean counts each TCP handshake once. The weighted mean counts each query of every client " +
    "that has an estimate. Rankings put the busiest first.",
  rows: [
    {
      height: 14,
      panels: [
        { id: "rtt-over-time", title: "Mean and weighted RTT", spec: overall },
        { id: "rtt-coverage", title: "Queries from clients with an RTT estimate", spec: coverage },
      ],
    },
    {
      height: 18,
      panels: [
        { id: "rtt-by-location", title: "RTT by location", spec: rttByPlace("location") },
        { id: "rtt-by-subregion", title: "RTT by subregion", spec: rttByPlace("subregion") },
      ],
    },
    {
      height: 18,
      panels: [
        { id: "rtt-by-country", title: "RTT by country", spec: rttByPlace("country") },
        { id: "rtt-by-asn", title: "RTT by ASN", spec: byAsn },
      ],
    },
  ],
};
