use crate::{
    Outcome,
    engine::{
        exit::Standing,
        job::{Job, Tag},
    },
};
use foldhash::HashMap;
use slab::Slab;
use stage_core::host::{PartEnd, Receipt};
use std::collections::{BTreeMap, BTreeSet};

/// The messages that wait for their parts.
///
/// One is *failing* from when a part of it fails or is released, until it is known what its source
/// will be told. Meanwhile the later messages of its key wait, since they may have to go back too.
pub(super) struct Wholes<T> {
    waiting: Slab<Whole<T>>,
    /// Only those that have a failing message.
    keys: HashMap<u32, Key>,
    failing: usize,
}

struct Whole<T> {
    job: Job<T>,
    parts: usize,
    outcome: Outcome,
}

#[derive(Default)]
struct Key {
    /// By serial.
    failing: BTreeSet<u64>,
    /// The slots of messages whose parts have all ended, behind a failing one.
    behind: BTreeMap<u64, u32>,
}

/// Messages that wait no longer.
pub(super) struct Done<T> {
    pub(super) succeeded: Vec<Job<T>>,
    /// Each is failing until it is [resolved](Wholes::resolve).
    pub(super) others: Vec<(Job<T>, Outcome)>,
    /// Parts that wait somewhere now have another standing.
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
        let jobs = self.succeeded.iter_mut().chain(self.others.iter_mut().map(|(job, _)| job));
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

    #[inline]
    pub(super) fn has_failing(&self) -> bool {
        self.failing > 0
    }

    /// Keeps a message, and gives the one part that goes on in its place.
    #[inline]
    pub(super) fn insert(&mut self, job: Job<T>) -> Job<()> {
        let (message, mut tag) = (Receipt::of(&job.message).part().attach(()), job.tag);
        tag.arrival =
            self.waiting.insert(Whole { job, parts: 1, outcome: Outcome::Succeeded }) as u32;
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
        self.waiting[slot as usize].job.tag
    }

    pub(super) fn receipt(&mut self, slot: u32) -> &mut Receipt {
        Receipt::of_mut(&mut self.waiting[slot as usize].job.message)
    }

    /// Whether the parts of a message may be started.
    pub(super) fn standing(&self, slot: u32) -> Standing {
        match &self.waiting[slot as usize] {
            whole if !whole.outcome.is_success() => Standing::Withdrawn,
            whole if self.is_behind(whole.job.tag) => Standing::Suspended,
            _ => Standing::Go,
        }
    }

    #[inline]
    fn is_behind(&self, tag: Tag) -> bool {
        let key = tag.key().filter(|_| self.has_failing()).and_then(|key| self.keys.get(&key));
        key.and_then(|key| key.failing.first()).is_some_and(|&first| first < tag.serial)
    }

    /// Ends one part, whatever became of it.
    pub(super) fn end_part(&mut self, slot: u32, end: PartEnd, done: &mut Done<T>) {
        let Whole { job, parts, outcome } = &mut self.waiting[slot as usize];
        let begins_to_fail = outcome.is_success() && !end.outcome().is_success();
        end.join(Receipt::of_mut(&mut job.message), outcome);
        if begins_to_fail {
            self.failing += 1;
            done.changed |= *parts > 1;
            if let Some(key) = job.tag.key() {
                self.keys.entry(key).or_default().failing.insert(job.tag.serial);
            }
        }
        self.end_parts(slot, 1, done);
    }

    /// Ends parts that have succeeded, and have nothing else to say.
    #[inline]
    pub(super) fn end_parts(&mut self, slot: u32, count: usize, done: &mut Done<T>) {
        let whole = &mut self.waiting[slot as usize];
        whole.parts -= count;
        match (whole.parts, whole.job.tag) {
            (1.., _) => {}
            (_, tag) if self.is_behind(tag) => {
                let key = tag.key().and_then(|key| self.keys.get_mut(&key));
                key.into_iter().for_each(|key| _ = key.behind.insert(tag.serial, slot));
                done.more_behind += 1;
            }
            _ => self.remove(slot, done),
        }
    }

    #[inline]
    fn remove(&mut self, slot: u32, done: &mut Done<T>) {
        match self.waiting.remove(slot as usize) {
            Whole { job, outcome: Outcome::Succeeded, .. } => done.succeeded.push(job),
            Whole { job, outcome, .. } => done.others.push((job, outcome)),
        }
    }

    /// A failing message has gone to its settler, and has recalled its key if it goes back.
    pub(super) fn resolve(&mut self, tag: Tag, done: &mut Done<T>) {
        self.failing -= 1;
        let Some((number, mut key)) = tag.key().and_then(|key| self.keys.remove_entry(&key)) else {
            return;
        };
        key.failing.remove(&tag.serial);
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
        self.waiting.into_iter().map(|(_, whole)| whole.job).collect()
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
                        let standing = match (it.failing, behind) {
                            (true, _) => Standing::Withdrawn,
                            (_, true) => Standing::Suspended,
                            _ => Standing::Go,
                        };
                        assert_eq!(wholes.standing(it.slot), standing, "seed {seed}");
                    }
                }
                model.retain(|it| it.failing || !it.done);
                behind += done.more_behind;
                let only_waiting = model.iter().filter(|it| it.parts == 0 && !it.done).count();
                assert_eq!(behind, only_waiting as isize, "seed {seed}");
                let succeeded = Vec::from_iter(done.succeeded.iter().map(|job| job.tag.serial));
                let others = Vec::from_iter(done.others.iter().map(|(job, _)| job.tag.serial));
                assert_eq!([succeeded, others], expected, "seed {seed}");
            }
            assert!(wholes.is_empty() && wholes.keys.is_empty(), "seed {seed}");
        }
    }
}
