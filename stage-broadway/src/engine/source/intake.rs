use super::{
    admission::{Admission, Inspect},
    asks::{Activity, Asks},
    inlet::{Arrived, Inlet, Mode},
    pace::{Pace, spare_workers},
    weighed::Weighed,
    woken::WokenSources,
};
use crate::{
    Ending, Message,
    engine::{
        link::{Alarm, InputState, Next, Stop},
        order::Order,
        room::{Allowance, Budget, Congestion, Offer, Shortage},
        wiring::Wiring,
    },
};
use stage_core::host::Inbox;
use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::time::Instant;

/// The time between two sweeps for idle sources.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Asks the sources for as much as the budget offers, in turn, and takes in what they deliver.
pub(crate) struct Intake<T: Send + 'static> {
    inlet: Arc<Inlet<T>>,
    mode: Mode,
    budget: Arc<Budget>,
    congestion: Arc<Congestion>,
    input: Arc<InputState>,
    order: Arc<Order>,
    stop: Arc<Stop>,
    /// By source. `None` once it has ended.
    feeds: Vec<Option<Feed<T>>>,
    /// How many have not, and how many of those are exhausted.
    open: usize,
    exhausted: usize,
    woken: Arc<WokenSources>,
    asks: Asks,
    next_sweep: Instant,
    arrived: Arrived<T>,
    /// By source, with a last entry for pushed messages.
    weighed: Vec<Weighed<T>>,
    /// Buffers for a round.
    allowances: Vec<Allowance>,
    served: Vec<usize>,
    admission: Admission<T>,
    /// The first step has been told that no more will come.
    is_closed: bool,
}

/// The subscription to one source.
struct Feed<T: 'static> {
    inbox: Inbox<Message<T>>,
    waker: Waker,
    /// It may have delivered or ended, since it was last found to have done neither.
    has_news: bool,
    is_exhausted: bool,
    pace: Pace,
}

/// One look at each source that is in line.
struct Round {
    offer: Offer,
    /// During a pause, the offer has no free places. These are what it would have.
    free_if_paused: usize,
    /// The free places that no source has been asked to fill.
    unclaimed: usize,
    /// Read only if a source's pace depends on it.
    now: Option<Instant>,
    /// An ask has been limited to what can start.
    is_paced: bool,
    /// Messages have come in, or a source has ended, so the offer is out of date.
    has_changed: bool,
    /// Of the sources that have work and got no room.
    unserved: Option<Unserved>,
}

#[derive(Clone, Copy, Default)]
struct Unserved {
    /// One has all that it may of the budget, by count or by weight.
    is_capped: bool,
    is_below_share: bool,
}

impl Round {
    fn note_unserved(&mut self, allowance: &Allowance, is_overweight: bool) {
        let unserved = self.unserved.get_or_insert_default();
        unserved.is_capped |= allowance.is_capped || is_overweight;
        unserved.is_below_share |= allowance.is_below_share;
    }
}

