//! Reading many servers side by side, so that slow and failing ones cost the others neither time nor memory.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use super::{Link, LinkError, Received, Request};
use crate::room::{Room, Turn};

/// A request is slow once it has taken its timeout divided by this.
const SLOW_DIVISOR: u32 = 5;
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// For the large answers of healthy servers, and for those of the others.
const PROMPT_BYTES: u32 = 256 << 20;
const SLOW_BYTES: u32 = 96 << 20;

/// Places and memory for requests: one lane for servers that answer promptly, and one for the rest.
#[derive(Debug)]
pub struct Lanes {
    prompt: Lane,
    slow: Lane,
    /// Whether a slow request takes a place in both lanes.
    is_nested: bool,
}

#[derive(Debug)]
struct Lane {
    places: Semaphore,
    room: Room,
}

impl Lane {
    fn new(places: usize, bytes: u32) -> Self {
        Self { places: Semaphore::new(places), room: Room::new("a large answer that stood still", bytes) }
    }

    async fn enter(&self) -> SemaphorePermit<'_> {
        self.places.acquire().await.expect("the semaphore is never closed")
    }
}

impl Lanes {
    /// Each lane has so many places of its own.
    pub fn apart(places: usize) -> Self {
        Self {
            prompt: Lane::new(places, PROMPT_BYTES),
            slow: Lane::new(places, SLOW_BYTES),
            is_nested: false,
        }
    }

    /// So many places in all, of which slow requests keep at most half while others wait.
    pub fn nested(places: usize) -> Self {
        Self { slow: Lane::new(places.div_ceil(2), SLOW_BYTES), is_nested: true, ..Self::apart(places) }
    }

    /// Sends a request, which must be safe to repeat. A large answer comes with the turn that pays for
    /// its memory, to be held for as long as the answer is.
    pub async fn send(
        &self,
        link: &Link,
        request: &Request,
        is_failing: bool,
    ) -> Result<(Received, Option<Turn>), LinkError> {
        if !is_failing {
            let place = self.prompt.enter().await;
            tokio::select! {
                biased;
                outcome = link.send_within(request, Some(&self.prompt.room)) => return outcome,
                () = self.move_over(place, link.endpoint().timeout / SLOW_DIVISOR) => {}
            }
        }
        let _slow_place = self.slow.enter().await;
        let _place = if self.is_nested { Some(self.prompt.enter().await) } else { None };
        link.send_within(request, Some(&self.slow.room)).await
    }

    /// Moves a request to the slow lane once it is slow. Returns only if it must start again at the back
    /// of that lane, because both are full.
    async fn move_over(&self, place: SemaphorePermit<'_>, after: Duration) {
        sleep(after).await;
        loop {
            if let Ok(_slow_place) = self.slow.places.try_acquire() {
                let _place = self.is_nested.then_some(place);
                return std::future::pending().await;
            }
            if self.prompt.places.available_permits() == 0 {
                return;
            }
            sleep(LOOK_INTERVAL).await;
        }
    }
}
