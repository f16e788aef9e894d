//! Users, their sessions, API tokens and the log of who changed what.