impl<T: Send + 'static> Intake<T> {
    pub(crate) fn new(
        inlet: Arc<Inlet<T>>,
        inboxes: Vec<Inbox<Message<T>>>,
        inspect: Inspect<T>,
        wiring: &Wiring<T>,
        next: Arc<dyn Next<T, ()>>,
    ) -> Self {
        let (sources, woken) = (inboxes.len(), WokenSources::new(inboxes.len()));
        let feed = |(source, inbox)| {
            let waker = woken.waker(source);
            inlet.sources()[source].watch(waker.clone());
            Some(Feed { inbox, waker, has_news: true, is_exhausted: false, pace: Pace::default() })
        };
        Self {
            feeds: inboxes.into_iter().enumerate().map(feed).collect(),
            inlet,
            mode: Mode::Open,
            budget: wiring.budget.clone(),
            congestion: wiring.congestion.clone(),
            input: wiring.input.clone(),
            order: wiring.order.clone(),
            stop: wiring.stop.clone(),
            open: sources,
            exhausted: 0,
            woken,
            asks: Asks::new(sources),
            next_sweep: Instant::now() + SWEEP_INTERVAL,
            arrived: Arrived::default(),
            weighed: (0..=sources).map(|_| Weighed::default()).collect(),
            allowances: Vec::new(),
            served: Vec::new(),
            admission: Admission::new(inspect, sources, wiring, next),
            is_closed: false,
        }
    }

    /// Runs until it is cancelled. It calls `on_work` each time that it waits with messages in flight.
    pub(crate) async fn run(mut self, on_work: impl Fn()) {
        let mut alarm = Alarm::default();
        poll_fn(|cx| {
            self.woken.register(cx);
            loop {
                let round = self.poll(cx);
                let has_work = round.offer.unsettled > 0;
                let sweeps = (has_work || round.unserved.is_some())
                    && self.asks.sharing() > 1
                    && self.mode != Mode::Paused;
                let sweep_at = sweeps.then_some(self.next_sweep);
                if !alarm.rings(cx, sweep_at.into_iter().chain(self.admission.release_at()).min()) {
                    if has_work {
                        on_work();
                    }
                    return Poll::Pending;
                }
                let now = Instant::now();
                if self.admission.release_at().is_some_and(|due| due <= now) {
                    self.admission.release();
                }
                if sweep_at.is_some_and(|due| due <= now) {
                    self.sweep(now);
                }
            }
        })
        .await
    }

    fn sweep(&mut self, now: Instant) {
        let is_waiting = |source: usize| match self.feeds.get(source) {
            _ if !self.weighed[source].is_empty() => true,
            Some(feed) => feed.as_ref().is_some_and(|feed| feed.inbox.has_events()),
            None => !self.arrived.pushed.is_empty(),
        };
        self.asks.sweep(is_waiting);
        self.next_sweep = now + SWEEP_INTERVAL;
    }

    /// Does all that can be done now. Gives the last round, which left nothing to do.
    fn poll(&mut self, cx: &Context<'_>) -> Round {
        loop {
            self.follow_inlet(cx);
            self.woken.drain(|source| {
                if let Some(feed) = &mut self.feeds[source] {
                    feed.has_news = true;
                    self.asks.join_line(source);
                }
            });
            let round = self.serve_line(cx);
            if round.has_changed || self.congestion.set_paced(round.is_paced) {
                continue;
            }
            let reserved = self.reserved(&round.offer);
            let shortage = match round.unserved {
                Some(it) if it.is_capped || round.offer.free_in_pipeline <= reserved => {
                    if it.is_below_share { Shortage::Unfair } else { Shortage::Full }
                }
                _ => Shortage::None,
            };
            if shortage != Shortage::None || round.offer.shortage != Shortage::None {
                self.budget.set_shortage(shortage);
            }
            self.input.set_exhausted(self.open > 0 && self.exhausted == self.open);
            return round;
        }
    }

    fn follow_inlet(&mut self, cx: &Context<'_>) {
        if self.open == 0 && !self.feeds.is_empty() && self.mode != Mode::Closing {
            self.inlet.refuse_pushes();
        }
        if let Some(mode) = self.inlet.poll(cx, &mut self.arrived) {
            if mem::replace(&mut self.mode, mode) != mode {
                self.follow_mode();
            }
            self.arrived.restarted.drain(..).for_each(|job| self.admission.restart(job));
            if !self.arrived.pushed.is_empty() {
                self.asks.deliver(self.feeds.len(), 0);
                self.asks.join_line(self.feeds.len());
                if !self.feeds.is_empty() {
                    self.congestion.set_shared();
                }
            }
        }
        let has_ended =
            self.mode == Mode::Closing && self.open == 0 && self.arrived.pushed.is_empty();
        if has_ended && !self.is_closed && self.weighed.iter().all(Weighed::is_empty) {
            self.is_closed = true;
            self.admission.close();
        }
    }

    /// A producer of the pipeline's own is paused with it. A stage that it shares goes on, and must
    /// not send it what others could have.
    #[cold]
    fn follow_mode(&mut self) {
        self.next_sweep = Instant::now() + SWEEP_INTERVAL;
        for (source, feed) in self.feeds.iter_mut().enumerate() {
            if let Some(feed) = feed
                && self.mode == Mode::Paused
                && !self.inlet.sources()[source].is_owned()
            {
                self.asks.withdraw(source, feed.inbox.withdraw());
            }
        }
    }

    /// With more sources than places, every one must still be asked. An ask then claims no place.
    #[inline]
    fn deliveries_take_turns(&self, offer: &Offer) -> bool {
        offer.capacities.first_step < self.open
    }

    /// The places that are kept for what the sources owe.
    #[inline]
    fn reserved(&self, offer: &Offer) -> usize {
        if self.deliveries_take_turns(offer) {
            return 0;
        }
        // Messages that may be stuck must leave an idle source a place to come back to.
        let may_be_stuck = || offer.unsettled > offer.in_steps || self.congestion.parked() > 0;
        self.asks.reserved(match offer.capacities.idle_reserve {
            0 => usize::from(may_be_stuck()),
            places => places,
        })
    }

    /// Those that get something go to the back of the line, if they stay in it.
    fn serve_line(&mut self, cx: &Context<'_>) -> Round {
        self.congestion.set_sources(self.asks.sharing().max(1));
        let mut allowances = mem::take(&mut self.allowances);
        while let Some(source) = self.asks.next_in_line() {
            allowances.push(Allowance { source, ..Allowance::default() });
        }
        let mut offer = self.budget.offer(cx, &mut allowances);
        let free_if_paused = if self.mode == Mode::Paused { mem::take(&mut offer.free) } else { 0 };
        let mut unclaimed = offer.free.saturating_sub(self.reserved(&offer));
        if self.admission.weighs() {
            let delivered = allowances.iter().filter(|it| it.source < self.feeds.len());
            unclaimed =
                unclaimed.saturating_sub(delivered.map(|it| self.weighed[it.source].len()).sum());
        }
        let mut round = Round {
            offer,
            unclaimed,
            now: None,
            is_paced: false,
            has_changed: false,
            unserved: None,
            free_if_paused,
        };
        for allowance in allowances.drain(..) {
            let source = allowance.source;
            let mut is_served = match source < self.feeds.len() {
                true => self.serve_feed(&allowance, &mut round),
                false => self.serve_pushed(&allowance, &mut round),
            };
            if self.admission.weighs() {
                is_served |= self.admit_weighed(&allowance, &mut round);
            }
            match self.stays_in_line(source, &round.offer) {
                true if is_served => self.served.push(source),
                true => self.asks.join_line(source),
                false => {}
            }
        }
        self.served.drain(..).for_each(|source| self.asks.join_line(source));
        self.allowances = allowances;
        round
    }

    #[inline]
    fn stays_in_line(&self, source: usize, offer: &Offer) -> bool {
        let owed = self.asks.owed_by(source);
        let wants_more =
            owed == 0 || owed < offer.largest_ask && self.asks.activity(source) == Activity::Active;
        !self.weighed[source].is_empty()
            || match self.feeds.get(source) {
                Some(feed) => feed.as_ref().is_some_and(|feed| feed.has_news || wants_more),
                None => !self.arrived.pushed.is_empty(),
            }
    }

    /// How many more messages to ask a source for.
    #[inline]
    fn next_ask(&mut self, allowance: &Allowance, round: &mut Round) -> usize {
        let (source, offer) = (allowance.source, &round.offer);
        let Some(feed) = &mut self.feeds[source] else { return 0 };
        let (owed, mut least) = (self.asks.owed_by(source), offer.least_ask);
        let mut most = offer.largest_ask.min(allowance.count);
        if self.asks.activity(source) == Activity::New && self.open > 1 {
            most = most.min((offer.capacities.idle_reserve / (self.open - 1)).max(1));
            least = 1;
        }
        if self.admission.weighs() {
            most = most.min(self.weighed[source].most_owed(offer.weight.min(allowance.weight)));
        }
        if let Some(limit) = offer.capacities.rate_limit {
            round.now.get_or_insert_with(Instant::now);
            let ready = self.congestion.quotas()[0].ready().min(allowance.in_steps);
            most = most.min(feed.pace.lead(limit).saturating_sub(ready));
            round.is_paced = true;
        }
        if !feed.inbox.allows_prefetch() {
            let now = *round.now.get_or_insert_with(Instant::now);
            let in_steps = allowance.in_steps + self.weighed[source].len();
            let ahead = feed.pace.lookahead(in_steps, feed.inbox.fetch_time(), now);
            if ahead < most + offer.in_steps {
                let spare = spare_workers(offer, allowance, &self.congestion, self.asks.sharing());
                most = most.min(ahead.saturating_add_signed(spare));
                least = least.min(ahead / 2).max(1);
                round.is_paced = true;
            }
        }
        let ask = most.saturating_sub(owed).min(round.unclaimed);
        if ask >= least && self.order.allows_ask(source, owed > 0) { ask } else { 0 }
    }

    /// True if it has been asked, or has delivered.
    #[inline]
    fn serve_feed(&mut self, allowance: &Allowance, round: &mut Round) -> bool {
        let (source, ask) = (allowance.source, self.next_ask(allowance, round));
        let takes_turns = self.deliveries_take_turns(&round.offer);
        let Some(feed) = &mut self.feeds[source] else { return false };
        if ask > 0 {
            self.asks.ask(source, ask);
            feed.pace.note_ask(round.now);
            round.unclaimed -= if takes_turns { 0 } else { ask };
        }
        let received = match ask > 0 || feed.has_news {
            true => feed.inbox.poll_receive(
                &mut Context::from_waker(&feed.waker),
                ask,
                round.offer.free,
            ),
            false => Poll::Pending,
        };
        let Poll::Ready(count) = received else {
            // With no room, it was asked only whether it has ended.
            feed.has_news = round.offer.free == 0 && (feed.has_news || ask > 0);
            let owes = self.asks.owed_by(source) > 0;
            let is_exhausted = owes && !feed.has_news && feed.inbox.is_exhausted();
            self.set_exhausted(source, is_exhausted);
            if !owes && self.mode != Mode::Paused {
                round.note_unserved(allowance, allowance.weight == 0);
            }
            return ask > 0;
        };
        round.has_changed = true;
        if count == 0 {
            if let Ending::Failed(error) = feed.inbox.ending() {
                self.stop.source_failed(error);
            }
            self.set_exhausted(source, false);
            self.feeds[source] = None;
            self.open -= 1;
            self.asks.end(source);
            return false;
        }
        self.asks.deliver(source, count);
        feed.has_news = true;
        feed.pace.note_delivery(count, self.asks.owed_by(source) > 0, round.now);
        if self.admission.weighs() {
            for mut message in feed.inbox.take_group() {
                let weight = self.admission.weigh(&mut message);
                self.weighed[source].push(message, weight);
            }
        } else {
            round.offer.free -= count;
            self.congestion.set_sources(self.asks.sharing());
            self.admission.admit(source, feed.inbox.take_group());
        }
        true
    }

    #[inline]
    fn set_exhausted(&mut self, source: usize, is_exhausted: bool) {
        if let Some(feed) = &mut self.feeds[source] {
            self.exhausted -= usize::from(mem::replace(&mut feed.is_exhausted, is_exhausted));
            self.exhausted += usize::from(is_exhausted);
        }
    }

    /// Pushed messages are here already, so they need not leave room for what the sources owe.
    #[inline]
    fn serve_pushed(&mut self, allowance: &Allowance, round: &mut Round) -> bool {
        let (source, pushed) = (allowance.source, &mut self.arrived.pushed);
        if self.admission.weighs() {
            for mut message in pushed.drain(..) {
                let weight = self.admission.weigh(&mut message);
                self.weighed[source].push(message, weight);
            }
        }
        let count = pushed.len().min(round.offer.free).min(allowance.count);
        if count == 0 {
            if !pushed.is_empty() && self.mode != Mode::Paused {
                round.note_unserved(allowance, false);
            }
            return false;
        }
        self.admission.admit(source, pushed.drain(..count));
        round.offer.free -= count;
        self.count_pushed(count, round);
        true
    }

    fn count_pushed(&mut self, count: usize, round: &mut Round) {
        self.inlet.free_places(count);
        self.asks.deliver(self.feeds.len(), 0);
        round.unclaimed = round.unclaimed.saturating_sub(count);
        round.has_changed = true;
    }

    fn admit_weighed(&mut self, allowance: &Allowance, round: &mut Round) -> bool {
        let source = allowance.source;
        // What has been weighed cannot go back to a shared stage, and must not wait out a pause.
        let is_shared = self.inlet.sources().get(source).is_some_and(|it| !it.is_owned());
        let ignores_pause = is_shared && self.mode == Mode::Paused;
        if ignores_pause {
            mem::swap(&mut round.offer.free, &mut round.free_if_paused);
        }
        let messages = self.weighed[source].take(&mut round.offer, allowance);
        if ignores_pause {
            mem::swap(&mut round.offer.free, &mut round.free_if_paused);
        }
        let count = messages.len();
        self.admission.admit_weighed(source, messages);
        round.has_changed |= count > 0;
        if count > 0 && source == self.feeds.len() {
            self.count_pushed(count, round);
        } else if !self.weighed[source].is_empty() && round.offer.free > 0 {
            round.note_unserved(allowance, true);
        }
        count > 0
    }
}

impl<T: Send + 'static> Drop for Intake<T> {
    /// At the deadline, what the sources have delivered is taken in to be handed back.
    fn drop(&mut self) {
        self.inlet.refuse_pushes();
        self.inlet.poll(&Context::from_waker(Waker::noop()), &mut self.arrived);
        self.admission.stop_inspecting();
        self.arrived.restarted.drain(..).for_each(|job| self.admission.restart(job));
        for (source, weighed) in self.weighed.iter_mut().enumerate() {
            self.admission.admit(source, weighed.take_all());
        }
        self.admission.admit(self.feeds.len(), self.arrived.pushed.drain(..));
        for (source, feed) in self.feeds.iter_mut().enumerate() {
            if let Some(Feed { inbox, .. }) = feed {
                inbox.receive_rest();
                self.admission.admit(source, inbox.take_group());
            }
        }
    }
}
