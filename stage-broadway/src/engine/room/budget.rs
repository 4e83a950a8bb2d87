use super::{
    congestion::Congestion,
    ledger::Ledger,
    level::{Interest, Level, Load, SharedRoom, Shortage, Update},
    offer::{Allowance, Capacities, Offer},
    places::{Room, Sharing},
};
use crate::{
    Report,
    config::Config,
    engine::{
        link::{Waiter, Wakers},
        meters::{Counter, Gauge, Meters},
    },
};
use parking_lot::Mutex;
use stage_core::host::Tally;
use std::{sync::Arc, task::Context};
use tokio::time::Instant;

/// The rooms that limit what the sources are asked for. It holds no message.
///
/// A message has a place in three of them as it arrives. It leaves that of the first step, then that
/// of all steps, and the pipeline's only when it is settled. Its weight is in a fourth.
pub(crate) struct Budget {
    state: Mutex<Rooms>,
    congestion: Arc<Congestion>,
    received: Counter,
    in_flight: Gauge,
    limit: Gauge,
    weight: Option<Gauge>,
}

struct Rooms {
    capacities: Capacities,
    pipeline: Room,
    steps: Room,
    first_step: Room,
    weight: Room,
    level: Level,
    /// Pushed and not yet received.
    pushed: usize,
    /// The most that one source is asked for at a time.
    largest_ask: usize,
    /// What the intake has found, unless a message has been settled since.
    shortage: Shortage,
    /// Messages wait for their parts, which have rooms of their own.
    has_parts: bool,
    /// The pipeline has ended, and every message counts as released.
    is_written_off: bool,
    ledger: Ledger,
    turned_back: u64,
    intake: Waiter,
}

/// A snapshot.
pub(crate) struct Usage {
    pub(crate) report: Report,
    pub(crate) turned_back: u64,
    pub(crate) capacity: usize,
    pub(crate) unsettled: usize,
    pub(crate) in_steps: usize,
    pub(crate) in_first_step: usize,
    pub(crate) weight: usize,
    /// Whether any room is nearly used up, or a batcher holds more than it should.
    pub(crate) is_spent: bool,
    /// More messages are parked than have places, and no other can come in.
    pub(crate) is_blocked: bool,
    pub(crate) oldest: Option<Instant>,
    pub(crate) last_progress: Instant,
}

/// Messages of one source that leave the first step, and those that leave the steps altogether.
#[derive(Clone, Copy)]
pub(crate) struct Leaving {
    pub(crate) source: u32,
    pub(crate) first: usize,
    pub(crate) all: usize,
}

impl Rooms {
    #[inline]
    fn follow(&mut self, congestion: &Congestion) {
        let parked = congestion.parked_with_places();
        self.pipeline.set_parked(parked);
        self.steps.set_parked(parked);
        self.first_step.set_parked(if parked == 0 {
            0
        } else {
            parked.min(congestion.quotas()[0].parked())
        });
    }

    /// What one source holds beyond a default budget that has shrunk must not cost the others their
    /// places.
    #[inline]
    fn free_in_pipeline(&self, congestion: &Congestion) -> usize {
        let room = &self.pipeline;
        match room.free() {
            0 if self.capacities.is_default && congestion.sources() > 1 => {
                (room.limit() + room.excess(congestion.sources())).saturating_sub(room.used())
            }
            free => free,
        }
    }

    #[inline]
    fn free(&self, congestion: &Congestion) -> usize {
        self.free_in_pipeline(congestion).min(self.steps.free()).min(self.first_step.free())
    }

    /// Any ask is worth it while the workers are short of work.
    #[inline]
    fn least_ask(&self, congestion: &Congestion) -> usize {
        let Capacities { first_workers, rate_limit, weight, .. } = self.capacities;
        let any = congestion.quotas()[0].ready() < first_workers
            || rate_limit.is_some()
            || weight < usize::MAX;
        if any { 1 } else { self.largest_ask.div_ceil(2) }
    }

