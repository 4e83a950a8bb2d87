use super::bell::Wakers;
use std::{
    task::Waker,
    time::{Duration, Instant},
};

/// The processors' workers: how many there are, and which of them are at work.
#[derive(Debug, Default)]
pub(crate) struct Crew {
    pub(crate) concurrency: usize,
    /// Workers that hold a message.
    pub(crate) busy: usize,
    /// Workers that hold a message or are on their way to look for one.
    pub(crate) active: usize,
    /// Workers that the supervisor should spawn.
    pub(crate) vacancies: usize,
    idle: Vec<(usize, Waker)>,
    /// By id, whether a worker is among the idle.
    parked: Vec<bool>,
    /// Messages started so far.
    pub(crate) started: u64,
    /// The worker that has the queue to itself. See `solo`.
    pub(crate) soloist: Option<usize>,
    /// The lookout has seen this solo keep up its pace.
    pub(crate) solo_pays: bool,
    pub(super) no_solo_before: Option<Instant>,
    pub(super) last_break: Duration,
}

impl Crew {
    /// Calls a worker for each of `ready` messages that has none coming. True if it called any.
    #[inline]
    pub(super) fn call(&mut self, ready: usize, wakers: &mut Wakers) -> bool {
        let wanted = self.concurrency.min(self.busy + ready);
        let calls = self.active < wanted;
        while self.active < wanted {
            self.active += 1;
            match self.idle.pop() {
                Some((id, worker)) => {
                    self.parked[id] = false;
                    wakers.push(worker);
                }
                None => self.vacancies += 1,
            }
        }
        calls
    }

    pub(crate) fn park(&mut self, id: usize, waker: &Waker) {
        self.active -= 1;
        if self.parked.len() <= id {
            self.parked.resize(id + 1, false);
        }
        self.parked[id] = true;
        self.idle.push((id, waker.clone()));
    }

    pub(crate) fn is_parked(&self, id: usize) -> bool {
        self.parked[id]
    }
}
