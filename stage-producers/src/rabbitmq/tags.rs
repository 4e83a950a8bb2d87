use super::origin::Fingerprint;
use std::collections::BTreeMap;

/// Which tags of one channel the broker still waits for, and so which one ack may cover.
#[derive(Debug, Default)]
pub(super) struct Tags {
    /// The highest that was delivered. The broker counts from 1, with no gaps.
    last: u64,
    open: BTreeMap<u64, Fingerprint>,
}

/// The frames that ack some tags.
#[derive(Debug, Default)]
pub(super) struct Frames {
    /// One ack covers every open tag up to this.
    pub(super) through: Option<u64>,
    pub(super) singles: Vec<u64>,
}

impl Tags {
    /// A tag that was skipped stays open, so that no ack ever covers a message which nobody saw.
    pub(super) fn delivered(&mut self, tag: u64, fingerprint: Fingerprint) {
        self.open.extend((self.last + 1..tag).map(|skipped| (skipped, Fingerprint::default())));
        self.open.insert(tag, fingerprint);
        self.last = self.last.max(tag);
    }

    pub(super) fn fingerprint(&self, tag: u64) -> Option<&Fingerprint> {
        self.open.get(&tag)
    }

    /// How many tags above this one are open.
    pub(super) fn open_after(&self, tag: u64) -> usize {
        if tag == 0 { self.open.len() } else { self.open.range(tag + 1..).count() }
    }

    pub(super) fn last(&self) -> u64 {
        self.last
    }

    /// The broker has been sent a reject or a nack for this tag.
    pub(super) fn returned(&mut self, tag: u64) {
        self.open.remove(&tag);
    }

    pub(super) fn ack(&mut self, mut tags: Vec<u64>) -> Frames {
        tags.sort_unstable();
        let run = tags.iter().zip(self.open.keys()).take_while(|(tag, open)| tag == open).count();
        tags.iter().for_each(|tag| _ = self.open.remove(tag));
        Frames { through: tags[..run].last().copied(), singles: tags.split_off(run) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the broker's list of unacked tags.
    #[test]
    fn the_broker_acks_exactly_the_tags_that_were_given() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut tags, mut broker, mut next) = (Tags::default(), Vec::new(), 1);
            for _ in 0..40 {
                for _ in 0..random.u8(0..8) {
                    tags.delivered(next, Fingerprint::default());
                    broker.push(next);
                    next += 1;
                }
                if !broker.is_empty() && random.u8(0..4) == 0 {
                    tags.returned(broker.remove(random.usize(..broker.len())));
                }
                let given: Vec<u64> =
                    broker.iter().copied().filter(|_| random.u8(0..4) > 0).collect();
                let mut shuffled = given.clone();
                random.shuffle(&mut shuffled);
                let Frames { through, singles } = tags.ack(shuffled);
                if given == broker {
                    assert!(singles.is_empty(), "seed {seed}");
                }
                assert!(
                    through.iter().chain(&singles).all(|tag| broker.contains(tag)),
                    "seed {seed}"
                );
                let covered = |tag: &mut u64| Some(*tag) <= through || singles.contains(tag);
                assert_eq!(Vec::from_iter(broker.extract_if(.., covered)), given, "seed {seed}");
            }
        }
    }
}
