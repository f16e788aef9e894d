//! The counts of zones, as one cell for each type, code and bucket of time that has occurred.
//!
//! A zone with little traffic so takes little room. When room runs out, the smallest zones fold.

use catchment_protocol::window::{OTHER_CODES, Transport};

use super::zones::{FOLDED, OTHER};
use crate::hash::position;

/// What a cell takes, with its share of the index.
pub const CELL_BYTES: usize = size_of::<Cell>() + 6;
/// For each label, transport and code that can never be left out.
const LAST_RESORT_CELLS: usize = 2 * (catchment_protocol::anycast::MAX_ANYCASTS + 1) * 2 * 18;
const RECENT: usize = 2048;
pub const CELLS_FIXED_BYTES: usize = LAST_RESORT_CELLS * size_of::<[u64; 2]>() + RECENT * size_of::<Cell>();
/// It matches no key.
const NO_CELL: Cell = Cell { key: CellKey(u64::MAX), count: 0, sum: 0 };
/// IANA has assigned few types from here on, and a flood can bring 65,000.
const FIRST_RARE_TYPE: u16 = 264;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Queries by type.
    Type,
    /// Queries without a question.
    Unasked,
    /// Responses by code. The sum is their bytes.
    Code,
    /// Responses by bucket of time, weighted. The sum is their microseconds.
    Time,
    /// What weighting added to the responses in `Time`.
    Reweighted,
}

/// From the top: zone, label, transport, kind and code. So the cells of one row sort together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct CellKey(pub u64);

impl CellKey {
    #[inline(always)]
    pub fn row(zone: u16, label: u8, transport: Transport) -> Self {
        Self(u64::from(zone) << 40 | u64::from(label) << 32 | u64::from(u8::from(transport)) << 24)
    }

    #[inline(always)]
    pub fn cell(self, kind: Kind, code: u16) -> Self {
        Self(self.0 & !0xff_ffff | (kind as u64) << 16 | u64::from(code))
    }

