use async_nats::Subject;
use foldhash::HashMap;
use stage_core::Lease;
use std::{collections::hash_map::Entry, mem};

/// The messages that this process holds. They share one lease, and are renewed together.
/// Plain state.
#[derive(Default)]
pub(super) struct Held {
    /// The subject for each one's reply, by its number in the stream.
    replies: HashMap<u64, Subject>,
    lease: Lease,
    /// Counts the leases.
    epoch: u64,
    /// The earlier leases on messages of the present consumer.
    lapsed: Vec<Lease>,
}

/// Names one message under one lease.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    pub(super) sequence: u64,
    epoch: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Held,
    /// Another process may have it now. It can be finished, but is not ours to hand back.
    Lapsed,
    /// Its consumer is gone, and a reply could settle another message with the same number.
    Lost,
}

impl Held {
    /// Gives `None` if the message is held already. The first delivery then stands for both.
    pub(super) fn insert(&mut self, sequence: u64, reply: &Subject) -> Option<(Hold, Lease)> {
        let Entry::Vacant(entry) = self.replies.entry(sequence) else { return None };
        entry.insert(reply.clone());
        Some((Hold { sequence, epoch: self.epoch }, self.lease.clone()))
    }

    pub(super) fn standing(&self, hold: Hold) -> Standing {
        match self.epoch - hold.epoch {
            0 => Standing::Held,
            age if age <= self.lapsed.len() as u64 => Standing::Lapsed,
            _ => Standing::Lost,
        }
    }

    pub(super) fn remove(&mut self, hold: Hold) -> Standing {
        if hold.epoch == self.epoch {
            self.replies.remove(&hold.sequence);
        }
        self.standing(hold)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    pub(super) fn replies(&self) -> Vec<Subject> {
        self.replies.values().cloned().collect()
    }

    /// No renewal has got through in time.
    pub(super) fn lapse(&mut self) {
        self.lease.mark_lapsed();
        self.lapsed.push(mem::take(&mut self.lease));
        self.replies.clear();
        self.epoch += 1;
    }

    /// The consumer has been deleted.
    pub(super) fn lose(&mut self) {
        self.lapse();
        self.lapsed.drain(..).for_each(|lease| lease.mark_lost());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is a list of the unsettled messages, each with its own standing.
    #[test]
    fn exactly_the_messages_that_are_still_ours_are_renewed() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut held, mut model) = (Held::default(), Vec::<(Hold, Lease, Standing)>::new());
            for _ in 0..200 {
                match random.u8(..20) {
                    0 => {
                        held.lose();
                        model.iter_mut().for_each(|it| it.2 = Standing::Lost);
                    }
                    1 | 2 => {
                        held.lapse();
                        let ours = model.iter_mut().filter(|it| it.2 == Standing::Held);
                        ours.for_each(|it| it.2 = Standing::Lapsed);
                    }
                    3..10 if !model.is_empty() => {
                        let (hold, _, standing) = model.swap_remove(random.usize(..model.len()));
                        assert_eq!(held.remove(hold), standing, "seed {seed}");
                    }
                    _ => {
                        let number = random.u64(..10);
                        let is_new = !model
                            .iter()
                            .any(|it| (it.0.sequence, it.2) == (number, Standing::Held));
                        let taken = held.insert(number, &number.to_string().into());
                        assert_eq!(taken.is_some(), is_new, "seed {seed}");
                        model.extend(taken.map(|(hold, lease)| (hold, lease, Standing::Held)));
                    }
                }
                let ours = model.iter().filter(|it| it.2 == Standing::Held);
                let mut ours = Vec::from_iter(ours.map(|it| it.0.sequence.to_string()));
                let mut renewed = Vec::from_iter(held.replies().iter().map(Subject::to_string));
                ours.sort();
                renewed.sort();
                assert_eq!(renewed, ours, "seed {seed}");
                assert!(
                    model.iter().all(|it| it.1.is_lost() == (it.2 != Standing::Held)),
                    "{seed}"
                );
            }
        }
    }
}
