use crate::{
    Health, Message, PipelineError, PushError, RateLimit, Report, SettingError, Settings, Stats,
    Topology,
    config::MAX_CONCURRENCY,
    engine::{Control, Running},
};
use std::{fmt, sync::Arc};
use tokio::sync::TryAcquireError;

/// A running pipeline. Cheap to clone.
///
/// Its methods that are not async answer at once, also from inside a handler. Dropping every
/// handle detaches the pipeline; one with no source then ends, as nothing can be pushed any more.
pub struct Pipeline<T>(Arc<Attached<T>>);

struct Attached<T>(Arc<dyn Running<T>>);

impl<T> Drop for Attached<T> {
    fn drop(&mut self) {
        self.0.detach();
    }
}

impl<T> Pipeline<T> {
    pub(crate) fn new(running: Arc<dyn Running<T>>) -> Self {
        Self(Arc::new(Attached(running)))
    }

    pub(crate) fn running(&self) -> &dyn Running<T> {
        &*self.0.0
    }

    fn control(&self) -> &Control {
        self.running().control()
    }

    /// The pipeline's name.
    pub fn name(&self) -> &str {
        &self.control().config.name
    }

    /// Waits for the pipeline to end. Every handle gets the same result. Cancelling it loses
    /// nothing.
    pub async fn join(&self) -> Result<Report, PipelineError> {
        let mut ending = self.control().ending.clone();
        let result = ending.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        result.unwrap_or_else(|| {
            let name = &self.control().config.name;
            Err(PipelineError::new(name, "its runtime was shut down", self.running().report()))
        })
    }

    /// Requests a stop: intake ends, what was received is finished and settled, and the sources
    /// are closed. At the `shutdown_timeout` the rest is cancelled and handed back. A second
    /// request does nothing.
    pub fn stop(&self) {
        self.running().stop();
    }

    /// Requests a [stop](Self::stop), then [joins](Self::join).
    ///
    /// Inside a handler use `stop`, as this would wait for that handler until the deadline.
    pub async fn shutdown(&self) -> Result<Report, PipelineError> {
        self.stop();
        self.join().await
    }

    /// Takes no more messages until [`resume`](Self::resume). Those received are finished.
    pub fn pause(&self) {
        self.running().set_paused(true);
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&self) {
        self.running().set_paused(false);
    }

    /// Changes how many messages are processed at once, and with it the default budget. Running
    /// handlers are not interrupted.
    pub fn set_concurrency(&self, concurrency: usize) -> Result<(), SettingError> {
        SettingError::check_count("concurrency", concurrency, MAX_CONCURRENCY)?;
        self.running().set_concurrency(concurrency);
        Ok(())
    }

    /// Changes the rate limit at once, or lifts it with `None`.
    pub fn set_rate_limit(&self, limit: impl Into<Option<RateLimit>>) -> Result<(), SettingError> {
        self.running().set_rate_limit(limit.into())
    }

    /// Adds a message, as one more source would, waiting while the pipeline has no room.
    ///
    /// Fails once the pipeline is ending. Cancelling it drops the message.
    pub async fn push(&self, message: Message<T>) -> Result<(), PushError<Message<T>>> {
        match self.control().push_room.acquire().await {
            Ok(room) => room.forget(),
            Err(_) => return Err(PushError::Closed(message)),
        }
        self.running().push(message).map_err(PushError::Closed)
    }

    /// Adds a message, unless the pipeline has no room or is ending.
    pub fn try_push(&self, message: Message<T>) -> Result<(), PushError<Message<T>>> {
        match self.control().push_room.try_acquire() {
            Ok(room) => room.forget(),
            Err(TryAcquireError::NoPermits) => return Err(PushError::Full(message)),
            Err(TryAcquireError::Closed) => return Err(PushError::Closed(message)),
        }
        self.running().push(message).map_err(PushError::Closed)
    }

    /// A snapshot of the counters, and of what each step is doing.
    pub fn stats(&self) -> Stats {
        self.running().stats()
    }

    /// Whether the pipeline is fit for work, as a readiness probe asks.
    pub fn health(&self) -> Health {
        self.stats().health()
    }

    /// The steps and how they connect.
    pub fn topology(&self) -> Topology {
        Topology::new(&self.running().config(), &self.stats())
    }

    /// The settings in force, with their defaults. A default budget is in the
    /// [`stats`](Self::stats).
    pub fn settings(&self) -> Settings {
        Settings::of(&self.running().config())
    }
}

impl<T> Clone for Pipeline<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Pipeline<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pipeline").field(&self.name()).finish()
    }
}
