use super::{
    group::{BETWEEN_TRIES, Group},
    holds::Hold,
};
use stage_core::Failure;
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{Semaphore, mpsc},
    time::sleep,
};

/// The most acks that the server has not confirmed. Further ones wait.
const MOST_UNCONFIRMED: usize = 4096;

/// After a request, so that the next is a large one. A lone ack does not wait for it.
const REST: Duration = Duration::from_millis(1);

/// Sends acks in the background, so that none keeps its place in a pipeline's budget for a round
/// trip. Their entries stay held until the server has confirmed.
pub(super) struct Acks {
    queue: mpsc::UnboundedSender<Vec<Hold>>,
    room: Arc<Semaphore>,
}

impl Acks {
    /// Once this is dropped, its task sends what is left, and ends at the first failure.
    pub(super) fn start(group: Arc<Group>) -> Self {
        let (queue, queued) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(MOST_UNCONFIRMED));
        tokio::spawn(send(group, queued, room.clone()));
        Self { queue, room }
    }

    pub(super) async fn push(&self, holds: Vec<Hold>) -> Result<(), Failure> {
        self.room.acquire_many(permits(&holds) as u32).await?.forget();
        self.queue.send(holds).map_err(|_| "the runtime is shutting down".into())
    }

    /// Waits until the server has confirmed all.
    pub(super) async fn flush(&self) {
        let _ = self.room.acquire_many(MOST_UNCONFIRMED as u32).await;
    }
}

fn permits(holds: &[Hold]) -> usize {
    holds.len().min(MOST_UNCONFIRMED)
}

async fn send(
    group: Arc<Group>,
    mut queued: mpsc::UnboundedReceiver<Vec<Hold>>,
    room: Arc<Semaphore>,
) {
    let mut calls = Vec::new();
    while queued.recv_many(&mut calls, MOST_UNCONFIRMED).await > 0 {
        let mut failures = 0;
        while let Err(failure) = group.ack(calls.concat()).await {
            group.status.note("ack", Some(&failure));
            if queued.is_closed() {
                return;
            }
            failures += 1;
            sleep(BETWEEN_TRIES.delay(failures).unwrap_or_default()).await;
        }
        group.status.note("ack", None);
        room.add_permits(calls.drain(..).map(|holds| permits(&holds)).sum());
        sleep(REST).await;
    }
}
