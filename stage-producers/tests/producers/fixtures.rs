use futures::TryStreamExt;
use stage_core::{Demand, Producer};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

pub const SECOND: Duration = Duration::from_secs(1);

/// Lets every task run until all of them wait. Time is paused, so this takes none.
pub async fn quiesce() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

pub async fn all<P: Producer>(producer: P) -> Vec<P::Event> {
    let stage = stage_core::producer(producer).start().await.unwrap();
    stage.stream(Demand::default()).unwrap().try_collect().await.unwrap()
}

/// A count that clones share.
#[derive(Clone, Default)]
pub struct Count(Arc<AtomicUsize>);

impl Count {
    /// Adds, and gives the count before.
    pub fn add(&self, more: usize) -> usize {
        self.0.fetch_add(more, Ordering::SeqCst)
    }

    pub fn get(&self) -> usize {
        self.add(0)
    }
}

/// Panics when it is dropped.
#[derive(Clone, Debug)]
pub struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        std::panic::resume_unwind(Box::new("in a destructor"));
    }
}

/// Fails instead of hanging. Time is paused, so the wait takes none.
pub async fn soon<F: Future>(future: F) -> F::Output {
    tokio::time::timeout(3600 * SECOND, future).await.expect("it hangs")
}
