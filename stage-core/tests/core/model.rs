//! Random operations on a producer, checked after each against a model of its dispatcher.

use crate::fixtures::quiesce;
use fastrand::Rng;
use stage_core::{
    Buffer, Demand, Ending, SubscribeOptions,
    dispatch::{Broadcast, Partition},
    producer,
    testing::ConsumerProbe,
};
use std::{collections::VecDeque, time::Duration};

const PARTITIONS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Fair,
    Broadcast,
    Partition,
}

struct Subscriber {
    probe: ConsumerProbe<u32>,
    /// Its partition, or the remainder that its selector refuses.
    class: u32,
    owed: usize,
    takes_part: bool,
    cancelled: bool,
}

struct Model {
    kind: Kind,
    waiting: VecDeque<u32>,
    subscribers: Vec<Subscriber>,
    paused: bool,
    stopped: bool,
    flowing: bool,
}

impl Model {
    /// What each subscriber must get now. The fair dispatcher may share it out differently.
    fn dispatch(&mut self) -> Vec<Vec<u32>> {
        let mut due = vec![Vec::new(); self.subscribers.len()];
        if self.paused && !self.stopped {
            return due;
        }
        let mut stuck = false;
        self.waiting.retain(|&event| {
            let mut active: Vec<_> = (self.subscribers.iter().zip(&mut due))
                .filter(|(to, _)| !to.cancelled && to.takes_part)
                .collect();
            let has_room = |(to, due): &(&Subscriber, &mut Vec<u32>)| due.len() < to.owed;
            if self.kind == Kind::Broadcast {
                stuck |= active.is_empty() || !active.iter().all(has_room);
                self.flowing |= !stuck;
                active.retain(|(to, _)| !stuck && to.class != event % PARTITIONS);
                active.into_iter().for_each(|(_, due)| due.push(event));
                return stuck;
            }
            active.retain(|(to, _)| self.kind == Kind::Fair || to.class == event % PARTITIONS);
            active.into_iter().find(has_room).map(|(_, due)| due.push(event)).is_none()
        });
        due
    }

    async fn verify(&mut self, seed: u64) {
        let mut due = self.dispatch();
        quiesce().await;
        let over = self.stopped && self.waiting.is_empty();
        let mut got = Vec::new();
        for to in &mut self.subscribers {
            let (mut events, mut ending) = (Vec::new(), None);
            while ending.is_none() {
                match to.probe.receive(usize::MAX, Duration::ZERO).await {
                    Ok(more) if more.is_empty() => break,
                    Ok(more) => events.extend(more),
                    Err(end) => ending = Some(end),
                }
            }
            assert!(events.len() <= to.owed, "seed {seed}: more than was asked for");
            assert!(events.is_sorted(), "seed {seed}: out of order");
            to.owed -= events.len();
            match ending {
                Some(Ending::Cancelled) => assert!(to.cancelled, "seed {seed}"),
                Some(Ending::Finished) => assert!(over && !to.cancelled, "seed {seed}"),
                other => assert!(other.is_none() && !over && !to.cancelled, "seed {seed}"),
            }
            got.push(events);
        }
        if self.kind == Kind::Fair {
            (got, due) = (vec![got.concat()], vec![due.concat()]);
            got[0].sort();
            due[0].sort();
        }
        assert_eq!(got, due, "seed {seed}: lost, duplicated or stalled");
    }
}

async fn run(kind: Kind, seed: u64) {
    let stage = producer(Buffer::new()).shutdown_timeout(Duration::MAX);
    let stage = match kind {
        Kind::Fair => stage,
        Kind::Broadcast => stage.dispatcher(Broadcast::new()),
        Kind::Partition => {
            stage.dispatcher(Partition::by_index(3, |event| (event % PARTITIONS) as usize))
        }
    };
    let stage = stage.start().await.unwrap();
    let (waiting, subscribers, paused, stopped, flowing) = Default::default();
    let mut model = Model { kind, waiting, subscribers, paused, stopped, flowing };
    let (mut rng, mut next) = (Rng::with_seed(seed), 0);
    for _ in 0..60 {
        let count = model.subscribers.len();
        match rng.u8(..40) {
            0..6 if count < 8 => {
                let class = rng.u32(..PARTITIONS);
                let options: SubscribeOptions<u32> = match kind {
                    Kind::Fair => Demand::manual().into(),
                    Kind::Broadcast => Demand::manual().selector(move |n| n % PARTITIONS != class),
                    Kind::Partition => Demand::manual().partition(class as usize),
                };
                let taken = model.subscribers.iter().any(|to| !to.cancelled && to.class == class);
                let probe = ConsumerProbe::with_options(&stage, options);
                assert_eq!(probe.is_err(), taken && kind == Kind::Partition, "seed {seed}");
                let (takes_part, cancelled) = (!model.flowing, false);
                let new =
                    probe.map(|probe| Subscriber { probe, class, owed: 0, takes_part, cancelled });
                model.subscribers.extend(new);
            }
            6..20 if count > 0 => {
                let (to, ask) = (&mut model.subscribers[rng.usize(..count)], rng.usize(..8));
                to.probe.ask(ask);
                to.owed += ask;
                to.takes_part |= ask > 0;
            }
            20..23 if count > 0 => {
                let to = &mut model.subscribers[rng.usize(..count)];
                to.probe.cancel();
                to.cancelled = true;
            }
            23..34 => {
                for _ in 0..rng.u8(..6) {
                    assert_eq!(stage.try_push(next).is_err(), model.stopped, "seed {seed}");
                    model.waiting.extend((!model.stopped).then_some(next));
                    next += 1;
                }
            }
            34..39 => {
                model.paused = rng.u8(..3) == 0;
                if model.paused { stage.pause() } else { stage.resume() }
            }
            39 => {
                stage.stop();
                model.stopped = true;
            }
            _ => {}
        }
        if model.stopped && model.subscribers.iter().all(|to| to.cancelled) {
            model.waiting.clear();
        }
        model.verify(seed).await;
        assert_eq!(stage.buffered(), model.waiting.len(), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn fair_dispatch_matches_the_model() {
    for seed in 0..300 {
        run(Kind::Fair, seed).await;
    }
}

#[tokio::test(start_paused = true)]
async fn broadcast_matches_the_model() {
    for seed in 0..300 {
        run(Kind::Broadcast, seed).await;
    }
}

#[tokio::test(start_paused = true)]
async fn partitioning_matches_the_model() {
    for seed in 0..300 {
        run(Kind::Partition, seed).await;
    }
}
