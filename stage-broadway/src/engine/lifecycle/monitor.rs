//! Follows a pipeline while messages fail: it grants them room, ends a finite run that has only them
//! left, and keeps the gauges current. With no work and no failure, it sleeps.

use super::{Running, gauges::Gauges, running::Parts};
use crate::{
    Stats,
    config::DEFAULT_MAX_WAITING,
    engine::{meters::Meters, stop::Halt},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Wake, Waker},
    time::Duration,
};
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

/// The time between two looks at the stats.
const TICK: Duration = Duration::from_secs(1);

/// Messages that wait for another try get at most this much room, if their size is known.
const MOST_WAITING_BYTES: usize = 64 << 20;

/// Wakes the monitor.
#[derive(Clone, Default)]
pub(super) struct Alert(Arc<Shared>);

#[derive(Default)]
struct Shared {
    changed: Arc<Notify>,
    /// It waits for work to begin.
    is_idle: AtomicBool,
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.changed.notify_one();
    }
}

impl Alert {
    pub(super) fn notify(&self) -> Arc<Notify> {
        self.0.changed.clone()
    }

    pub(super) fn raise(&self) {
        self.0.changed.notify_one();
    }

    /// Messages are in flight. Only the gauges care.
    #[inline]
    pub(super) fn note_work(&self) {
        if cfg!(feature = "metrics")
            && self.0.is_idle.load(SeqCst)
            && self.0.is_idle.swap(false, SeqCst)
        {
            self.raise();
        }
    }
}

/// Runs until it is cancelled.
pub(super) fn monitor<T: Send>(
    running: Arc<Running<T>>,
    meters: &Meters,
) -> impl Future<Output = ()> + use<T> {
    let gauges = Gauges::new(meters, &running.stats());
    async move {
        let (parts, mut room, mut ending) = (running.parts(), Room::default(), Ending::default());
        let Parts { alert, policy, inlet, .. } = parts;
        for source in inlet.sources() {
            source.watch(Waker::from(alert.0.clone()));
        }
        loop {
            room.grant(parts);
            alert.0.is_idle.store(true, SeqCst);
            let stats = running.stats();
            gauges.set(&stats);
            ending.look(parts, &stats);
            if policy.cases_here() > 0 {
                // Nothing tells of a lost lease, and its source may be waiting for the message.
                parts.stop.changes().announce();
            }
            let has_gauges_to_keep = cfg!(feature = "metrics") && stats.in_flight > 0;
            if !has_gauges_to_keep && room.granted == 0 && !policy.is_eventful() {
                alert.0.changed.notified().await;
                room.grant(parts);
            }
            alert.0.is_idle.store(false, SeqCst);
            let next_look = Instant::now() + TICK;
            while timeout_at(next_look, alert.0.changed.notified()).await.is_ok() {
                room.grant(parts);
                if Instant::now() >= next_look {
                    break;
                }
            }
        }
    }
}

/// The room that failing messages, and those behind them, have beside the budget.
#[derive(Default)]
struct Room {
    granted: usize,
    /// During an outage, when the room last grew.
    grown_at: Option<Instant>,
}

impl Room {
    /// In an outage more messages would only fail too, so the room stays as it is in use. It still
    /// grows by one a second, in case those that fail are only the first of many good ones.
    fn grant<T>(&mut self, Parts { policy, budget, inlet, .. }: &Parts<T>) {
        let size = inlet.sources().iter().map(|source| source.message_size()).max().unwrap_or(0);
        let most = MOST_WAITING_BYTES
            .checked_div(size)
            .unwrap_or(usize::MAX)
            .clamp(1, DEFAULT_MAX_WAITING);
        let (now, waiting) = (Instant::now(), budget.waiting());
        let wanted = match self.grown_at.filter(|_| policy.is_in_outage()) {
            _ if policy.cases_here() == 0 => 0,
            Some(at) if now - at < TICK => self.granted,
            Some(_) => self.granted.min(waiting) + 1,
            None if policy.is_in_outage() => self.granted.min(waiting).max(1),
            None => most,
        };
        if !policy.is_in_outage() {
            self.grown_at = None;
        } else if self.grown_at.is_none_or(|at| now - at >= TICK) {
            self.grown_at = Some(now);
        }
        if self.granted != wanted.min(most) {
            self.granted = wanted.min(most);
            budget.resize(|config| config.room_for_failing = self.granted);
        }
        // A prefetch is dear to change, so it grows in steps, ahead of the need.
        let share = match budget.room_for_failing().min(2 * waiting + 1) {
            0 => 0,
            needed => needed.next_power_of_two().min(most),
        };
        inlet.sources().iter().for_each(|source| source.set_waiting_share(share));
    }
}

/// Ends a finite run once only failing messages remain, and each has had its tries.
#[derive(Default)]
struct Ending {
    /// How many had succeeded, if that was so at the last look. Stats are gathered part by part, so
    /// one look could miss a message on its way.
    succeeded: Option<u64>,
}

impl Ending {
    fn look<T>(&mut self, Parts { policy, inlet, links, stop, .. }: &Parts<T>, stats: &Stats) {
        let before = self.succeeded.take();
        let sources = inlet.sources();
        if stats.failing == 0
            || stop.is_requested()
            || sources.is_empty()
            || !sources.iter().all(|it| it.is_exhausted())
        {
            return;
        }
        let Some(error) = policy.error_if_spent() else { return };
        policy.begin_ending();
        let in_steps: usize =
            stats.steps.iter().map(|it| it.in_flight.saturating_sub(it.awaiting_key)).sum();
        let in_batchers =
            stats.batchers.iter().map(|it| it.in_flight.saturating_sub(it.awaiting_key));
        if in_steps > policy.cases_here() {
            return;
        }
        links.batchers.iter().for_each(|batcher| batcher.flush_always());
        if in_steps + in_batchers.sum::<usize>() + stats.unread + stats.settling
            <= policy.cases_here()
        {
            self.succeeded = Some(stats.succeeded);
            if before == self.succeeded {
                stop.fail(error.into());
                stop.halt(Halt::All);
            }
        }
    }
}