    /// Senders choose only among few keys, so the hash needs no key of its own.
    #[inline(always)]
    fn hash(self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    pub fn zone(self) -> u16 {
        (self.0 >> 40) as u16
    }

    pub fn label(self) -> u8 {
        (self.0 >> 32) as u8
    }

    pub fn transport(self) -> Transport {
        ((self.0 >> 24) as u8).into()
    }

    pub fn kind(self) -> Kind {
        [Kind::Type, Kind::Unasked, Kind::Code, Kind::Time, Kind::Reweighted]
            [usize::from((self.0 >> 16) as u8)]
    }

    pub fn code(self) -> u16 {
        self.0 as u16
    }

    pub fn moved(self, zone: u16, label: u8) -> Self {
        Self::row(zone, label, self.transport()).cell(self.kind(), self.code())
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Cell {
    pub key: CellKey,
    pub count: u64,
    pub sum: u64,
}

/// Marks, by their numbers, the zones with the fewest messages that together have a quarter of the zones'
/// cells. Tells whether there were any.
pub fn choose_smallest(cells: impl Iterator<Item = Cell>, chosen: &mut Vec<bool>) -> bool {
    let mut zones = Vec::<(u64, u32, u16)>::new();
    for Cell { key, count, .. } in cells.filter(|cell| ![OTHER, FOLDED].contains(&cell.key.zone())) {
        zones.resize(zones.len().max(usize::from(key.zone()) + 1), (0, 0, 0));
        let (messages, cells, zone) = &mut zones[usize::from(key.zone())];
        *messages += if matches!(key.kind(), Kind::Time | Kind::Reweighted) { 0 } else { count };
        (*cells, *zone) = (*cells + 1, key.zone());
    }
    chosen.resize(chosen.len().max(zones.len()), false);
    zones.retain(|&(_, cells, _)| cells > 0);
    zones.sort_unstable();
    let mut wanted = zones.iter().map(|&(_, cells, _)| cells).sum::<u32>().div_ceil(4);
    for &(_, cells, zone) in &zones {
        chosen[usize::from(zone)] |= wanted > 0;
        wanted = wanted.saturating_sub(cells);
    }
    !zones.is_empty()
}

pub struct Cells {
    /// What has been added to recent cells since their first count, each in the one place that its key gives.
    recent: Box<[Cell; RECENT]>,
    /// Open addressing. It holds positions in `cells`, whose first matches no key and stands for none.
    index: Vec<u32>,
    cells: Vec<Cell>,
    capacity: usize,
    /// A zone stays folded until the table is emptied, so that one which is listed has all its counts.
    folded: Vec<bool>,
    rare_types: usize,
    /// The counts and sums that found no room even after every zone had folded.
    last_resort: Vec<[u64; 2]>,
}

impl Cells {
    pub fn new(capacity: usize) -> Self {
        let mut cells = Vec::with_capacity(capacity + 1);
        cells.push(NO_CELL);
        let index = vec![0; capacity + capacity / 2 + 1];
        Self {
            recent: Box::new([NO_CELL; RECENT]),
            index,
            cells,
            capacity,
            folded: Vec::new(),
            rare_types: 0,
            last_resort: Vec::new(),
        }
    }

    /// Whether the next packets might make zones fold.
    pub fn is_nearly_full(&self) -> bool {
        self.cells.len() + self.capacity / 8 > self.capacity
    }

    #[inline(always)]
    pub fn add(&mut self, key: CellKey, count: u64, sum: u64) {
        match &mut self.recent[position(key.hash(), RECENT)] {
            cell if cell.key == key => (cell.count, cell.sum) = (cell.count + count, cell.sum + sum),
            _ => self.add_first(key, count, sum),
        }
    }

    #[cold]
    fn add_first(&mut self, key: CellKey, count: u64, sum: u64) {
        let at = position(key.hash(), RECENT);
        self.settle(at);
        self.add_to_table(Cell { key, count, sum });
        self.recent[at].key = key;
    }

    /// Moves a recent cell's counts to the table. It needs no room there, since its first count has found some.
    fn settle(&mut self, at: usize) {
        let cell = std::mem::replace(&mut self.recent[at], NO_CELL);
        if cell.count > 0 {
            self.add_to_table(cell);
        }
    }

    /// Adds to the cell with this key, or else gives the free place in the index for one.
    fn try_add(&mut self, more: Cell) -> Option<usize> {
        let mut at = position(more.key.hash(), self.index.len());
        while self.index[at] != 0 {
            let cell = &mut self.cells[self.index[at] as usize];
            if cell.key == more.key {
                (cell.count, cell.sum) = (cell.count + more.count, cell.sum + more.sum);
                return None;
            }
            at = if at + 1 == self.index.len() { 0 } else { at + 1 };
        }
        Some(at)
    }

    fn after_folding(&self, cell: Cell) -> Cell {
        let is_folded = self.folded.get(usize::from(cell.key.zone())) == Some(&true);
        Cell { key: if is_folded { cell.key.moved(FOLDED, cell.key.label()) } else { cell.key }, ..cell }
    }

    fn add_to_table(&mut self, more: Cell) {
        let more @ Cell { key, .. } = self.after_folding(more);
        let Some(free) = self.try_add(more) else { return };
        if key.kind() == Kind::Type && (FIRST_RARE_TYPE..OTHER_CODES as u16).contains(&key.code()) {
            if self.rare_types >= self.capacity / 8 {
                return self.add_to_table(Cell { key: key.cell(Kind::Type, OTHER_CODES as u16), ..more });
            }
            self.rare_types += 1;
        }
        if self.cells.len() <= self.capacity {
            self.index[free] = self.cells.len() as u32;
            self.cells.push(more);
        } else if self.last_resort.is_empty() && self.fold_smallest() {
            self.add_to_table(more);
        } else {
            self.add_to_last_resort(more);
        }
    }

    #[cold]
    fn fold_smallest(&mut self) -> bool {
        (0..RECENT).for_each(|at| self.settle(at));
        if !choose_smallest(self.cells[1..].iter().copied(), &mut self.folded) {
            return false;
        }
        self.index.fill(0);
        let mut kept = 1;
        for at in 1..self.cells.len() {
            let cell = self.after_folding(self.cells[at]);
            if let Some(free) = self.try_add(cell) {
                (self.index[free], self.cells[kept]) = (kept as u32, cell);
                kept += 1;
            }
        }
        self.cells.truncate(kept);
        true
    }

    /// Keeps the totals and the codes. The type and the time are given up.
    #[cold]
    fn add_to_last_resort(&mut self, Cell { key, count, sum }: Cell) {
        self.last_resort.resize(LAST_RESORT_CELLS, [0; 2]);
        let column = match key.kind() {
            Kind::Code => usize::from(key.code()),
            Kind::Type => 16,
            Kind::Unasked => 17,
            Kind::Time | Kind::Reweighted => return,
        };
        let row = usize::from(key.label()) * 2 + usize::from(key.transport().is_tcp());
        let [known_count, known_sum] = &mut self.last_resort[row * 18 + column];
        (*known_count, *known_sum) = (*known_count + count, *known_sum + sum);
    }

    /// Two lists of cells, each in order. The table must be cleared before it counts again.
    pub fn sorted(&mut self) -> (impl Iterator<Item = Cell>, impl Iterator<Item = Cell>) {
        (0..RECENT).for_each(|at| self.settle(at));
        self.cells[1..].sort_unstable_by_key(|cell| cell.key);
        let used = self.last_resort.iter().enumerate().filter(|(_, [count, _])| *count > 0);
        let mut last = Vec::from_iter(used.map(|(at, &[count, sum])| {
            let row = CellKey::row(FOLDED, (at / 36) as u8, ((at / 18 % 2) as u8).into());
            let key = match at % 18 {
                16 => row.cell(Kind::Type, OTHER_CODES as u16),
                17 => row.cell(Kind::Unasked, 0),
                code => row.cell(Kind::Code, code as u16),
            };
            Cell { key, count, sum }
        }));
        last.sort_unstable_by_key(|cell| cell.key);
        (self.cells[1..].iter().copied(), last.into_iter())
    }

    pub fn clear(&mut self) {
        // Writing only where something was leaves the other pages untouched.
        self.index.chunks_mut(64).filter(|chunk| **chunk != [0; 64]).for_each(|chunk| chunk.fill(0));
        self.cells.truncate(1);
        (self.folded, self.rare_types, self.last_resort) = Default::default();
    }
}
