//! Queries that are kept whole in case no response comes, since a sample of one needs its name and client.
//!
//! At a low rate every query is kept until it is answered. Otherwise a share is, chosen by chance.

use catchment_protocol::window::Transport;

use super::samples::Asked;
use super::waiting::{PATIENCE_NS, Waiting, survives};
use crate::decode::{Message, NS_PER_S, Name, Question};

pub const SUSPECT_BYTES: usize = size_of::<Suspect>() + 2;
pub const NO_SUSPECT: u16 = u16::MAX;
/// Copying a query takes time, so fewer than twice this many are kept each second.
const RATE: u64 = 1024;

#[derive(Clone, Copy)]
pub struct Suspect {
    /// As in its `Waiting`, and 0 in a free place.
    hash: u64,
    time_ns: u64,
    pub asked: Asked,
    pub doublings: u8,
    client: u128,
    server: u128,
    ipv6: bool,
    transport: Transport,
    /// The type and the class.
    question: Option<(u16, u16)>,
    /// The length and the labels.
    name: Option<(u8, u8)>,
    name_bytes: [u8; 254],
}

impl Suspect {
    /// The query, without its ports and its id.
    pub fn message(&self) -> Message<'_> {
        let Self { time_ns, client, server, ipv6, transport, asked: Asked { flags, len, .. }, .. } = *self;
        let name = self.name.map(|(len, labels)| Name::new(&self.name_bytes[..len.into()], len, labels));
        let question = self.question.map(|(qtype, qclass)| Question { name, qtype, qclass });
        let (client_port, server_port, id) = (0, 0, 0);
        Message {
            time_ns,
            client,
            server,
            ipv6,
            client_port,
            server_port,
            transport,
            id,
            flags,
            len,
            question,
        }
    }
}

pub struct Suspects {
    /// It grows within its first capacity.
    all: Vec<Suspect>,
    free: Vec<u16>,
    capacity: usize,
    /// One query in two to the power of this is kept.
    doublings: u8,
    /// The random numbers that then let one in.
    chance: u64,
    /// The queries since `advanced_ns`.
    queries: u64,
    advanced_ns: u64,
    /// No suspect is older.
    oldest_ns: u64,
    random: fastrand::Rng,
}

impl Suspects {
    /// With a capacity of 0 it keeps none.
    pub fn new(capacity: usize, seed: u64) -> Self {
        let (all, free, random) =
            (Vec::with_capacity(capacity), Vec::with_capacity(capacity), fastrand::Rng::with_seed(seed));
        let chance = if capacity == 0 { 0 } else { u64::MAX };
        Self { all, free, capacity, doublings: 0, chance, queries: 0, advanced_ns: 0, oldest_ns: 0, random }
    }

    fn set_doublings(&mut self, doublings: u8) {
        (self.doublings, self.chance) = (doublings, u64::MAX.unbounded_shr(doublings.into()));
    }

    /// Draws whether the next query is to be kept.
    #[inline(always)]
    pub fn wants(&mut self) -> bool {
        self.queries += 1;
        self.random.u64(..) < self.chance
    }

    /// Keeps a query that is wanted, unless it is thinned out at once, and gives its number.
    #[cold]
    pub fn keep(&mut self, hash: u64, message: &Message<'_>, asked: Asked) -> u16 {
        let mut doublings = self.doublings;
        while self.free.is_empty() && self.all.len() == self.capacity {
            self.set_doublings(self.doublings + 1);
            let (wanted, random) = (self.doublings, &mut self.random);
            release(&mut self.all, &mut self.free, |suspect| {
                !survives(&mut suspect.doublings, wanted, random)
            });
        }
        if !survives(&mut doublings, self.doublings, &mut self.random) {
            return NO_SUSPECT;
        }
        let Message { time_ns, client, server, ipv6, transport, question, .. } = *message;
        let mut name_bytes = [0; 254];
        let name = question.and_then(|question| question.name).map(|name| {
            name_bytes[..name.len.into()].copy_from_slice(name.suffix(name.len));
            (name.len, name.labels)
        });
        let question = question.map(|question| (question.qtype, question.qclass));
        let suspect = Suspect {
            hash,
            time_ns,
            asked,
            doublings,
            client,
            server,
            ipv6,
            transport,
            question,
            name,
            name_bytes,
        };
        self.oldest_ns = self.oldest_ns.min(time_ns);
        let Some(number) = self.free.pop() else {
            self.all.push(suspect);
            return self.all.len() as u16 - 1;
        };
        self.all[usize::from(number)] = suspect;
        number
    }

    #[inline(always)]
    pub fn has<T>(&self, waiting: &Waiting<T>) -> bool {
        let suspect = self.all.get(usize::from(waiting.suspect));
        suspect.is_some_and(|suspect| suspect.hash == waiting.hash && suspect.time_ns == waiting.time_ns)
    }

    /// Forgets a query that has been answered.
    #[inline(always)]
    pub fn clear<T>(&mut self, waiting: &Waiting<T>) {
        if self.has(waiting) {
            self.all[usize::from(waiting.suspect)].hash = 0;
            self.free.push(waiting.suspect);
        }
    }

    /// Visits and forgets those that have waited in vain, and fits the share to the traffic.
    pub fn advance(&mut self, now_ns: u64, mut unanswered: impl FnMut(&Suspect)) {
        if self.capacity == 0 {
            return;
        }
        if self.oldest_ns.abs_diff(now_ns) > PATIENCE_NS {
            self.oldest_ns = now_ns;
            release(&mut self.all, &mut self.free, |suspect| {
                let is_over = suspect.time_ns.abs_diff(now_ns) > PATIENCE_NS;
                if is_over {
                    unanswered(suspect);
                } else {
                    self.oldest_ns = self.oldest_ns.min(suspect.time_ns);
                }
                is_over
            });
        }
        let elapsed_ns = std::mem::replace(&mut self.advanced_ns, now_ns).abs_diff(now_ns).max(1);
        let rate = std::mem::take(&mut self.queries).saturating_mul(NS_PER_S) / elapsed_ns;
        let has_room = self.all.len() - self.free.len() < self.capacity / 4;
        let least = (rate / RATE).max(1).ilog2() as u8;
        self.set_doublings(self.doublings.saturating_sub(has_room.into()).max(least));
    }

    /// Visits and forgets all.
    pub fn finish(&mut self, unanswered: impl FnMut(&Suspect)) {
        self.all.iter().filter(|suspect| suspect.hash != 0).for_each(unanswered);
        self.all.clear();
        self.free.clear();
    }
}

fn release(all: &mut [Suspect], free: &mut Vec<u16>, mut is_done: impl FnMut(&mut Suspect) -> bool) {
    for (suspect, number) in all.iter_mut().zip(0..) {
        if suspect.hash != 0 && is_done(suspect) {
            suspect.hash = 0;
            free.push(number);
        }
    }
}
