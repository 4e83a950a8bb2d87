use crate::{
    Outcome,
    engine::{
        link::{Eligibility, Job, Tag},
        policy::{Failed, Ruling},
    },
};
use foldhash::HashMap;
use slab::Slab;
use stage_core::host::{PartEnd, Receipt};
use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

/// The messages that wait for their parts.
///
/// One is *failing* from when a part of it fails or is released, until it is known what its source
/// will be told. Meanwhile the later messages of its key wait, since they may have to go back too.
pub(super) struct Wholes<T> {
    waiting: Slab<Whole<T>>,
    /// Only those that have a failing message.
    keys: HashMap<u32, FailingKey>,
    failing: usize,
}

struct Whole<T> {
    /// `None` while the message is lent to the failure handler. The receipt then stands in for its own.
    data: Option<T>,
    receipt: Receipt,
    tag: Tag,
    parts: usize,
    outcome: Outcome,
    trouble: Option<Box<PartFailures>>,
}

/// What a message's parts have said of their failures.
#[derive(Default)]
struct PartFailures {
    /// The latest delivery that the failure handler has seen.
    shown: u32,
    cause: Option<PartCause>,
}

/// Why a message fails, as the first of its parts to do so has it.
pub(super) enum PartCause {
    Unjudged(Failed),
    Judged(Ruling),
}

/// A message whose parts have ended, and not all well.
pub(super) struct Unsuccessful<T> {
    pub(super) job: Job<T>,
    pub(super) outcome: Outcome,
    pub(super) cause: Option<PartCause>,
}

impl<T> Whole<T> {
    #[inline]
    fn job(data: Option<T>, receipt: Receipt, tag: Tag) -> Option<Job<T>> {
        Some(Job { message: receipt.attach(data?), tag })
    }
}

#[derive(Default)]
struct FailingKey {
    /// By serial.
    failing: BTreeSet<u64>,
    /// The slots of messages whose parts have all ended, behind a failing one.
    behind: BTreeMap<u64, u32>,
    /// The first failing one is sure to go back to its source.
    is_going_back: bool,
}

/// Messages that wait no longer.
pub(super) struct Done<T> {
    pub(super) succeeded: Vec<Job<T>>,
    /// Each is failing until it is [resolved](Wholes::resolve).
    pub(super) others: Vec<Unsuccessful<T>>,
    /// Parts that wait somewhere may be withdrawn now, or free to start.
    pub(super) changed: bool,
    /// How many more than before wait only for a failing message of their key.
    pub(super) more_behind: isize,
}

