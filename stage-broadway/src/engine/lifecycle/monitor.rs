//! Follows a pipeline while it has work. It grants room to failing messages, ends a finite run that has
//! only them left, warns of a stall, and keeps the gauges current. With no work and no failure, it sleeps.

use super::{controls::Controls, gauges::Gauges, running::Running};
use crate::{
    Stats, Step,
    config::DEFAULT_MAX_WAITING,
    engine::{link::Halt, meters::Meters, node::Signal},
};
use std::{sync::Arc, task::Waker, time::Duration};
use tokio::time::{Instant, timeout_at};

/// The time between two looks at the stats.
const TICK: Duration = Duration::from_secs(1);

/// Messages that wait for another try get at most this much room, if their size is known.
const MOST_WAITING_BYTES: usize = 64 << 20;

/// Runs until it is cancelled.
pub(super) fn monitor<T: Send>(
    running: Arc<Running<T>>,
    meters: &Meters,
) -> impl Future<Output = ()> + use<T> {
    let gauges = Gauges::new(meters, &running.stats());
    async move {
        let (controls, mut room, mut ending) =
            (running.controls(), FailingRoom::default(), FiniteRun::default());
        let Controls { alert, policy, inlet, .. } = controls;
        let mut is_stalled = false;
        for source in inlet.sources() {
            source.watch(Waker::from(alert.clone()));
        }
        loop {
            room.grant(controls);
            alert.set_idle(true);
            let stats = running.stats();
            gauges.set(&stats);
            running.publish_losses();
            warn_of_stall(&stats, &mut is_stalled);
            ending.look(controls, &stats);
            if policy.cases_here() > 0 {
                // Nothing tells of a lost lease, and its source may be waiting for the message.
                controls.stop.changes().announce();
            }
            if stats.in_flight == 0 && room.granted == 0 && !policy.is_eventful() {
                alert.changed().notified().await;
                room.grant(controls);
            }
            alert.set_idle(false);
            let next_look = Instant::now() + TICK;
            while timeout_at(next_look, alert.changed().notified()).await.is_ok() {
                room.grant(controls);
                if Instant::now() >= next_look {
                    break;
                }
            }
        }
    }
}

/// Warns once for each stall. Waiting is what a rate limit is set for.
fn warn_of_stall(stats: &Stats, is_stalled: &mut bool) {
    let step = stats.stalled.as_ref().filter(|step| !matches!(step, Step::NamedRateLimit(_)));
    if let (Some(step), false) = (step, std::mem::replace(is_stalled, step.is_some())) {
        let Stats { name, in_flight, since_progress, .. } = stats;
        tracing::warn!(pipeline = name, %step, in_flight, ?since_progress, "pipeline is stalled");
    }
}

/// The room that failing messages, and those behind them, have beside the budget.
#[derive(Default)]
struct FailingRoom {
    granted: usize,
    /// During an outage, when the room last grew.
    grown_at: Option<Instant>,
}

impl FailingRoom {
    /// In an outage more messages would only fail too, so the room stays as it is in use. It still
    /// grows by one a second, in case those that fail are only the first of many good ones.
    fn grant<T>(&mut self, Controls { policy, sizing, congestion, inlet, .. }: &Controls<T>) {
        let size = inlet.sources().iter().map(|source| source.message_size()).max().unwrap_or(0);
        let most = MOST_WAITING_BYTES
            .checked_div(size)
            .unwrap_or(usize::MAX)
            .clamp(1, DEFAULT_MAX_WAITING);
        let (now, waiting) = (Instant::now(), congestion.parked());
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
            sizing.change(|config| config.room_for_failing = self.granted);
        }
        // A prefetch is dear to change, so it grows in steps, ahead of the need.
        let share = match sizing.room_for_failing().min(2 * waiting + 1) {
            0 => 0,
            needed => needed.next_power_of_two().min(most),
        };
        inlet.sources().iter().for_each(|source| source.set_waiting_share(share));
    }
}

/// Ends a finite run once only failing messages remain, and each has had its tries.
#[derive(Default)]
struct FiniteRun {
    /// How many had succeeded, if that was so at the last look. Stats are gathered part by part, so
    /// one look could miss a message on its way.
    succeeded: Option<u64>,
}

impl FiniteRun {
    fn look<T>(&mut self, controls: &Controls<T>, stats: &Stats) {
        let Controls { policy, inlet, stop, .. } = controls;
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
        controls.signal(Signal::FlushAlways);
        if in_steps
            + in_batchers.sum::<usize>()
            + stats.unread
            + stats.settling
            + stats.diagnosis.with_policy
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
