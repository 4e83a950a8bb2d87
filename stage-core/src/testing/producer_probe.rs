use super::PATIENCE;
use crate::{Buffer, Failure, Outlet, Stage, role::Producing};
use std::{ops::Deref, time::Duration};
use tokio::time::{sleep, timeout};

/// A producer stage driven by hand. It dereferences to its [`Outlet`], so stages subscribe to it.
#[derive(Debug)]
pub struct ProducerProbe<T: Send + 'static>(Stage<Producing<Buffer<T>>>);

impl<T: Send + 'static> ProducerProbe<T> {
    /// Starts a stage named `probe`, with an unbounded buffer.
    pub async fn start() -> Self {
        let stage = crate::producer(Buffer::new()).name("probe").buffer_unbounded().start().await;
        Self(stage.unwrap_or_else(|error| panic!("{error}")))
    }

    /// Emits events, with or without demand. Panics if the probe has ended.
    pub fn emit(&self, events: impl IntoIterator<Item = T>) {
        for event in events {
            assert!(self.0.try_push(event).is_ok(), "the probe has ended");
        }
    }

    /// Expects the unmet demand to become `expected` within 5 s.
    pub async fn expect_demand(&self, expected: usize) {
        let reached = timeout(PATIENCE, async {
            loop {
                sleep(Duration::from_millis(1)).await;
                if self.demand() == expected {
                    break;
                }
            }
        });
        assert!(reached.await.is_ok(), "expected demand {expected}, but it is {}", self.demand());
    }

    /// Ends the stage, once its subscribers have taken what was emitted.
    pub fn finish(&self) {
        self.0.stop();
    }

    /// Ends the stage with a failure, discarding what is still buffered.
    pub fn fail(&self, cause: impl Into<Failure>) {
        self.hub.control.abort(cause.into());
    }
}

impl<T: Send + 'static> Deref for ProducerProbe<T> {
    type Target = Outlet<T>;

    fn deref(&self) -> &Outlet<T> {
        &self.0
    }
}