impl<T> Done<T> {
    pub(super) fn new(buffer: Vec<Job<T>>) -> Self {
        Self { succeeded: buffer, others: Vec::new(), changed: false, more_behind: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.succeeded.len() + self.others.len()
    }

    pub(super) fn receipts(&mut self) -> impl Iterator<Item = &mut Receipt> {
        let jobs = self.succeeded.iter_mut().chain(self.others.iter_mut().map(|it| &mut it.job));
        jobs.map(|job| Receipt::of_mut(&mut job.message))
    }
}

impl<T> Wholes<T> {
    pub(super) fn new() -> Self {
        Self { waiting: Slab::new(), keys: HashMap::default(), failing: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.failing == 0
    }

    /// How many wait for their parts.
    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    #[inline]
    pub(super) fn has_failing(&self) -> bool {
        self.failing > 0
    }

    /// Keeps a message, and gives the one part that goes on in its place.
    #[inline]
    pub(super) fn insert(&mut self, job: Job<T>) -> Job<()> {
        let ((data, receipt), mut tag) = (Receipt::detach(job.message), job.tag);
        let (message, outcome) = (receipt.part().attach(()), Outcome::Succeeded);
        let whole = Whole { data: Some(data), receipt, tag, parts: 1, outcome, trouble: None };
        tag.arrival = self.waiting.insert(whole) as u32;
        Job { message, tag }
    }

    #[inline]
    pub(super) fn add_parts(&mut self, slot: u32, count: usize) {
        self.waiting[slot as usize].parts += count;
    }

    pub(super) fn parts(&self, slot: u32) -> usize {
        self.waiting[slot as usize].parts
    }

    pub(super) fn tag(&self, slot: u32) -> Tag {
        self.waiting[slot as usize].tag
    }

    pub(super) fn receipt(&mut self, slot: u32) -> &mut Receipt {
        &mut self.waiting[slot as usize].receipt
    }

    /// A part that is about to end says why.
    pub(super) fn set_cause(&mut self, slot: u32, cause: PartCause) {
        self.waiting[slot as usize].trouble.get_or_insert_default().cause.get_or_insert(cause);
    }

    /// Lends a message to be shown to the failure handler, unless another part has done that for
    /// this delivery. The part that borrows it must not end before it is [given back](Self::give_back).
    pub(super) fn lend(&mut self, slot: u32, delivery: u32) -> Option<Job<T>> {
        let whole = &mut self.waiting[slot as usize];
        let trouble = whole.trouble.get_or_insert_default();
        if delivery <= trouble.shown || !whole.outcome.is_success() || whole.data.is_none() {
            return None;
        }
        trouble.shown = delivery;
        let stand_in = whole.receipt.part();
        Whole::job(whole.data.take(), mem::replace(&mut whole.receipt, stand_in), whole.tag)
    }

    pub(super) fn give_back(&mut self, slot: u32, job: Job<T>) {
        let (whole, (data, receipt)) =
            (&mut self.waiting[slot as usize], Receipt::detach(job.message));
        let mut stand_in = mem::replace(&mut whole.receipt, receipt);
        let meanwhile = stand_in.end_part(Outcome::Succeeded, &mut whole.receipt);
        meanwhile.join(&mut whole.receipt, &mut Outcome::Succeeded);
        whole.data = Some(data);
    }

    /// A failing message is sure to go back, so the later ones of its key will too.
    pub(super) fn set_going_back(&mut self, tag: Tag, done: &mut Done<T>) {
        if let Some(key) = tag.key().and_then(|key| self.keys.get_mut(&key)) {
            (key.is_going_back, done.changed) = (true, true);
        }
    }

    /// Whether a message waits behind such a one.
    pub(super) fn is_going_back(&self, slot: u32) -> bool {
        let key = self.tag(slot).key().and_then(|key| self.keys.get(&key));
        key.is_some_and(|key| key.is_going_back)
    }

    /// Whether the parts of a message may be started.
    pub(super) fn eligibility(&self, slot: u32) -> Eligibility {
        match &self.waiting[slot as usize] {
            whole if !whole.outcome.is_success() => Eligibility::Withdrawn,
            whole if self.is_behind(whole.tag) => Eligibility::Suspended,
            _ => Eligibility::Eligible,
        }
    }

    #[inline]
    fn is_behind(&self, tag: Tag) -> bool {
        let key = tag.key().filter(|_| self.has_failing()).and_then(|key| self.keys.get(&key));
        key.and_then(|key| key.failing.first()).is_some_and(|&first| first < tag.serial)
    }

    /// Ends one part, whatever became of it.
    pub(super) fn end_part(&mut self, slot: u32, end: PartEnd, done: &mut Done<T>) {
        let Whole { receipt, tag, parts, outcome, .. } = &mut self.waiting[slot as usize];
        let begins_to_fail = outcome.is_success() && !end.outcome().is_success();
        end.join(receipt, outcome);
        if begins_to_fail {
            self.failing += 1;
            done.changed |= *parts > 1;
            if let Some(key) = tag.key() {
                self.keys.entry(key).or_default().failing.insert(tag.serial);
            }
        }
        self.end_parts(slot, 1, done);
    }

    /// Ends parts that have succeeded, and have nothing else to say.
    #[inline]
    pub(super) fn end_parts(&mut self, slot: u32, count: usize, done: &mut Done<T>) {
        let whole = &mut self.waiting[slot as usize];
        whole.parts -= count;
        match (whole.parts, whole.tag) {
            (1.., _) => {}
            (_, tag) if self.is_behind(tag) => {
                let key = tag.key().and_then(|key| self.keys.get_mut(&key));
                if let Some(key) = key {
                    key.behind.insert(tag.serial, slot);
                }
                done.more_behind += 1;
            }
            _ => self.remove(slot, done),
        }
    }

    #[inline]
    fn remove(&mut self, slot: u32, done: &mut Done<T>) {
        let Whole { data, receipt, tag, outcome, trouble, .. } = self.waiting.remove(slot as usize);
        let job =
            Whole::job(data, receipt, tag).expect("a message is lent only while it has a part");
        match outcome {
            Outcome::Succeeded => done.succeeded.push(job),
            outcome => done.others.push(Unsuccessful {
                job,
                outcome,
                cause: trouble.and_then(|it| it.cause),
            }),
        }
    }

    /// A failing message has gone to its settler, and has recalled its key if it goes back.
    pub(super) fn resolve(&mut self, tag: Tag, done: &mut Done<T>) {
        self.failing -= 1;
        let Some((number, mut key)) = tag.key().and_then(|key| self.keys.remove_entry(&key)) else {
            return;
        };
        key.failing.remove(&tag.serial);
        key.is_going_back = false;
        let next = key.failing.first().copied();
        while let Some(first) = key.behind.first_entry()
            && next.is_none_or(|next| *first.key() <= next)
        {
            self.remove(first.remove(), done);
            done.more_behind -= 1;
        }
        if next.is_some() {
            self.keys.insert(number, key);
        }
        done.changed = true;
    }

    pub(super) fn into_jobs(self) -> Vec<Job<T>> {
        self.waiting
            .into_iter()
            .filter_map(|(_, it)| Whole::job(it.data, it.receipt, it.tag))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Model {
        slot: u32,
        tag: Tag,
        parts: usize,
        failing: bool,
        done: bool,
    }

    /// The model is the list of the messages that are not yet with a settler, oldest first.
    #[test]
    fn a_message_is_done_when_its_parts_are_and_no_earlier_one_of_its_key_is_failing() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut wholes, mut model) = (Wholes::<()>::new(), Vec::<Model>::new());
            let mut behind = 0;
            for serial in (0..).take_while(|&serial| serial < 2000) {
                let (mut done, chosen) = (Done::new(Vec::new()), random.choice(0..model.len()));
                match chosen.filter(|_| serial > 100 || random.u8(..4) > 0) {
                    None if serial > 100 => break,
                    None => {
                        let mut tag = Tag::new(serial, 0, 0);
                        tag.set_key(random.u32(..3).checked_sub(1));
                        let slot = wholes.insert(Job { message: ().into(), tag }).tag.arrival;
                        let parts = random.usize(1..4);
                        wholes.add_parts(slot, parts - 1);
                        model.push(Model { slot, tag, parts, failing: false, done: false });
                    }
                    Some(index) if model[index].done => {
                        wholes.resolve(model.remove(index).tag, &mut done)
                    }
                    Some(index) if model[index].parts > 0 => {
                        let (it, fails) = (&mut model[index], random.u8(..5) == 0);
                        let outcome = if fails { Outcome::Released } else { Outcome::Succeeded };
                        let whole = wholes.receipt(it.slot);
                        let end = whole.part().end_part(outcome, whole);
                        wholes.end_part(it.slot, end, &mut done);
                        (it.parts, it.failing) = (it.parts - 1, it.failing || fails);
                    }
                    Some(_) => {}
                }

                let (mut expected, mut blocked) = ([Vec::new(), Vec::new()], Vec::new());
                for it in &mut model {
                    let behind = it.tag.key().is_some_and(|key| blocked.contains(&key));
                    blocked.extend(it.tag.key().filter(|_| it.failing));
                    if it.parts == 0 && !behind && !std::mem::replace(&mut it.done, true) {
                        expected[usize::from(it.failing)].push(it.tag.serial);
                    } else if !it.done {
                        let eligibility = match (it.failing, behind) {
                            (true, _) => Eligibility::Withdrawn,
                            (_, true) => Eligibility::Suspended,
                            _ => Eligibility::Eligible,
                        };
                        assert_eq!(wholes.eligibility(it.slot), eligibility, "seed {seed}");
                    }
                }
                model.retain(|it| it.failing || !it.done);
                behind += done.more_behind;
                let only_waiting = model.iter().filter(|it| it.parts == 0 && !it.done).count();
                assert_eq!(behind, only_waiting as isize, "seed {seed}");
                let succeeded = Vec::from_iter(done.succeeded.iter().map(|job| job.tag.serial));
                let others = Vec::from_iter(done.others.iter().map(|it| it.job.tag.serial));
                assert_eq!([succeeded, others], expected, "seed {seed}");
            }
            assert!(wholes.is_empty() && wholes.keys.is_empty(), "seed {seed}");
        }
    }
}
