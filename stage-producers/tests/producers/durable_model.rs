//! Random calls, crashes and lapses of time, checked against a model.

use crate::durable_fixtures::*;
use stage_core::{Action, Failure, Message};
use stage_producers::durable::{Delivery, DurableQueue};
use std::{collections::BTreeMap, time::Duration};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Ready,
    Out,
    Suspect,
    Delayed { until: u64 },
}

/// Times are in minutes.
#[derive(Default)]
struct Model {
    items: BTreeMap<u32, (State, u32)>,
    now: u64,
    alone: Option<u32>,
    deadline: Option<u64>,
    gave_up: bool,
}

impl Model {
    fn any(&self, state: State) -> bool {
        self.items.values().any(|item| item.0 == state)
    }

    fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| self.now >= deadline)
    }

    fn take(&mut self) -> Option<(u32, u32)> {
        if self.alone.is_some() {
            self.is_late().then_some(())?;
            (self.alone, self.gave_up) = (None, true);
        }
        for (state, _) in self.items.values_mut() {
            if matches!(*state, State::Delayed { until } if until <= self.now) {
                *state = State::Ready;
            }
        }
        let waits = |state| matches!(state, State::Ready | State::Suspect);
        let (&item, &(state, count)) = self.items.iter().find(|(_, item)| waits(item.0))?;
        if state == State::Suspect && !self.gave_up {
            let deadline = self.now + [1, 1, 10, 60][count.min(3) as usize];
            if self.any(State::Out) {
                self.deadline.get_or_insert(deadline);
                self.gave_up = self.is_late().then_some(true)?;
            } else {
                (self.alone, self.deadline) = (Some(item), Some(deadline));
            }
        }
        self.items.insert(item, (State::Out, count + 1));
        Some((item, count + 1))
    }

    /// Says whether the item was out alone.
    fn settle(&mut self, item: u32) -> bool {
        let was_alone = self.alone.take_if(|alone| *alone == item).is_some();
        self.deadline.take_if(|_| was_alone);
        was_alone
    }

    fn reopen(&mut self, crashed: bool) {
        let suspect = crashed || self.alone.is_some() || self.any(State::Suspect);
        for (state, _) in self.items.values_mut().filter(|item| item.0 == State::Out) {
            *state = if suspect { State::Suspect } else { State::Ready };
        }
        (self.alone, self.deadline, self.gave_up) = (None, None, false);
    }
}

async fn settle(model: &mut Model, mut message: Message<Delivery<u32>>, how: u8) {
    let Delivery { item, receive_count: count, .. } = message.data;
    let was_alone = model.settle(item);
    let next = match how {
        0 => {
            message.release().await.unwrap();
            Some((if was_alone { State::Suspect } else { State::Ready }, count - 1))
        }
        1 => {
            message.on_failure(Action::RequeueAfter(Duration::ZERO));
            message.fail("again").await.unwrap();
            Some((State::Ready, count))
        }
        2 => {
            // Between two of the model's times, so that real time cannot tip it.
            delay(&mut message, Duration::from_hours(24) - Duration::from_mins(4)).await;
            Some((State::Delayed { until: model.now + 24 * 60 }, count))
        }
        3 => message.fail(Failure::permanent("no")).await.map(|()| None).unwrap(),
        _ => message.ack().await.map(|()| None).unwrap(),
    };
    model.items.remove(&item);
    model.items.extend(next.map(|next| (item, next)));
}

#[tokio::test(start_paused = true)]
async fn the_queue_delivers_what_its_model_does() {
    for seed in 0..20 {
        let (mut random, mut place) = (fastrand::Rng::with_seed(seed), place());
        let mut queue = DurableQueue::open(&place.1).await.unwrap();
        let (mut model, mut out) = (Model::default(), Vec::new());
        for step in 0..300 {
            match random.u8(..40) {
                0..8 => {
                    queue.push(step).await.unwrap();
                    model.items.insert(step, (State::Ready, 0));
                }
                8..24 => {
                    let message = queue.try_pop().await.unwrap();
                    let got = message.as_ref().map(|it| (it.data.item, it.data.receive_count));
                    assert_eq!(got, model.take(), "seed {seed}, step {step}");
                    out.extend(message);
                }
                24..36 if !out.is_empty() => {
                    let message = out.swap_remove(random.usize(..out.len()));
                    settle(&mut model, message, random.u8(..6)).await;
                }
                36 | 37 => {
                    let minutes = random.choice([8, 8, 8, 24 * 60]).unwrap();
                    tokio::time::advance(Duration::from_mins(minutes)).await;
                    model.now += minutes;
                }
                // After a crash, the time since the last delay is known only from the wall clock.
                38 | 39
                    if !model.items.values().any(|it| matches!(it.0, State::Delayed { .. })) =>
                {
                    let copy = random.bool().then(|| crash(&place.1));
                    queue.shutdown().await;
                    out.clear();
                    model.reopen(copy.is_some());
                    place = copy.unwrap_or(place);
                    queue = DurableQueue::open(&place.1).await.unwrap();
                }
                _ => {}
            }
            assert_eq!(queue.len(), model.items.len(), "seed {seed}, step {step}");
        }
    }
}
