use super::{alarm::Alarm, shared::Shared, state::State};
use crate::{Ending, Message};
use stage_core::__private::{Inbox, after, catch_sync};
use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
    vec,
};
use tokio::time::Instant;

pub(super) type OrderKey<T> = Box<dyn Fn(&Message<T>) -> u64 + Send + Sync>;

/// Asks the sources for as much as the budget allows, in turn, and takes in what they deliver.
pub(super) struct Intake<T: 'static, U> {
    shared: Arc<Shared<T, U>>,
    /// By lane. `None` once the source has ended.
    feeds: Vec<Option<Feed<T>>>,
    /// The lane that is served first in the next round.
    first: usize,
    order: Option<OrderKey<T>>,
    keys: Vec<Option<u64>>,
    pushed: VecDeque<Message<T>>,
    stall: Alarm,
    /// The last progress before the stall that was reported.
    reported: Option<Instant>,
}

struct Feed<T: 'static> {
    inbox: Inbox<Message<T>>,
    /// Asked for and not yet taken in.
    owed: usize,
}

/// What may be done in one round. Only the intake uses up room, so it holds without the lock.
struct Round {
    room: usize,
    /// Room that no source has been asked to fill.
    unclaimed: usize,
    per_source: usize,
    least_ask: usize,
    waiting_since: Option<Instant>,
}

impl<T: Send + 'static, U: Send + 'static> Intake<T, U> {
    pub(super) fn new(
        shared: Arc<Shared<T, U>>,
        inboxes: Vec<Inbox<Message<T>>>,
        order: Option<OrderKey<T>>,
    ) -> Self {
        let feeds = inboxes.into_iter().map(|inbox| Some(Feed { inbox, owed: 0 })).collect();
        let (first, keys, pushed, stall, reported) = Default::default();
        Self { shared, feeds, first, order, keys, pushed, stall, reported }
    }

    pub(super) async fn run(mut self) {
        poll_fn(|cx| self.poll(cx)).await
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let Self { shared, feeds, pushed, .. } = self;
            let mut round = shared.update(|state| {
                state.bells.intake.listen(cx.waker());
                if !state.pushed.is_empty() {
                    pushed.append(&mut state.pushed);
                }
                plan(shared, state, feeds)
            });
            if !self.serve(cx, &mut round) {
                self.watch_for_stall(cx, round.waiting_since);
                self.shared.publish();
                return Poll::Pending;
            }
        }
    }

    /// Goes round the lanes once. True if there is something new to plan with.
    fn serve(&mut self, cx: &mut Context<'_>, round: &mut Round) -> bool {
        let (lanes, mut changed) = (self.feeds.len() + 1, false);
        for lane in (self.first..lanes).chain(0..self.first) {
            let Some(slot) = self.feeds.get_mut(lane) else {
                changed |= self.take_pushed(round);
                continue;
            };
            let Some(feed) = slot else { continue };
            let ask = round.per_source.saturating_sub(feed.owed).min(round.unclaimed);
            let ask = if ask < round.least_ask { 0 } else { ask };
            feed.owed += ask;
            round.unclaimed -= ask;
            let mut served = ask > 0;
            match feed.inbox.poll_receive(cx, ask, round.room) {
                Poll::Ready(count @ 1..) => {
                    feed.owed -= count;
                    round.room -= count;
                    let events = feed.inbox.fetched.events();
                    admit(&self.shared, &self.order, &mut self.keys, lane, events, count);
                    changed = true;
                    // With more sources than budget, it is the deliveries that take turns.
                    served |= round.room == 0;
                }
                Poll::Ready(0) => {
                    let ending = feed.inbox.ending();
                    *slot = None;
                    if let Ending::Failed(error) = ending {
                        self.shared.update(|state| state.source_failed(error));
                    }
                    changed = true;
                }
                Poll::Pending => changed |= served && lanes > 2,
            }
            if served {
                self.first = lane + 1;
            }
        }
        changed
    }

    fn take_pushed(&mut self, round: &mut Round) -> bool {
        let count = self.pushed.len().min(round.room);
        if count > 0 {
            let lane = self.feeds.len();
            let mut pushed = Vec::from_iter(self.pushed.drain(..count)).into_iter();
            admit(&self.shared, &self.order, &mut self.keys, lane, &mut pushed, count);
            self.shared.control.push_room.add_permits(count);
            round.room -= count;
            round.unclaimed = round.unclaimed.saturating_sub(count);
            self.first = 0;
        }
        count > 0
    }

    /// The intake hears of all progress anyway, so it is also what notices the lack of any.
    fn watch_for_stall(&mut self, cx: &mut Context<'_>, waiting_since: Option<Instant>) {
        let patience = self.shared.control.config.stall_timeout;
        let since = waiting_since.filter(|&since| self.reported != Some(since));
        if self.stall.rings(cx, since.map(|since| after(since, patience))) {
            self.reported = since;
            self.shared.report_stall();
        }
    }
}

