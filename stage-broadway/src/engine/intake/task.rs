use super::{
    Budget, Inlet, Inspect, Mode, Order, admission::Admission, budget::Room, inlet::Arrived,
    lookahead::Lookahead, shares::Allowance, weighed::Weighed,
};
use crate::{
    Ending, Message,
    engine::{alarm::Alarm, job::Next, stop::Stop, wiring::Wiring},
};
use stage_core::host::{Inbox, after};
use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::time::Instant;

/// Asks the sources for as much as the budget allows, in turn, and takes in what they deliver.
pub(crate) struct Intake<T: Send + 'static> {
    inlet: Arc<Inlet<T>>,
    mode: Mode,
    budget: Arc<Budget>,
    order: Arc<Order>,
    stop: Arc<Stop>,
    /// By source. `None` once it has ended.
    feeds: Vec<Option<Feed<T>>>,
    arrived: Arrived<T>,
    /// These are by source too, with a last entry for pushed messages.
    allowances: Vec<Allowance>,
    weighed: Vec<Weighed<T>>,
    /// The source that is served first in the next round.
    first: usize,
    admission: Admission<T>,
    /// The first step has been told that no more will come.
    closed: bool,
}

struct Feed<T: 'static> {
    inbox: Inbox<Message<T>>,
    /// Asked for and not yet delivered.
    owed: usize,
    delivered: u64,
    lookahead: Lookahead,
}

