//! Who may sign in, and what they may do.
