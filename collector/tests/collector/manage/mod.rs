//! Tests of manage.
