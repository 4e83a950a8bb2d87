use super::{
    closed::{ClosedBatch, FULL},
    context::BatchContext,
    turns::{Free, KeyTurns},
};
use crate::engine::link::{Eligibility, Job, by_source};
use foldhash::HashMap;
use std::collections::{BTreeMap, VecDeque};
use tokio::time::Instant;

/// A batcher's closed batches that are not running, and which of them goes next.
pub(super) struct Backlog<T, U> {
    /// For a handler or their keys.
    waiting: VecDeque<ClosedBatch<T, U>>,
    /// For another try, by due time and number.
    delayed: BTreeMap<(Instant, u64), Parked<T, U>>,
    /// Redeliveries that are due. They get every other start, so that they cannot keep new items out.
    overdue: VecDeque<Parked<T, U>>,
    /// The batch that started last was a redelivery.
    has_redelivered: bool,
    totals: Totals,
    turns: KeyTurns,
}

/// A batch and the keys that it holds.
struct Parked<T, U> {
    batch: ClosedBatch<T, U>,
    keys: Vec<u32>,
}

/// The sums over all of those. A batch is taken out of them while it changes.
#[derive(Default)]
struct Totals {
    by_source: HashMap<u32, usize>,
    /// The items of the waiting batches, and of the others.
    waiting: usize,
    parked: usize,
    fullness: usize,
    /// Waiting batches that have not been a probe.
    new_probes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum List {
    Waiting,
    Parked,
}

impl Totals {
    #[inline]
    fn add<T, U>(&mut self, batch: &ClosedBatch<T, U>, list: List) {
        self.change(batch, list, |total, count| *total += count);
    }

    #[inline]
    fn remove<T, U>(&mut self, batch: &ClosedBatch<T, U>, list: List) {
        self.change(batch, list, |total, count| *total -= count);
    }

    /// Has a batch that is counted take in one that is not, at the cost of the latter alone.
    fn merge<T, U>(
        &mut self,
        into: &mut ClosedBatch<T, U>,
        batch: ClosedBatch<T, U>,
        list: List,
        context: &BatchContext<T, U>,
    ) {
        self.add(&batch, list);
        self.new_probes -= usize::from(list == List::Waiting && batch.probes == 0);
        self.fullness -= into.fullness() + batch.fullness();
        into.take_in(batch, context);
        self.fullness += into.fullness();
    }

    #[inline]
    fn change<T, U>(
        &mut self,
        batch: &ClosedBatch<T, U>,
        list: List,
        change: impl Fn(&mut usize, usize),
    ) {
        by_source(batch.jobs())
            .for_each(|(source, count)| change(self.by_source.entry(source).or_default(), count));
        change(
            if list == List::Waiting { &mut self.waiting } else { &mut self.parked },
            batch.len(),
        );
        change(&mut self.fullness, batch.fullness());
        change(&mut self.new_probes, usize::from(list == List::Waiting && batch.probes == 0));
    }
}

/// How the next batch is chosen.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    /// Some keys are held up for long, so the items of other keys go ahead in a batch of their own.
    pub(super) splits: bool,
    /// It is a probe, so it should be one that has not been a probe as often.
    pub(super) probes: bool,
}

impl Choice {
    /// Whether a batch of which so much is free would be chosen.
    pub(super) fn allows(self, free: Free) -> bool {
        free == Free::All || free == Free::Some && self.splits
    }
}

impl<T, U> Backlog<T, U> {
    pub(super) fn new() -> Self {
        Self {
            waiting: VecDeque::new(),
            delayed: BTreeMap::new(),
            overdue: VecDeque::new(),
            has_redelivered: false,
            totals: Totals::default(),
            turns: KeyTurns::default(),
        }
    }

    /// The batches that wait for a handler or their keys.
    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn waiting_items(&self) -> usize {
        self.totals.waiting
    }

    /// The items that wait for another try.
    pub(super) fn parked_items(&self) -> usize {
        self.totals.parked
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.delayed.is_empty() && self.overdue.is_empty()
    }

    pub(super) fn has_new_probe(&self) -> bool {
        self.totals.new_probes > 0
    }

    /// The keys that are held, and those of the waiting items.
    pub(super) fn keys(&self) -> impl Iterator<Item = u32> {
        self.turns.held().chain(self.waiting.iter().flat_map(ClosedBatch::keys))
    }

    pub(super) fn hold(&mut self, keys: &[u32]) {
        self.turns.hold(keys);
    }

