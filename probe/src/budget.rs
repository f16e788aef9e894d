//! The memory budget, split up front among everything that traffic or readers can make grow.

use anyhow::ensure;
use bytesize::{ByteSize, MIB};
use catchment_protocol::listen::Limits;

use crate::config::{Config, Settings};
use crate::count::{BYTES_PER_ROW, TALLY_FIXED_BYTES};
use crate::decode::{DECODER_FIXED_BYTES, FlowLimits, HANDSHAKE_BYTES};

const MIN_MEMORY: ByteSize = ByteSize::mib(32);
/// The program's code and stacks, and the allocator's slack.
const PROGRAM_BYTES: usize = 8 * MIB as usize;
/// The threads that write answers: each has a compressor, and an arena in which the allocator keeps what
/// was freed.
const ANSWERS_BYTES: usize = 9 * MIB as usize;
/// The HTTP and TLS buffers of one connection, without its request.
const CONNECTION_BYTES: usize = 80 << 10;
/// With its prefix rows, a window of this many client rows still fits a page.
const MAX_TABLE_ROWS: usize = 700_000;
const MIN_TABLE_ROWS: usize = 4_000;
/// libpcap's ring has blocks of 256 KiB, and needs one to fill while another is read.
const MIN_SOCKET_BYTES: usize = 512 << 10;

/// What each part may use.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    /// The kernel's ring, for each interface in each capture thread.
    pub socket_bytes: usize,
    /// For each capture thread.
    pub flows: FlowLimits,
    /// Client rows in each of a capture thread's two tables.
    pub table_rows: usize,
    /// All packed rows: the ring, the open window, the simple view and what answers hold on to.
    pub store_bytes: usize,
    /// The packed rows of one window.
    pub window_bytes: usize,
}

impl Budget {
    pub fn split(config: &Config) -> anyhow::Result<Self> {
        let Settings { memory, threads, rtt_candidates_size: handshakes, .. } = config.settings;
        ensure!(memory >= MIN_MEMORY, "a memory budget of {memory} is too small; give at least 32MiB");
        let Limits { connections, request_bytes, .. } = config.limits();
        let readers_bytes = connections.saturating_mul(request_bytes.saturating_add(CONNECTION_BYTES));
        let total = usize::try_from(memory.as_u64().min(1 << 40)).unwrap_or(usize::MAX);
        let free = (total - PROGRAM_BYTES - ANSWERS_BYTES).saturating_sub(readers_bytes);
        let share = |thousandths: usize| free / 1000 * thousandths;
        let sockets = threads * config.settings.interface.len().max(1);
        let socket_bytes = (share(100) / sockets).clamp(MIN_SOCKET_BYTES, 1 << 30);
        let handshakes = handshakes.unwrap_or((share(36) / HANDSHAKE_BYTES).min(1 << 24));
        let flow_bytes = (share(20) / threads).min(64 << 20);
        let flows =
            FlowLimits { handshakes: handshakes / threads, stream_bytes: flow_bytes, held_bytes: flow_bytes };

        let fixed = DECODER_FIXED_BYTES + 2 * (TALLY_FIXED_BYTES + flow_bytes);
        let taken = (socket_bytes * sockets + fixed * threads)
            .saturating_add(handshakes.saturating_mul(HANDSHAKE_BYTES));
        let left = free.saturating_sub(taken);
        let table_rows = (left / 100 * 48 / (2 * BYTES_PER_ROW)).min(MAX_TABLE_ROWS * threads) / threads;
        ensure!(
            table_rows >= MIN_TABLE_ROWS,
            "a memory budget of {memory} leaves no room to count in; raise `memory`, or lower `threads`, \
             `rtt_candidates_size`, [limits] or the number of interfaces"
        );
        let store_bytes = left - 2 * threads * table_rows * BYTES_PER_ROW;
        Ok(Self {
            socket_bytes,
            flows,
            table_rows,
            store_bytes,
            window_bytes: (store_bytes / 8).min(16 << 20),
        })
    }

    /// What a decompressor may use when files are read: there is then one tally, and nothing to serve.
    pub fn decompressor_bytes(&self) -> usize {
        ANSWERS_BYTES + self.socket_bytes + self.store_bytes + self.table_rows * BYTES_PER_ROW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(settings: &str) -> anyhow::Result<Budget> {
        Budget::split(&catchment_protocol::settings::parse(&format!("[settings]\n{settings}"), "a test")?)
    }

    #[test]
    fn the_default_holds_300_000_rows() {
        assert!(split("").unwrap().table_rows >= 300_000);
    }

    #[test]
    fn settings_that_cannot_fit_are_refused() {
        assert!(split("memory = '31MiB'").is_err());
        assert!(split("memory = '32MiB'\nthreads = 2\ninterface = ['a', 'b']").is_ok());
        assert!(split("memory = '32MiB'\nthreads = 16").is_err());
        assert!(split("rtt_candidates_size = 9000000000000000000").is_err());
        assert!(split("memory = '1000PiB'").is_ok());
    }
}
