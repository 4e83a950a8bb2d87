use super::{
    closed::ClosedBatch,
    context::Context,
    turns::{Free, Turns},
};
use crate::engine::{
    exit::Standing,
    job::{Job, by_source},
};
use std::collections::{BTreeMap, VecDeque};
use tokio::time::Instant;

/// A batch and the keys that it holds.
type Delayed<T, U> = (ClosedBatch<T, U>, Vec<u32>);

/// A batcher's closed batches that are not running, and which of them goes next.
pub(super) struct Backlog<T, U> {
    waiting: VecDeque<ClosedBatch<T, U>>,
    /// Waiting for another try, by due time and number.
    delayed: BTreeMap<(Instant, u64), Delayed<T, U>>,
    delayed_items: usize,
    turns: Turns,
}

/// How the next batch is chosen.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    /// Some keys are held up for long, so the items of other keys go ahead in a batch of their own.
    pub(super) splits: bool,
    /// It is a probe, so it should be one that has not been a probe as often.
    pub(super) probes: bool,
    /// A redelivery has just had its turn, so others go first.
    pub(super) passes_redeliveries: bool,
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
            delayed_items: 0,
            turns: Turns::default(),
        }
    }

    /// The batches that wait for a handler or their keys.
    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn waiting_items(&self) -> usize {
        self.waiting.iter().map(ClosedBatch::len).sum()
    }

    pub(super) fn delayed_items(&self) -> usize {
        self.delayed_items
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.delayed.is_empty()
    }

    pub(super) fn has_new_probe(&self) -> bool {
        self.waiting.iter().any(|batch| batch.probes == 0)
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

    pub(super) fn push(&mut self, batch: ClosedBatch<T, U>) {
        self.waiting.push_back(batch);
    }

    /// Takes a batch that has been tried, and so is ahead of all that share a key with it.
    pub(super) fn push_front(&mut self, batch: ClosedBatch<T, U>) {
        self.waiting.push_front(batch);
    }

    /// Takes delayed batches that are due, in that order. Redeliveries get their turns in order.
    pub(super) fn push_due(&mut self, due: Vec<ClosedBatch<T, U>>) {
        // No two of these share a key, since each has held its keys while it was delayed.
        let (mut front, mut place) =
            (0, self.waiting.iter().take_while(|it| it.is_redelivery).count());
        for batch in due {
            let is_redelivery = batch.is_redelivery;
            self.waiting.insert(if is_redelivery { place } else { front }, batch);
            front += usize::from(!is_redelivery);
            place += 1;
        }
    }

    /// Takes items that were behind a failed one, and so are ahead of all others of their key.
    pub(super) fn push_followers(&mut self, batch: ClosedBatch<T, U>, context: &Context<T, U>) {
        match self.waiting.iter_mut().find(|it| it.number == batch.number && it.is_untried()) {
            Some(sibling) => sibling.take_in(batch, context),
            None => self.waiting.push_front(batch),
        }
    }

    /// Redeliveries that have failed together and are due together share a batch.
    pub(super) fn delay(
        &mut self,
        mut batch: ClosedBatch<T, U>,
        due: Instant,
        context: &Context<T, U>,
    ) {
        let keys = batch.keys();
        self.turns.hold(&keys);
        self.delayed_items += batch.len();
        match self.delayed.get_mut(&(due, batch.number)) {
            Some((sibling, held)) if sibling.is_redelivery && batch.is_redelivery => {
                held.extend(keys);
                return sibling.take_in(batch, context);
            }
            Some(_) => batch.number = context.next_number(),
            None => {}
        }
        self.delayed.insert((due, batch.number), (batch, keys));
    }

    pub(super) fn has_redelivery(&self) -> bool {
        self.waiting.iter().any(|batch| batch.is_redelivery)
    }

    /// The items of redeliveries that are due, and wait for their turn.
    pub(super) fn overdue_items(&self) -> usize {
        self.waiting.iter().filter(|batch| batch.is_redelivery).map(ClosedBatch::len).sum()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(&(due, _), _)| due)
    }

    /// Takes out the delayed batches that `leave`, which may change them.
    pub(super) fn take_delayed(
        &mut self,
        mut leaves: impl FnMut(Instant, &mut ClosedBatch<T, U>) -> bool,
    ) -> Vec<ClosedBatch<T, U>> {
        let gone = self.delayed.extract_if(.., |&(due, _), (batch, _)| {
            self.delayed_items -= batch.len();
            let leaves = leaves(due, batch);
            self.delayed_items += if leaves { 0 } else { batch.len() };
            leaves
        });
        let gone = gone.map(|(_, gone)| gone).inspect(|(_, keys)| self.turns.release(keys));
        gone.map(|(batch, _)| batch).collect()
    }

    /// Lets `change` change each waiting batch. Those that it leaves without messages are dropped.
    pub(super) fn change_waiting(&mut self, change: impl FnMut(&mut ClosedBatch<T, U>)) {
        self.waiting.iter_mut().for_each(change);
        self.waiting.retain(|batch| batch.len() > 0);
    }

    /// Takes the next batch that may start.
    pub(super) fn next(
        &mut self,
        context: &Context<T, U>,
        Choice { splits, probes, passes_redeliveries }: Choice,
    ) -> Option<ClosedBatch<T, U>> {
        self.turns.begin_look();
        let takes_first = self.turns.is_empty() && !probes && !passes_redeliveries;
        if self.waiting.is_empty() || takes_first && !context.may_suspend() {
            return self.waiting.pop_front();
        }
        let (mut whole, mut partly) = (None::<(u32, usize)>, None);
        for (place, batch) in self.waiting.iter().enumerate() {
            match Free::of(batch.jobs().iter().map(|job| goes(&mut self.turns, context, job))) {
                _ if passes_redeliveries && batch.is_redelivery => {}
                Free::All if !probes => return self.waiting.remove(place),
                Free::All => whole = whole.into_iter().chain([(batch.probes, place)]).min(),
                Free::Some if splits => partly = partly.or(Some(place)),
                _ => {}
            }
            self.turns.claim(batch.keys().into_iter());
        }
        match (whole, partly) {
            (Some((1.., _)) | None, Some(place)) => Some(self.split(context, place)),
            (whole, _) => self.waiting.remove(whole?.1),
        }
    }

    /// Takes the free items out of a waiting batch. The rest join the batch before, if they may.
    fn split(&mut self, context: &Context<T, U>, place: usize) -> ClosedBatch<T, U> {
        self.turns.begin_look();
        self.waiting.range(..place).for_each(|batch| self.turns.claim(batch.keys().into_iter()));
        let batch = &mut self.waiting[place];
        let stays =
            Vec::from_iter(batch.jobs().iter().map(|job| !goes(&mut self.turns, context, job)));
        let free = batch.split_off(&stays, context);
        if place > 0 && self.waiting[place - 1].can_take(&self.waiting[place], context) {
            let rest = self.waiting.remove(place);
            rest.into_iter().for_each(|rest| self.waiting[place - 1].take_in(rest, context));
        }
        free
    }

    /// How much of a batch with these jobs could start, behind those that wait.
    pub(super) fn look_behind<'a>(
        &'a mut self,
        context: &'a Context<T, U>,
    ) -> impl Fn(&[Job<T>]) -> Free + 'a {
        self.turns.begin_look();
        self.waiting.iter().for_each(|batch| self.turns.claim(batch.keys().into_iter()));
        let is_clear = self.turns.is_empty() && self.waiting.is_empty() && !context.may_suspend();
        move |jobs| match is_clear {
            true => Free::All,
            false => Free::of(jobs.iter().map(|job| is_free(&self.turns, context, job))),
        }
    }

    /// The items beyond so many batches' worth, by source.
    pub(super) fn overflow(&self, batches: usize) -> Vec<(u32, usize)> {
        if self.waiting.len() + self.delayed.len() <= batches {
            return Vec::new();
        }
        let (mut room, mut overflow) = (batches as f64, BTreeMap::new());
        for batch in self.waiting.iter().chain(self.delayed.values().map(|(batch, _)| batch)) {
            if room <= 0.0 {
                by_source(batch.jobs())
                    .for_each(|(source, count)| *overflow.entry(source).or_default() += count);
            }
            room -= batch.fullness();
        }
        Vec::from_iter(overflow)
    }
}

#[inline]
fn is_free<T, U>(turns: &Turns, context: &Context<T, U>, job: &Job<T>) -> bool {
    turns.is_free(job.tag.batch_order_key())
        && !(context.may_suspend() && context.standing(job) == Standing::Suspended)
}

/// Whether an item is free. If it is not, it claims its key, so that later ones stay behind it.
#[inline]
fn goes<T, U>(turns: &mut Turns, context: &Context<T, U>, job: &Job<T>) -> bool {
    let goes = is_free(turns, context, job);
    turns.claim(job.tag.batch_order_key().filter(|_| !goes).into_iter());
    goes
}
