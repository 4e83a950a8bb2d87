use crate::{
    Ending, Failure, Keep, PushError, SettingError, SubscribeOptions, SubscriptionId,
    contain::Contained,
    dispatch::{Dispatcher, Fair, Fetched, Subscribers},
    isolate::catch_sync,
};
use std::{collections::VecDeque, mem};

// Why events are discarded, for the log.
const FULL: &str = "the buffer is full";
const ENDED: &str = "the stage has ended";
const UNWANTED: &str = "the dispatcher has no subscriber for them";

pub(crate) type AnyDispatcher<T> = Contained<Box<dyn Dispatcher<T>>>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct BufferPolicy {
    pub(crate) size: usize,
    /// `None` makes pushers wait; otherwise a full buffer sheds.
    pub(crate) keep: Option<Keep>,
}

/// Where a stage's events meet its subscribers' demand. Plain state: no lock, no task.
pub(crate) struct Exchange<T> {
    pub(crate) subscribers: Subscribers<T>,
    dispatcher: AnyDispatcher<T>,
    /// The dispatcher is the default one, which has nothing to decide for a single subscriber.
    fair: bool,
    /// That single subscriber. It is served without the dispatcher, in whose turns it has no place.
    sole: Option<SubscriptionId>,
    buffer: VecDeque<T>,
    policy: BufferPolicy,
    pub(crate) paused: bool,
    /// The stage is ending, so pushes are refused.
    closing: bool,
    /// A stop was requested, so a pause no longer holds.
    stopping: bool,
    pub(crate) ending: Option<Ending>,
    /// The dispatcher failed, and is not called again.
    pub(crate) fault: Option<Failure>,
    /// Discarded events, to be handed to the hook once the lock is released.
    pub(crate) shed: Vec<T>,
    /// Why the latest of them was discarded.
    pub(crate) shed_reason: &'static str,
    pub(crate) emitted: u64,
    pub(crate) discarded: u64,
}

