use super::Outgoing;
use foldhash::HashMap;
use stage_core::Failure;
use std::{collections::BTreeSet, mem};

/// The most that is handed to a broker's client at once.
const MOST_MESSAGES: usize = 10_000;
const MOST_BYTES: usize = 16 << 20;

/// Cuts the messages of one call into rounds, so that none overtakes an earlier one of its key.
/// Plain state.
pub(super) struct Rounds {
    /// Each is here until it is sent or failed.
    messages: Vec<Option<Outgoing>>,
    /// For each, the index of the next of its key.
    next_of_key: Vec<Option<usize>>,
    results: Vec<Result<(), Failure>>,
    /// Those that may be sent, with the round that is under way.
    ready: BTreeSet<usize>,
    sent: Vec<usize>,
    /// The broker's client keeps the order of a key by itself.
    is_pipelined: bool,
}

impl Rounds {
    pub(super) fn new(messages: Vec<Outgoing>, is_pipelined: bool) -> Self {
        let (mut next_of_key, mut last) = (vec![None; messages.len()], HashMap::default());
        let mut is_ready = |(index, message): (usize, &Outgoing)| {
            let before = message.key().and_then(|key| last.insert(key.to_vec(), index));
            before.inspect(|&before| next_of_key[before] = Some(index)).is_none() || is_pipelined
        };
        let ready =
            (0..messages.len()).filter(|&index| is_ready((index, &messages[index]))).collect();
        let results = vec![Ok(()); messages.len()];
        let messages = messages.into_iter().map(Some).collect();
        Self { messages, next_of_key, results, ready, sent: Vec::new(), is_pipelined }
    }

    /// The messages to send now. It is empty at the end.
    pub(super) fn next(&mut self) -> Vec<Outgoing> {
        let (mut round, mut bytes) = (Vec::with_capacity(self.ready.len().min(MOST_MESSAGES)), 0);
        while round.len() < MOST_MESSAGES
            && bytes < MOST_BYTES
            && let Some(index) = self.ready.pop_first()
        {
            if let Some(message) = self.messages[index].take() {
                bytes += message.size();
                round.push(message);
                self.sent.push(index);
            }
        }
        round
    }

    /// Takes a result for each message of the last round.
    ///
    /// A message that fails for now will be tried again, so the later ones of its key fail with it.
    /// If all have failed for now, the broker is away, and the rest is not tried either.
    pub(super) fn conclude(&mut self, results: Vec<Result<(), Failure>>) {
        let passing =
            |result: &Result<(), Failure>| result.clone().err().filter(|it| !it.is_permanent());
        let outage = results
            .first()
            .and_then(passing)
            .filter(|_| results.iter().all(|it| passing(it).is_some()));
        let mut results = results.into_iter();
        for index in mem::take(&mut self.sent) {
            let result =
                results.next().unwrap_or_else(|| Err("the broker has not confirmed it".into()));
            if self.results[index].is_err() {
                continue;
            }
            if let Some(failure) = passing(&result) {
                self.fail_behind(index, &failure);
            } else if !self.is_pipelined {
                self.ready.extend(self.next_of_key[index]);
            }
            self.results[index] = result;
        }
        let unsent = self.messages.iter_mut().zip(&mut self.results).filter(|it| it.0.is_some());
        if let Some(failure) = outage {
            unsent.for_each(|(message, result)| (*message, *result) = (None, Err(failure.clone())));
        }
    }

    fn fail_behind(&mut self, mut index: usize, failure: &Failure) {
        let failure = Failure::from(format!("an earlier message of its key has failed: {failure}"));
        while let Some(next) = self.next_of_key[index] {
            (self.messages[next], self.results[next], index) = (None, Err(failure.clone()), next);
        }
    }

    pub(super) fn into_results(self) -> Vec<Result<(), Failure>> {
        self.results
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is a broker that takes, refuses or drops each message, and a caller that retries.
    #[test]
    fn with_retries_each_message_arrives_once_and_in_the_order_of_its_key() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let message = |number: u8| match number % 5 {
                0 => Outgoing::new([number]),
                key => Outgoing::new([number]).with_key([key]),
            };
            let is_refused = |number: u8| number % 11 == 3;
            let (mut left, mut arrived) = (Vec::from_iter(0..random.u8(1..80)), Vec::new());
            let expected = Vec::from_iter(left.iter().copied().filter(|&it| !is_refused(it)));
            while !left.is_empty() {
                let mut rounds = Rounds::new(left.iter().copied().map(message).collect(), false);
                while let round @ [_, ..] = &rounds.next()[..] {
                    let send = |message: &Outgoing| match message.body()[0] {
                        number if is_refused(number) => Err(Failure::permanent("never")),
                        _ if random.u8(..6) == 0 => Err("not now".into()),
                        number => {
                            arrived.push(number);
                            Ok(())
                        }
                    };
                    rounds.conclude(round.iter().map(send).collect());
                }
                let mut results = rounds.into_results().into_iter();
                left.retain(|&number| {
                    let result = results.next().unwrap();
                    assert_eq!(result.is_ok(), arrived.contains(&number), "seed {seed}");
                    result.is_err_and(|it| !it.is_permanent())
                });
            }
            assert!(
                (1..5).all(|key| arrived.iter().filter(|&it| it % 5 == key).is_sorted()),
                "seed {seed}"
            );
            arrived.sort();
            assert_eq!(arrived, expected, "seed {seed}");
        }
    }

    #[test]
    fn a_client_that_keeps_the_order_gets_a_key_at_once_and_fails_it_from_the_first_failure_on() {
        let mut rounds = Rounds::new(vec![Outgoing::new("").with_key("k"); 4], true);
        assert_eq!(rounds.next().len(), 4);
        rounds.conclude(vec![
            Err(Failure::permanent("never")),
            Ok(()),
            Err("not now".into()),
            Ok(()),
        ]);
        assert!(rounds.next().is_empty());
        assert_eq!(
            Vec::from_iter(rounds.into_results().iter().map(Result::is_ok)),
            [false, true, false, false]
        );
    }
}
