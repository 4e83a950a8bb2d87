use crate::fixtures::*;
use std::collections::BTreeMap;

const COUNT: usize = 40;
const LIMIT: u32 = 3;

/// The model is how often each unfinished entry has failed, and which are dead letters.
#[tokio::test]
async fn under_any_settlements_and_restarts_each_entry_ends_once_with_an_exact_count() {
    for seed in 0..12 {
        let (mut random, stream) = (fastrand::Rng::with_seed(seed), Stream::filled(0..COUNT).await);
        let dead = format!("{}-dead", stream.key);
        let options = stream.options().requeue_min(MS).max_deliveries(LIMIT);
        let start = || probed(Redis::new(options.clone().dead_letter_stream(&dead)));
        let mut failures = BTreeMap::from_iter((0..COUNT).map(|number| (number, 0)));
        let (mut held, mut letters) = (Vec::<Message<Delivery>>::new(), Vec::new());
        let (mut stage, mut probe) = start().await;
        while !failures.is_empty() {
            let free = failures.len() - held.len();
            for message in take(&mut probe, random.usize(..=free.min(4))).await {
                assert!(!numbers(&held).contains(&number(&message)), "seed {seed}");
                let failed = failures[&number(&message)];
                let seen = (message.data.receive_count(), message.is_redelivered());
                assert_eq!(seen, (failed + 1, failed > 0), "seed {seed}");
                held.push(message);
            }
            let is_restart = random.u8(..10) == 0;
            for _ in 0..if is_restart { held.len() } else { random.usize(..=held.len()) } {
                let mut message = held.swap_remove(random.usize(..held.len()));
                let (number, choice) = (number(&message), random.u8(..8));
                match choice {
                    0 => message.ack().await,
                    1 | 2 => message.release().await,
                    3 => {
                        message.on_failure(Action::Reject);
                        message.fail("never").await
                    }
                    _ => message.fail("not now").await,
                }
                .unwrap();
                *failures.get_mut(&number).unwrap() += u32::from(choice > 3);
                let is_dead = choice == 3 || failures[&number] == LIMIT;
                letters.extend(is_dead.then(|| number.to_string()));
                failures.retain(|&it, _| it != number || !is_dead && choice != 0);
            }
            if is_restart {
                drop(probe);
                stage.shutdown().await.unwrap();
                (stage, probe) = start().await;
            }
        }
        drop(probe);
        stage.shutdown().await.unwrap();
        let written = stream.entries(&dead).await.into_iter().map(|it| it["body"].clone());
        assert_eq!(Vec::from_iter(written), letters, "seed {seed}");
        assert_eq!((stream.pending().await, stream.consumers().await), (vec![], 0), "seed {seed}");
    }
}
