//! The probe from outside: its command line, its library and its HTTP service.

mod answers;
mod api;
mod command_line;
mod files;
mod floods;
mod incidents;
mod lab;
mod live;
mod packets;
mod reader;
mod roles;
mod samples;
mod slow_readers;
mod streams;
mod trace;
mod windows;
mod zones;