    pub(super) fn release(&mut self, keys: &[u32]) {
        self.turns.release(keys);
    }

    fn insert(&mut self, place: usize, batch: ClosedBatch<T, U>) {
        self.totals.add(&batch, List::Waiting);
        self.waiting.insert(place, batch);
    }

    fn remove(&mut self, place: usize) -> Option<ClosedBatch<T, U>> {
        self.waiting.remove(place).inspect(|batch| self.totals.remove(batch, List::Waiting))
    }

    pub(super) fn push(&mut self, batch: ClosedBatch<T, U>) {
        self.insert(self.waiting.len(), batch);
    }

    /// Takes a batch that has been tried, and so is ahead of all that share a key with it.
    pub(super) fn push_front(&mut self, batch: ClosedBatch<T, U>) {
        self.insert(0, batch);
    }

    /// Takes items that were behind a failed one, and so are ahead of all others of their key. They
    /// join their siblings that have come just before.
    pub(super) fn push_followers(
        &mut self,
        batch: ClosedBatch<T, U>,
        context: &BatchContext<T, U>,
    ) {
        match self.waiting.front_mut().filter(|it| it.number == batch.number && it.is_untried()) {
            Some(sibling) => self.totals.merge(sibling, batch, List::Waiting, context),
            None => self.push_front(batch),
        }
    }

    fn park(&mut self, batch: ClosedBatch<T, U>) -> Parked<T, U> {
        let keys = batch.keys();
        self.turns.hold(&keys);
        self.totals.add(&batch, List::Parked);
        Parked { batch, keys }
    }

    fn unpark(&mut self, Parked { batch, keys }: Parked<T, U>) -> ClosedBatch<T, U> {
        self.turns.release(&keys);
        self.totals.remove(&batch, List::Parked);
        batch
    }

