//! A fleet of real probes and a real middleware over TLS, set up as an operator would: in Chromium.

mod journey;
mod pushing;
mod servers;
mod watching;
mod webdriver;
