//! What Catchment's services agree on: windows, the pages that carry them, and the links between them.

pub mod anycast;
pub mod page;
pub mod window;
