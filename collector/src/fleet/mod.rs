//! The wanted fleet: its description, and comparing and pushing it to the real one.
