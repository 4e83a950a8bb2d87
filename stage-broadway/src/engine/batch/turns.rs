use foldhash::HashMap;

/// A batch's place in the queue of each order key that it holds.
#[derive(Debug, Default)]
pub(crate) struct Tickets(Vec<(u32, u64)>);

/// Lets batches that share an order key run only in the order in which they were closed.
#[derive(Debug, Default)]
pub(crate) struct Turns {
    /// By key, the ticket whose turn it is and the next to be issued.
    queues: HashMap<u32, (u64, u64)>,
}

impl Turns {
    pub(crate) fn join(&mut self, keys: impl Iterator<Item = u32>) -> Tickets {
        let mut tickets: Vec<_> = keys.map(|key| (key, 0)).collect();
        tickets.sort_unstable();
        tickets.dedup();
        for (key, ticket) in &mut tickets {
            let (_, next) = self.queues.entry(*key).or_default();
            *ticket = *next;
            *next += 1;
        }
        Tickets(tickets)
    }

    pub(crate) fn is_due(&self, tickets: &Tickets) -> bool {
        tickets.0.iter().all(|(key, ticket)| self.queues[key].0 == *ticket)
    }

    /// A batch whose turn it was is done with.
    pub(crate) fn leave(&mut self, tickets: Tickets) {
        for (key, ticket) in tickets.0 {
            match self.queues.get_mut(&key) {
                Some((current, next)) if *next > ticket + 1 => *current += 1,
                _ => drop(self.queues.remove(&key)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_due_when_no_earlier_one_shares_a_key() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut turns, mut batches) = (Turns::default(), Vec::<(Vec<u32>, Tickets)>::new());
            for step in 0..120 {
                if step < 60 && random.bool() {
                    let keys: Vec<u32> = (0..random.u8(0..4)).map(|_| random.u32(0..6)).collect();
                    batches.push((keys.clone(), turns.join(keys.into_iter())));
                }
                let mut due = Vec::new();
                for (index, (keys, tickets)) in batches.iter().enumerate() {
                    let mut earlier = batches[..index].iter().flat_map(|batch| &batch.0);
                    let free = !earlier.any(|key| keys.contains(key));
                    assert_eq!(turns.is_due(tickets), free, "seed {seed}");
                    due.extend(free.then_some(index));
                }
                if let Some(index) = random.choice(due).filter(|_| step >= 60 || step % 3 == 0) {
                    turns.leave(batches.remove(index).1);
                }
            }
            assert!(turns.queues.is_empty(), "seed {seed}");
        }
    }
}
