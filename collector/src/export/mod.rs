//! Delivers stored parts to Elasticsearch or OpenSearch, exactly once.