    #[inline]
    fn shortage(&self) -> Shortage {
        match self.pipeline.free().min(self.weight.free()) {
            0 => self.shortage.max(Shortage::Full),
            _ => self.shortage,
        }
    }

    /// Wakes whoever the latest change lets go on.
    #[inline]
    fn review(&mut self, congestion: &Congestion, wakers: &mut Wakers) {
        self.follow(congestion);
        if self.free(congestion) >= self.least_ask(congestion) {
            wakers.add(self.intake.take());
        }
        self.level.notify(self.shortage(), wakers);
    }

    /// Fills in the part of one of so many sources.
    #[inline]
    fn allow(&self, allowance: &mut Allowance, sources: usize, is_flowing: bool) {
        let source = allowance.source;
        let share = Sharing { sources, useful: 0 };
        let up_to = |useful| if is_flowing { Sharing { sources, useful } } else { share };
        let in_first_step = self.first_step.allowance(source, up_to(self.capacities.first_workers));
        let in_steps = self.steps.allowance(source, up_to(self.capacities.workers));
        let in_pipeline = self.pipeline.allowance(source, up_to(usize::MAX));
        let in_steps = in_steps.saturating_sub(self.level.overflow().held_by(source));
        *allowance = Allowance {
            source,
            count: in_first_step.min(in_steps).min(in_pipeline),
            weight: match sources < 2 || self.weight.held_by(source) == 0 {
                true => usize::MAX,
                false => self.weight.allowance(source, share),
            },
            is_capped: in_pipeline == 0,
            is_below_share: sources > 1 && self.pipeline.allowance(source, share) > 0,
            in_steps: self.steps.held_by(source),
        };
    }
}

impl Budget {
    /// `sources` includes that of the pushed messages. It has no room until it is resized.
    pub(crate) fn new(
        sources: usize,
        config: &Config,
        congestion: Arc<Congestion>,
        meters: &Meters,
    ) -> Self {
        let rooms = Rooms {
            capacities: Capacities::default(),
            pipeline: Room::new(sources),
            steps: Room::new(sources),
            first_step: Room::new(sources),
            weight: Room::new(sources),
            level: Level::new(sources),
            pushed: 0,
            largest_ask: 1,
            shortage: Shortage::None,
            has_parts: config.has_parts(),
            is_written_off: false,
            ledger: Ledger::new(),
            turned_back: 0,
            intake: Waiter::default(),
        };
        let weight =
            || meters.gauge("stage_messages_in_flight_weight", "What the unsettled messages weigh");
        Self {
            state: Mutex::new(rooms),
            congestion,
            received: meters
                .counter("stage_messages_received_total", "Messages taken from the sources"),
            in_flight: meters
                .gauge("stage_messages_in_flight", "Messages received and not yet settled"),
            limit: meters.gauge("stage_messages_in_flight_limit", "The budget, max_in_flight"),
            weight: config.max_in_flight_weight.map(|_| weight()),
        }
    }

    /// Makes a change that may free room, or leave open batches unable to grow.
    #[inline]
    fn update<R>(&self, change: impl FnOnce(&mut Rooms, &mut Wakers) -> R) -> R {
        let (mut rooms, mut wakers) = (self.state.lock(), Wakers::default());
        let result = change(&mut rooms, &mut wakers);
        rooms.review(&self.congestion, &mut wakers);
        drop(rooms);
        wakers.wake();
        result
    }

    pub(crate) fn resize(&self, capacities: Capacities) {
        self.update(|rooms, wakers| {
            rooms.capacities = capacities;
            rooms.pipeline.resize(capacities.pipeline);
            rooms.steps.resize(capacities.steps);
            rooms.first_step.resize(capacities.first_step);
            rooms.weight.resize(capacities.weight);
            self.limit.set(capacities.pipeline as f64);
            wakers.add(rooms.intake.take());
        });
    }

