//! Solos, and the task that ends one that has stopped paying.
//!
//! When handlers take nanoseconds, several workers only fight over the queue, and one is faster.
//! So a worker whose handlers have proved that quick takes the queue for itself, and does the
//! chores too. It calls the others back as soon as a handler waits or the work runs out. A handler
//! that turns slow without waiting cannot do that, so the lookout does, within two ticks.

use super::{pace::SLOWDOWN, shared::Shared, state::State};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

const TICK: Duration = Duration::from_millis(1);

/// Slower than this per message, over all its steps, a pipeline gains from more cores.
const WORTHWHILE: Duration = Duration::from_nanos(300 * SLOWDOWN as u64);

/// After a solo that did not pay, none begins for this long.
const BREAK: Duration = Duration::from_millis(30);

impl<T, U> State<T, U> {
    /// True if the solo has begun.
    #[cold]
    pub(super) fn begin_solo(&mut self, worker: usize) -> bool {
        let barred = self.crew.no_solo_before.is_some_and(|end| Instant::now() < end);
        let begins = !barred && self.burst.is_none();
        if begins {
            self.crew.soloist = Some(worker);
            self.bells.lookout.ring(&mut self.wakers);
        }
        begins
    }

    pub(super) fn end_solo(&mut self, worker: usize) {
        if self.crew.soloist.take_if(|soloist| *soloist == worker).is_some() {
            if std::mem::take(&mut self.crew.solo_pays) {
                self.ring_intake();
            }
            self.bells.lookout.ring(&mut self.wakers);
            self.call_workers();
        }
    }
}

pub(super) async fn run<T, U>(shared: Arc<Shared<T, U>>) {
    let soloist = |state: &mut State<T, U>| Some((state.crew.soloist?, state.crew.started));
    loop {
        let (worker, started) = shared.until(|state| &mut state.bells.lookout, soloist).await;
        let since = Instant::now();
        let over = |state: &mut State<T, U>| (state.crew.soloist != Some(worker)).then_some(());
        let over = shared.until(|state| &mut state.bells.lookout, over);
        if tokio::time::timeout(TICK, over).await.is_ok() {
            continue;
        }
        let expected = (since.elapsed().as_nanos() / WORTHWHILE.as_nanos()) as u64;
        let stuck = shared.update(|state| {
            let done = state.crew.started - started;
            state.crew.solo_pays = state.crew.soloist == Some(worker);
            if done < expected {
                state.crew.no_solo_before = Some(Instant::now() + BREAK);
                state.end_solo(worker);
            }
            done < expected
        });
        if stuck {
            // Chores that were woken may be queued behind one that blocks the soloist's thread.
            shared.control.chores.wake_all();
        }
    }
}