    /// Redeliveries that have failed together and are due together share a batch.
    pub(super) fn delay(
        &mut self,
        mut batch: ClosedBatch<T, U>,
        due: Instant,
        context: &BatchContext<T, U>,
    ) {
        let Some(twin) = self.delayed.get_mut(&(due, batch.number)) else {
            let parked = self.park(batch);
            self.delayed.insert((due, parked.batch.number), parked);
            return;
        };
        if !(twin.batch.is_redelivery && batch.is_redelivery) {
            batch.number = context.next_number();
            return self.delay(batch, due, context);
        }
        let keys = batch.keys();
        self.turns.hold(&keys);
        twin.keys.extend(keys);
        self.totals.merge(&mut twin.batch, batch, List::Parked, context);
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(&(due, _), _)| due)
    }

    /// Makes the delayed batches that are due overdue, or after a retry, wait ahead of newer ones.
    pub(super) fn wake_due(&mut self, now: Instant) {
        let due = self.delayed.extract_if(..(now, u64::MAX), |_, _| true).map(|(_, parked)| parked);
        let (redeliveries, retries): (Vec<_>, Vec<_>) = due.partition(|it| it.batch.is_redelivery);
        self.overdue.extend(redeliveries);
        for parked in retries.into_iter().rev() {
            let batch = self.unpark(parked);
            self.push_front(batch);
        }
    }

    /// Gives the next overdue batch its turn. False if there is none.
    pub(super) fn admit_overdue(&mut self) -> bool {
        let Some(parked) = self.overdue.pop_front() else { return false };
        let batch = self.unpark(parked);
        self.push_front(batch);
        true
    }

    /// Takes out all batches that wait for another try, each with when that is due.
    pub(super) fn take_parked(&mut self, now: Instant) -> Vec<(Instant, ClosedBatch<T, U>)> {
        let delayed =
            std::mem::take(&mut self.delayed).into_iter().map(|((due, _), parked)| (due, parked));
        let overdue = std::mem::take(&mut self.overdue).into_iter().map(|parked| (now, parked));
        overdue.chain(delayed).map(|(due, parked)| (due, self.unpark(parked))).collect()
    }

    /// Takes back one of those.
    pub(super) fn put_back(&mut self, batch: ClosedBatch<T, U>, due: Instant, now: Instant) {
        let parked = self.park(batch);
        if due <= now && parked.batch.is_redelivery {
            self.overdue.push_back(parked);
        } else {
            self.delayed.insert((due, parked.batch.number), parked);
        }
    }

    /// Lets `change` change each waiting batch. Those that it leaves without messages are dropped.
    pub(super) fn change_waiting(&mut self, mut change: impl FnMut(&mut ClosedBatch<T, U>)) {
        for _ in 0..self.waiting.len() {
            let Some(mut batch) = self.remove(0) else { break };
            change(&mut batch);
            if batch.len() > 0 {
                self.push(batch);
            }
        }
    }

    /// Takes the next batch that may start.
    pub(super) fn next(
        &mut self,
        context: &BatchContext<T, U>,
        choice: Choice,
    ) -> Option<ClosedBatch<T, U>> {
        if !self.has_redelivered && !self.waiting.front().is_some_and(|batch| batch.is_redelivery) {
            self.admit_overdue();
        }
        self.choose(context, choice).inspect(|batch| self.has_redelivered = batch.is_redelivery)
    }

    fn choose(
        &mut self,
        context: &BatchContext<T, U>,
        Choice { splits, probes }: Choice,
    ) -> Option<ClosedBatch<T, U>> {
        self.turns.begin_look();
        if self.waiting.is_empty() || self.turns.is_empty() && !probes && !context.may_suspend() {
            return self.remove(0);
        }
        let (mut whole, mut partly) = (None::<(u32, usize)>, None);
        for (place, batch) in self.waiting.iter().enumerate() {
            match Free::of(batch.jobs().iter().map(|job| goes(&mut self.turns, context, job))) {
                Free::All if !probes || batch.probes == 0 => return self.remove(place),
                Free::All => whole = whole.into_iter().chain([(batch.probes, place)]).min(),
                Free::Some if splits => partly = partly.or(Some(place)),
                _ => {}
            }
            self.turns.claim(batch.keys().into_iter());
        }
        match partly {
            Some(place) => self.split(context, place),
            None => self.remove(whole?.1),
        }
    }

    /// Takes the free items out of a waiting batch. The rest join the batch before, if they may.
    fn split(&mut self, context: &BatchContext<T, U>, place: usize) -> Option<ClosedBatch<T, U>> {
        self.turns.begin_look();
        self.waiting.range(..place).for_each(|batch| self.turns.claim(batch.keys().into_iter()));
        let mut rest = self.remove(place)?;
        let stays =
            Vec::from_iter(rest.jobs().iter().map(|job| !goes(&mut self.turns, context, job)));
        let free = rest.split_off(&stays, context);
        if place > 0 && self.waiting[place - 1].can_take(&rest, context) {
            let mut before = self.remove(place - 1)?;
            before.take_in(rest, context);
            self.insert(place - 1, before);
        } else {
            self.insert(place, rest);
        }
        Some(free)
    }

    /// How much of a batch with these jobs could start, behind those that wait.
    pub(super) fn look_behind<'a>(
        &'a mut self,
        context: &'a BatchContext<T, U>,
    ) -> impl Fn(&[Job<T>]) -> Free + 'a {
        self.turns.begin_look();
        self.waiting.iter().for_each(|batch| self.turns.claim(batch.keys().into_iter()));
        let is_clear = self.turns.is_empty() && self.waiting.is_empty() && !context.may_suspend();
        move |jobs| match is_clear {
            true => Free::All,
            false => Free::of(jobs.iter().map(|job| is_free(&self.turns, context, job))),
        }
    }

    /// The items beyond so many batches' worth. Each source has its part of them.
    #[inline]
    pub(super) fn overflow(&self, batches: usize) -> Vec<(u32, usize)> {
        let Totals { by_source, fullness, .. } = &self.totals;
        let beyond @ 1.. = fullness.saturating_sub(batches.saturating_mul(FULL)) else {
            return Vec::new();
        };
        let part =
            |items: usize| (items as u128 * beyond as u128).div_ceil(*fullness as u128) as usize;
        by_source
            .iter()
            .filter(|it| *it.1 > 0)
            .map(|(&source, &items)| (source, part(items)))
            .collect()
    }
}

#[inline]
fn is_free<T, U>(turns: &KeyTurns, context: &BatchContext<T, U>, job: &Job<T>) -> bool {
    turns.is_free(job.tag.batch_order_key())
        && !(context.may_suspend() && context.eligibility(job) == Eligibility::Suspended)
}

/// Whether an item is free. If it is not, it claims its key, so that later ones stay behind it.
#[inline]
fn goes<T, U>(turns: &mut KeyTurns, context: &BatchContext<T, U>, job: &Job<T>) -> bool {
    let goes = is_free(turns, context, job);
    turns.claim(job.tag.batch_order_key().filter(|_| !goes).into_iter());
    goes
}