    /// For the intake: what it may do now, with these `allowances` filled in. It is woken for the
    /// next round.
    #[inline]
    pub(crate) fn offer(&self, cx: &Context<'_>, allowances: &mut [Allowance]) -> Offer {
        let (congestion, mut wakers) = (&*self.congestion, Wakers::default());
        let mut rooms = self.state.lock();
        rooms.intake.register(cx);
        rooms.follow(congestion);
        let (capacities, sources) = (rooms.capacities, congestion.sources());
        let is_flowing = sources > 1
            && congestion.is_flowing()
            && congestion.settling() <= capacities.pipeline / 4;
        allowances.iter_mut().for_each(|allowance| rooms.allow(allowance, sources, is_flowing));
        // A source keeps its ask until it delivers. So the others' asks must leave one that is busy a
        // message for every worker.
        rooms.largest_ask = match sources {
            0 | 1 => capacities.first_step,
            _ => {
                let spare = capacities.first_step.saturating_sub(capacities.first_workers);
                (spare / (sources - 1)).min(capacities.first_step / sources).max(1)
            }
        };
        let shortage = rooms.shortage();
        if shortage != Shortage::None {
            rooms.level.notify(shortage, &mut wakers);
        }
        let offer = Offer {
            capacities,
            free: rooms.free(congestion),
            free_in_pipeline: rooms.free_in_pipeline(congestion),
            largest_ask: rooms.largest_ask,
            least_ask: rooms.least_ask(congestion),
            unsettled: rooms.pipeline.used(),
            in_steps: rooms.steps.used(),
            in_first_step: rooms.first_step.used(),
            weight: rooms.weight.free(),
            is_overweight: rooms.weight.used() > capacities.weight,
            shortage: rooms.shortage,
        };
        drop(rooms);
        wakers.wake();
        offer
    }

    /// For the intake: says whether a source waits for room that only a settlement frees.
    pub(crate) fn set_shortage(&self, shortage: Shortage) {
        let (mut rooms, mut wakers) = (self.state.lock(), Wakers::default());
        rooms.shortage = shortage;
        let shortage = rooms.shortage();
        rooms.level.notify(shortage, &mut wakers);
        drop(rooms);
        wakers.wake();
    }

    /// A message was pushed, and waits for the intake.
    pub(crate) fn expect_push(&self) {
        self.state.lock().pushed += 1;
    }

    /// The same, but only if the pipeline has a place for it.
    pub(crate) fn try_expect_push(&self) -> bool {
        let mut rooms = self.state.lock();
        let fits = rooms.pushed < rooms.pipeline.free() && rooms.shortage() == Shortage::None;
        rooms.pushed += usize::from(fits);
        fits
    }

    /// Takes in messages of one source, which were `pushed` or not. Gives the number of their arrival.
    pub(crate) fn receive(
        &self,
        source: usize,
        count: usize,
        weight: usize,
        were_pushed: bool,
    ) -> u32 {
        self.received.increment(count as u64);
        let now = Instant::now();
        let mut rooms = self.state.lock();
        if were_pushed {
            rooms.pushed -= count;
        }
        let arrival = rooms.ledger.receive(count, weight, now);
        if rooms.is_written_off {
            rooms.ledger.write_off();
            return arrival;
        }
        rooms.first_step.enter(source, count);
        rooms.steps.enter(source, count);
        rooms.pipeline.enter(source, count);
        rooms.weight.enter(source, weight);
        self.publish(&rooms);
        arrival
    }

    /// A message that is in flight enters the first step again.
    pub(crate) fn restart(&self, source: usize) {
        let mut rooms = self.state.lock();
        rooms.ledger.count_retries(1);
        rooms.first_step.enter(source, 1);
        rooms.steps.enter(source, 1);
    }

    #[inline]
    fn publish(&self, rooms: &Rooms) {
        self.in_flight.set(rooms.pipeline.used() as f64);
        if let Some(gauge) = &self.weight {
            gauge.set(rooms.weight.used() as f64);
        }
    }

    #[inline]
    pub(crate) fn leave_steps(&self, leaving: impl IntoIterator<Item = Leaving>) {
        self.update(|rooms, _| {
            for Leaving { source, first, all } in leaving {
                rooms.first_step.leave(source as usize, first);
                rooms.steps.leave(source as usize, all);
            }
        });
    }