fn plan<T, U>(shared: &Shared<T, U>, state: &mut State<T, U>, feeds: &[Option<Feed<T>>]) -> Round {
    let budget = state.usable_budget();
    // Asks cannot be taken back. After the default budget has shrunk, those of idle sources must
    // not keep a busy one from being asked.
    let counted = match shared.control.config.max_in_flight {
        _ if budget.processors < feeds.len() => 0,
        Some(_) => usize::MAX,
        None => budget.per_source,
    };
    let (mut live, mut owed, mut hungry) = (0, 0, false);
    for feed in feeds.iter().flatten() {
        live += 1;
        owed += feed.owed.min(counted);
        hungry |= feed.owed == 0;
    }
    let phase = &state.phase;
    let paused = phase.paused && !phase.stopping && !phase.detached;
    let may_push = feeds.is_empty() && !phase.stopping && !phase.detached;
    if live == 0 && state.arriving == 0 && !may_push && !phase.input_done {
        state.phase.input_done = true;
        state.ring_supervisor();
    }
    state.hungry_beside = (hungry && !paused).then_some(owed);
    state.review_batches();

    let room = if paused { 0 } else { state.room() };
    // Under a rate limit, no more is fetched than can start at once.
    let waiting = state.schedule.ready() + state.preparing;
    let allowed = state.burst.map_or(usize::MAX, |burst| burst.saturating_sub(waiting));
    Round {
        room,
        unclaimed: room.saturating_sub(owed),
        per_source: budget.per_source.min(allowed),
        least_ask: state.least_ask(),
        // A solo runs dry many times a millisecond, which is not worth muting the alarm for.
        waiting_since: (state.unsettled > 0 || state.crew.soloist.is_some())
            .then_some(state.last_progress),
    }
}

/// Takes in the first `count` of `messages`.
#[inline]
fn admit<T, U>(
    shared: &Shared<T, U>,
    order: &Option<OrderKey<T>>,
    keys: &mut Vec<Option<u64>>,
    lane: usize,
    messages: &mut vec::IntoIter<Message<T>>,
    count: usize,
) {
    let (group, mut keyed) = (&mut messages.as_mut_slice()[..count], false);
    for receipt in group.iter_mut().map(Message::receipt).filter(|it| !it.is_plain()) {
        // It may have been through another pipeline.
        receipt.marks.set_retries(0);
        keyed |= receipt.order_key().is_some();
    }
    keys.clear();
    if let Some(order) = order {
        keys.extend(group.iter_mut().map(|message| {
            catch_sync(|| order(message)).map_err(|panic| message.receipt().doom(panic)).ok()
        }));
    } else if keyed {
        keys.extend(group.iter_mut().map(|message| message.receipt().order_key()));
    }
    let now = Instant::now();
    shared.update(|state| {
        state.admit(lane, now, messages, count, keys);
        if lane + 1 == state.lanes.len() {
            state.arriving -= count;
        }
    });
}

impl<T, U> Drop for Intake<T, U> {
    /// At the deadline, what the sources have delivered is taken in to be handed back.
    fn drop(&mut self) {
        let Self { shared, feeds, keys, pushed, .. } = self;
        pushed.append(&mut shared.lock().pushed);
        let mut take = |lane, messages: &mut vec::IntoIter<_>| match messages.len() {
            0 => {}
            count => admit(shared, &None, keys, lane, messages, count),
        };
        take(feeds.len(), &mut Vec::from(std::mem::take(pushed)).into_iter());
        for (lane, feed) in feeds.iter_mut().enumerate() {
            if let Some(Feed { inbox, .. }) = feed {
                inbox.take_rest();
                take(lane, inbox.fetched.events());
            }
        }
    }
}
