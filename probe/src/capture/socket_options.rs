//! The socket option that no crate offers safely.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{PACKET_FANOUT, PACKET_FANOUT_FLAG_UNIQUEID, PACKET_FANOUT_HASH, SOL_PACKET, socklen_t};

/// Joins a packet socket to a fanout group, or to a new one, and gives the group.
///
/// The kernel's hash is the same in both directions, so a handshake's packets reach one socket, and so do
/// the fragments of a datagram.
pub fn join_fanout(socket: BorrowedFd<'_>, group: Option<u16>) -> io::Result<u16> {
    let mut value: u32 =
        PACKET_FANOUT_HASH << 16 | group.map_or(PACKET_FANOUT_FLAG_UNIQUEID << 16, u32::from);
    let (fd, mut len) = (socket.as_raw_fd(), size_of::<u32>() as socklen_t);
    // SAFETY: the descriptor is open while it is borrowed, and the kernel reads `len` bytes of `value`.
    if unsafe { libc::setsockopt(fd, SOL_PACKET, PACKET_FANOUT, (&raw const value).cast(), len) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the kernel writes at most `len` bytes to `value`, for which any bits are valid.
    if unsafe { libc::getsockopt(fd, SOL_PACKET, PACKET_FANOUT, (&raw mut value).cast(), &raw mut len) } != 0
    {
        return Err(io::Error::last_os_error());
    }
    Ok(value as u16)
}