    /// Messages go back as soon as they are received.
    pub(crate) fn turn_back(&self, source: usize, count: usize) {
        self.state.lock().turned_back += count as u64;
        self.leave_steps([Leaving { source: source as u32, first: count, all: count }]);
    }

    pub(crate) fn count_retries(&self, count: usize) {
        self.state.lock().ledger.count_retries(count);
    }

    /// Frees the places of messages whose source has been told. `arrivals` has how many there were
    /// of each. Gives how many are still in the steps.
    pub(crate) fn settle(
        &self,
        source: usize,
        tally: &Tally,
        arrivals: &[(u32, usize)],
        now: Instant,
    ) -> usize {
        self.congestion.add_settling(-(tally.total() as isize));
        self.update(|rooms, wakers| {
            if !rooms.is_written_off {
                let weight = rooms.ledger.settle(tally, arrivals, now);
                rooms.pipeline.leave(source, tally.total() as usize);
                rooms.weight.leave(source, weight);
                self.publish(rooms);
            }
            // The intake looks again, and until then there is room.
            if std::mem::take(&mut rooms.shortage) != Shortage::None {
                wakers.add(rooms.intake.take());
            }
            rooms.steps.used()
        })
    }

    /// At the very end, counts what is still unsettled as released, and gives its number. Those
    /// messages are dropped, which requeues them.
    pub(crate) fn write_off(&self) -> usize {
        let rooms = &mut *self.state.lock();
        rooms.is_written_off = true;
        for room in
            [&mut rooms.pipeline, &mut rooms.steps, &mut rooms.first_step, &mut rooms.weight]
        {
            room.clear();
        }
        self.publish(rooms);
        rooms.ledger.write_off()
    }

    pub(crate) fn unsettled(&self) -> usize {
        self.state.lock().pipeline.used()
    }

    pub(crate) fn usage(&self) -> Usage {
        let mut rooms = self.state.lock();
        rooms.follow(&self.congestion);
        let is_nearly_full = |room: &Room| room.free() <= room.limit() / 4;
        let unsettled = rooms.pipeline.used();
        Usage {
            report: rooms.ledger.report().clone(),
            turned_back: rooms.turned_back,
            capacity: rooms.pipeline.capacity(),
            unsettled,
            in_steps: rooms.steps.used().min(unsettled),
            in_first_step: rooms.first_step.used().min(unsettled),
            weight: rooms.weight.used(),
            is_spent: is_nearly_full(&rooms.pipeline)
                || is_nearly_full(&rooms.weight)
                || rooms.shortage != Shortage::None
                || rooms.level.overflow().used() > 0,
            is_blocked: self.congestion.parked() > self.congestion.parked_limit()
                && (rooms.free(&self.congestion) == 0
                    || rooms.level.overflow().used() >= rooms.steps.free()),
            oldest: rooms.ledger.oldest(),
            last_progress: rooms.ledger.last_progress(),
        }
    }
}

impl SharedRoom for Budget {
    fn watch(
        &self,
        cx: &Context<'_>,
        watcher: usize,
        interest: Interest,
        update: Option<Update<'_>>,
    ) -> Load {
        let (mut rooms, mut wakers) = (self.state.lock(), Wakers::default());
        rooms.follow(&self.congestion);
        if let Some(update) = update {
            if rooms.level.update(watcher, update) {
                wakers.add(rooms.intake.take());
            }
            let shortage = rooms.shortage();
            rooms.level.notify(shortage, &mut wakers);
        }
        rooms.level.register(cx, watcher, interest);
        let load = Load {
            shortage: rooms.shortage(),
            used: match rooms.has_parts {
                true => rooms.steps.used() + self.congestion.settling(),
                false => rooms.pipeline.used(),
            },
            on_their_way: rooms.steps.used() + rooms.pushed,
            ..rooms.level.load()
        };
        drop(rooms);
        wakers.wake();
        load
    }

    fn review(&self) {
        self.update(|_, _| ());
    }
}
