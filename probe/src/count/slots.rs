//! Room for the counts that few rows have.

pub const SLOT_BITS: u32 = 20;

pub type Slot = [u32; 7];

const EMPTY: Slot = [0; 7];

pub struct Slots {
    /// Slot 0 is always empty, and stands for none. A free slot starts with the number of the next one.
    all: Vec<Slot>,
    first_free: usize,
    capacity: usize,
    used: usize,
}

impl Slots {
    pub fn new(capacity: usize) -> Self {
        let mut all = Vec::with_capacity(capacity + 1);
        all.push(EMPTY);
        Self { all, first_free: 0, capacity, used: 0 }
    }

    pub fn room(&self) -> usize {
        self.capacity - self.used
    }

    #[inline(always)]
    pub fn get(&self, number: usize) -> &Slot {
        &self.all[number]
    }

    /// Gives the numbers of both, if there is room for both. One that is empty needs none.
    #[inline]
    pub fn store(&mut self, wanted: [Slot; 2]) -> Option<[usize; 2]> {
        let needed = wanted.iter().filter(|slot| **slot != EMPTY).count();
        (needed <= self.room())
            .then(|| wanted.map(|slot| if slot == EMPTY { 0 } else { self.allocate(slot) }))
    }

    fn allocate(&mut self, slot: Slot) -> usize {
        self.used += 1;
        if self.first_free == 0 {
            self.all.push(slot);
            return self.all.len() - 1;
        }
        let next = std::mem::replace(&mut self.all[self.first_free], slot)[0];
        std::mem::replace(&mut self.first_free, next as usize)
    }

    #[inline]
    pub fn free(&mut self, number: usize) {
        if number != 0 {
            self.all[number][0] = std::mem::replace(&mut self.first_free, number) as u32;
            self.used -= 1;
        }
    }

    pub fn clear(&mut self) {
        self.all.truncate(1);
        (self.first_free, self.used) = (0, 0);
    }
}