impl<T: 'static> Exchange<T> {
    pub(crate) fn new(dispatcher: Option<AnyDispatcher<T>>, policy: BufferPolicy) -> Self {
        Self {
            subscribers: Subscribers::new(),
            fair: dispatcher.is_none(),
            sole: None,
            dispatcher: dispatcher.unwrap_or_else(|| Contained::new(Box::new(Fair::new()))),
            buffer: VecDeque::new(),
            policy,
            paused: false,
            closing: false,
            stopping: false,
            ending: None,
            fault: None,
            shed: Vec::new(),
            shed_reason: FULL,
            emitted: 0,
            discarded: 0,
        }
    }

    /// Runs code of the dispatcher. A failure is kept for the stage's task, whoever the caller is.
    #[inline]
    fn guarded<R>(&mut self, f: impl FnOnce(&mut Self) -> Result<R, Failure>) -> Option<R> {
        if self.fault.is_some() {
            return None;
        }
        catch_sync(|| f(self)).flatten().map_err(|fault| self.fault = Some(fault)).ok()
    }

    fn flowing(&self) -> bool {
        (!self.paused || self.stopping) && self.ending.is_none()
    }

    /// The subscriber that events can go straight to: it is the only one, and none wait before
    /// them.
    #[inline(always)]
    pub(crate) fn straight_to(&self) -> Option<SubscriptionId> {
        self.sole.filter(|_| !self.paused && !self.closing && self.buffer.is_empty())
    }

    /// The number of subscribers has changed.
    fn review_sole(&mut self) {
        if let Some(id) = self.sole.take().filter(|&id| self.subscribers.demand(id) > 0) {
            self.dispatcher.demanded(id);
        }
        if self.fair && self.subscribers.active() == 1 {
            self.sole = self.subscribers.ids().next().inspect(|&id| self.dispatcher.cancel(id));
        }
    }

    /// How a subscription ends once it has taken its events, if that is known.
    pub(crate) fn ending_for(&self, id: SubscriptionId) -> Option<Ending> {
        if self.subscribers.is_cancelled(id) {
            Some(Ending::Cancelled)
        } else {
            self.ending.clone()
        }
    }

    pub(crate) fn buffered(&self) -> usize {
        self.buffer.len() + self.dispatcher.held()
    }

    /// How many of the buffered events only a new subscriber could take.
    pub(crate) fn unclaimed(&mut self) -> usize {
        self.guarded(|this| Ok(this.dispatcher.unclaimed())).unwrap_or(0)
    }

    /// How many events the stage should produce now.
    pub(crate) fn demand(&mut self) -> usize {
        if !self.flowing() || !self.buffer.is_empty() {
            return 0;
        }
        self.guarded(|this| {
            let demand = this.dispatcher.demand(&this.subscribers);
            Ok(match this.dispatcher.held() {
                // Whatever comes next may be for the partition that is already behind.
                held @ 1.. if this.policy.keep.is_none() => {
                    demand.min(this.policy.size.saturating_sub(held))
                }
                _ => demand,
            })
        })
        .unwrap_or(0)
    }

    pub(crate) fn subscribe(
        &mut self,
        options: &SubscribeOptions<T>,
    ) -> Result<SubscriptionId, SettingError> {
        options.demand.check()?;
        let id = self.subscribers.next_id();
        self.guarded(|this| Ok(this.dispatcher.subscribe(id, options))).transpose()?;
        self.subscribers.insert(id, options.demand);
        self.review_sole();
        Ok(id)
    }

    /// Adds `ask` to a manual subscription, and renews the window of any.
    pub(crate) fn top_up(&mut self, id: SubscriptionId, ask: usize) {
        if self.subscribers.top_up(id, ask) {
            if self.sole.is_none() {
                self.guarded(|this| {
                    this.dispatcher.demanded(id);
                    Ok(())
                });
            }
            if self.buffered() > 0 {
                self.dispatch();
            }
        }
    }

    /// Takes back a subscriber's demand and what it was sent, and gives how many events that makes.
    ///
    /// Only the default dispatcher could give them to another subscriber.
    pub(crate) fn withdraw(&mut self, id: SubscriptionId, fetched: &mut Fetched<T>) -> usize {
        if !self.fair || self.closing {
            return 0;
        }
        let (demand, sent) = self.subscribers.withdraw(id, fetched);
        let count = demand + sent.len();
        sent.into_iter().rev().for_each(|event| self.buffer.push_front(event));
        self.dispatcher.cancel(id);
        self.dispatch();
        count
    }

    /// True the first time.
    pub(crate) fn cancel(&mut self, id: SubscriptionId) -> bool {
        let first = self.deactivate(id);
        self.dispatch();
        first
    }

    fn deactivate(&mut self, id: SubscriptionId) -> bool {
        let first = self.subscribers.cancel(id);
        if first {
            self.guarded(|this| {
                this.dispatcher.cancel(id);
                Ok(())
            });
            self.review_sole();
        }
        first
    }

    /// Removes a subscriber. What it left `unhandled`, and its inbox, go to the others if they
    /// can; the rest is left in `unhandled`.
    pub(crate) fn leave(&mut self, id: SubscriptionId, unhandled: &mut VecDeque<T>) -> bool {
        let first = self.deactivate(id);
        unhandled.extend(self.subscribers.remove(id));
        if !unhandled.is_empty() && self.dispatcher.redispatches() {
            if self.ending.is_some() {
                self.discard(unhandled.drain(..), ENDED);
            } else {
                self.guarded(|this| this.dispatcher.put_back(unhandled));
                while let Some(event) = unhandled.pop_back() {
                    self.buffer.push_front(event);
                }
            }
        }
        self.dispatch();
        first
    }

    pub(crate) fn emit(&mut self, events: &mut Vec<T>) {
        self.emitted += events.len() as u64;
        if self.ending.is_some() {
            return self.discard(events.drain(..), ENDED);
        }
        if self.buffer.is_empty() {
            *events = mem::replace(&mut self.buffer, mem::take(events).into()).into();
        } else {
            self.buffer.extend(events.drain(..));
        }
        self.dispatch();
    }

    pub(crate) fn push(&mut self, event: T) -> Result<(), PushError<T>> {
        if self.closing {
            return Err(PushError::Closed(event));
        }
        if !self.takes_push() {
            return Err(PushError::Full(event));
        }
        self.emitted += 1;
        self.buffer.push_back(event);
        self.dispatch();
        Ok(())
    }

    /// Whether a push would get an answer other than "full".
    pub(crate) fn takes_push(&mut self) -> bool {
        self.closing
            || self.policy.keep.is_some()
            || self.buffered() < self.policy.size
            || self.demand() > 0
    }

    pub(crate) fn dispatch(&mut self) {
        if self.flowing() {
            match self.sole {
                Some(id) => _ = self.subscribers.send_many(id, &mut self.buffer, usize::MAX),
                None => {
                    self.guarded(|it| it.dispatcher.dispatch(&mut it.buffer, &mut it.subscribers));
                    if !self.subscribers.discarded.is_empty() {
                        let unwanted = mem::take(&mut self.subscribers.discarded);
                        self.discard(unwanted, UNWANTED);
                    }
                }
            }
        }
        if let Some(keep) = self.policy.keep {
            for _ in self.policy.size..self.buffered() {
                let event = keep.evict(&mut self.buffer).or_else(|| self.dispatcher.evict(keep));
                self.discard(event, FULL);
            }
        }
    }

    fn discard(&mut self, events: impl IntoIterator<Item = T>, reason: &'static str) {
        self.shed_reason = reason;
        let before = self.shed.len();
        self.shed.extend(events);
        self.discarded += (self.shed.len() - before) as u64;
    }

    pub(crate) fn close(&mut self, stopping: bool) {
        self.closing = true;
        self.stopping |= stopping;
        self.dispatch();
    }

    /// Subscribers see `ending` once they have taken what they were sent.
    pub(crate) fn end(&mut self, ending: Ending) {
        if self.ending.is_none() {
            self.closing = true;
            self.ending = Some(ending);
            let mut left: VecDeque<T> =
                std::iter::from_fn(|| self.dispatcher.evict(Keep::Last)).collect();
            left.append(&mut self.buffer);
            self.discard(left, ENDED);
            self.subscribers.wake_all();
        }
    }
}