impl<T: Send + 'static> Feed<T> {
    fn new(inbox: Inbox<Message<T>>) -> Self {
        Self { inbox, owed: 0, delivered: 0, lookahead: Lookahead::default() }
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
        Self {
            inlet,
            mode: Mode::Open,
            budget: wiring.budget.clone(),
            order: wiring.order.clone(),
            stop: wiring.stop.clone(),
            allowances: vec![Allowance::ALL; inboxes.len() + 1],
            weighed: (0..=inboxes.len()).map(|_| Weighed::default()).collect(),
            feeds: inboxes.into_iter().map(|inbox| Some(Feed::new(inbox))).collect(),
            arrived: Arrived::default(),
            first: 0,
            admission: Admission::new(inspect, wiring, next),
            closed: false,
        }
    }

    /// Runs until it is cancelled.
    ///
    /// The intake hears of all progress anyway, so it is also what notices the lack of any. It
    /// calls `on_wait` each time that it has to wait, with whether it has work, and whether a
    /// stall has just begun.
    pub(crate) async fn run(
        mut self,
        stall_timeout: Duration,
        mut on_wait: impl FnMut(bool, bool),
    ) {
        let (mut stall, mut alarm, mut reported) = (Alarm::default(), Alarm::default(), None);
        poll_fn(|cx| {
            let mut room = self.poll(cx);
            while alarm
                .rings(cx, room.shares_change.into_iter().chain(self.admission.release_at()).min())
            {
                if self.admission.release_at().is_some_and(|due| due <= Instant::now()) {
                    self.admission.release();
                }
                room = self.poll(cx);
            }
            let since = room.waiting_since.filter(|&since| reported != Some(since));
            let stalled = stall.rings(cx, since.map(|since| after(since, stall_timeout)));
            if stalled {
                reported = since;
            }
            on_wait(room.waiting_since.is_some(), stalled);
            Poll::Pending
        })
        .await
    }

    /// Does all that can be done now. Gives the last plan, which left nothing to do.
    fn poll(&mut self, cx: &mut Context<'_>) -> Room {
        loop {
            let mode = self.inlet.poll(cx, &mut self.arrived).unwrap_or(self.mode);
            self.mode = mode;
            self.arrived.restarted.drain(..).for_each(|job| self.admission.restart(job));
            if !self.closed && self.feeds.iter().all(Option::is_none) {
                if mode != Mode::Closing && !self.feeds.is_empty() {
                    self.inlet.refuse_pushes();
                    continue;
                }
                if mode == Mode::Closing
                    && self.arrived.pushed.is_empty()
                    && self.weighed.iter().all(Weighed::is_empty)
                {
                    self.closed = true;
                    self.admission.close();
                }
            }
            let owed = self.feeds.iter().map(|feed| feed.as_ref().map(|feed| feed.owed));
            let mut room = self.budget.room(cx, mode == Mode::Paused, owed, &mut self.allowances);
            if self.admission.weighs() {
                let delivered = self.weighed[..self.feeds.len()].iter().map(Weighed::len).sum();
                room.unclaimed = room.unclaimed.saturating_sub(delivered);
            }
            if !self.serve(cx, &mut room) {
                if self.admission.weighs() {
                    let waits = |(it, allowed): (&Weighed<T>, &Allowance)| {
                        !it.is_empty() || allowed.weight == 0
                    };
                    self.budget.set_overweight(
                        room.free > 0 && self.weighed.iter().zip(&self.allowances).any(waits),
                    );
                }
                return room;
            }
        }
    }

    /// Goes round the sources once. True if there is something new to plan with.
    fn serve(&mut self, cx: &mut Context<'_>, room: &mut Room) -> bool {
        let (sources, mut changed) = (self.feeds.len() + 1, false);
        for source in (self.first..sources).chain(0..self.first) {
            changed |= match source < self.feeds.len() {
                true => self.serve_feed(cx, source, room),
                false => self.serve_pushed(room),
            };
            if self.admission.weighs() {
                changed |= self.admit_weighed(source, room);
                if room.is_claimed {
                    self.first = source;
                    break;
                }
            }
        }
        changed
    }

    #[inline]
    fn serve_feed(&mut self, cx: &mut Context<'_>, source: usize, room: &mut Room) -> bool {
        let has_rivals = self.feeds.len() > 1;
        let (Some(feed), allowance) = (&mut self.feeds[source], self.allowances[source]) else {
            return false;
        };
        let (mut most, weighs) = (room.per_source.min(allowance.count), self.admission.weighs());
        if weighs {
            most = most.min(self.weighed[source].most_owed(room.weight.min(allowance.weight)));
        }
        let mut least = room.least_ask;
        if let Some(fetch_time) = feed.inbox.fetch_time() {
            let pace = self.budget.pace(source);
            let waiting = pace.in_steps + self.weighed[source].len();
            let left = feed.delivered.saturating_sub(waiting as u64);
            let ahead = feed.lookahead.update(left, fetch_time, Instant::now());
            most = most.min(ahead.saturating_add_signed(pace.spare_workers));
            least = least.min(ahead / 2).max(1);
        }
        let ask = most.saturating_sub(feed.owed).min(room.unclaimed);
        let is_worth_it = ask >= least && self.order.allows_ask(source, feed.owed > 0);
        let ask = if is_worth_it { ask } else { 0 };
        feed.owed += ask;
        room.unclaimed -= ask;
        let mut served = ask > 0;
        let changed = match feed.inbox.poll_receive(cx, ask, room.free) {
            Poll::Ready(count @ 1..) if weighs => {
                feed.owed -= count;
                feed.delivered += count as u64;
                for mut message in feed.inbox.take_group() {
                    let weight = self.admission.weigh(&mut message);
                    self.weighed[source].push(message, weight);
                }
                true
            }
            Poll::Ready(count @ 1..) => {
                feed.owed -= count;
                feed.delivered += count as u64;
                room.free -= count;
                self.admission.admit(source, feed.inbox.take_group());
                // With more sources than budget, it is the deliveries that take turns.
                served |= room.free == 0;
                true
            }
            Poll::Ready(0) => {
                if let Ending::Failed(error) = feed.inbox.ending() {
                    self.stop.source_failed(error);
                }
                self.feeds[source] = None;
                true
            }
            Poll::Pending => served && has_rivals,
        };
        if served {
            self.first = source + 1;
        }
        changed
    }

    #[inline]
    fn serve_pushed(&mut self, room: &mut Room) -> bool {
        let source = self.feeds.len();
        if self.admission.weighs() {
            for mut message in self.arrived.pushed.drain(..) {
                let weight = self.admission.weigh(&mut message);
                self.weighed[source].push(message, weight);
            }
        }
        let count = self.arrived.pushed.len().min(room.free).min(self.allowances[source].count);
        if count > 0 {
            self.admission.admit(source, self.arrived.pushed.drain(..count));
            self.inlet.free_places(count);
            room.free -= count;
            room.unclaimed = room.unclaimed.saturating_sub(count);
            self.first = 0;
        }
        count > 0
    }

    fn admit_weighed(&mut self, source: usize, room: &mut Room) -> bool {
        let messages = self.weighed[source].take(room, self.allowances[source]);
        let count = messages.len();
        if count > 0 {
            self.admission.admit_weighed(source, messages);
            self.first = (source + 1) % self.weighed.len();
            if source == self.feeds.len() {
                self.inlet.free_places(count);
                room.unclaimed = room.unclaimed.saturating_sub(count);
            }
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
