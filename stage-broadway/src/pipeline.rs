use crate::{
    FailureRecord, Health, Message, PipelineError, PushError, RateLimit, Report, SettingError,
    Settings, Stats, Topology, config::FIRST_STEP, engine::Running,
};
use std::{fmt, sync::Arc};

/// A running pipeline. Cheap to clone.
///
/// Its methods that are not async answer at once, also from inside a handler. Dropping every
/// handle detaches the pipeline and lifts a pause. One with no source then ends, as nothing can be
/// pushed any more.
pub struct Pipeline<T>(Arc<Attached<T>>);

struct Attached<T>(Arc<Running<T>>);

impl<T> Drop for Attached<T> {
    fn drop(&mut self) {
        self.0.inlet().detach();
    }
}

impl<T> Pipeline<T> {
    pub(crate) fn new(running: Arc<Running<T>>) -> Self {
        Self(Arc::new(Attached(running)))
    }

    pub(crate) fn running(&self) -> &Running<T> {
        &self.0.0
    }

    /// The pipeline's name.
    pub fn name(&self) -> &str {
        self.running().name()
    }

    /// Waits for the pipeline to end. Every handle gets the same result. Cancelling it loses
    /// nothing.
    pub async fn join(&self) -> Result<Report, PipelineError> {
        self.running().join().await
    }

    /// Requests a stop: intake ends, what was received is finished and settled, and the sources
    /// are closed. At the `shutdown_timeout` the rest is cancelled and handed back. A second
    /// request does nothing.
    pub fn stop(&self) {
        self.running().stop();
    }

    /// Has the deadline of a [stop](Self::stop) come now: handlers are cancelled, and every
    /// unfinished message is handed back. Use [`join`](Self::join) to wait for that.
    pub fn abort(&self) {
        self.running().abort();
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

    /// Changes how many messages the first step handles at once, and with it the default budget.
    /// Running handlers are not interrupted. An adaptive concurrency becomes this fixed one.
    pub fn set_concurrency(&self, concurrency: usize) -> Result<(), SettingError> {
        self.set_step_concurrency(FIRST_STEP, concurrency)
    }

    /// Like [`set_concurrency`](Self::set_concurrency), for the step of this name.
    pub fn set_step_concurrency(&self, step: &str, concurrency: usize) -> Result<(), SettingError> {
        self.running().set_concurrency(step, concurrency)
    }

    /// Changes the first step's rate limit at once, or lifts it with `None`.
    pub fn set_rate_limit(&self, limit: impl Into<Option<RateLimit>>) -> Result<(), SettingError> {
        self.set_step_rate_limit(FIRST_STEP, limit)
    }

    /// Like [`set_rate_limit`](Self::set_rate_limit), for the step of this name.
    pub fn set_step_rate_limit(
        &self,
        step: &str,
        limit: impl Into<Option<RateLimit>>,
    ) -> Result<(), SettingError> {
        self.running().set_rate_limit(step, limit.into())
    }

    /// Adds a message, as one more source would, waiting while the pipeline has no room.
    ///
    /// Fails once the pipeline is ending. Cancelling it drops the message.
    pub async fn push(&self, message: Message<T>) -> Result<(), PushError<Message<T>>> {
        self.running().inlet().push(message).await
    }

    /// Adds a message, unless the pipeline has no room or is ending.
    pub fn try_push(&self, message: Message<T>) -> Result<(), PushError<Message<T>>> {
        self.running().inlet().try_push(message)
    }

    /// A snapshot of the counters, and of what each step is doing.
    pub fn stats(&self) -> Stats {
        self.running().stats()
    }

    /// Whether the pipeline is fit for work, as a readiness probe asks.
    pub fn health(&self) -> Health {
        self.stats().health()
    }

    /// The latest 100 failures, the newest first.
    pub fn recent_failures(&self) -> Vec<FailureRecord> {
        self.running().policy().recent_failures()
    }

    /// Has the message with this [origin](Message::origin) acknowledged when it next fails, so that
    /// it is **discarded**. One that waits in the pipeline has that try at once.
    ///
    /// Gives whether such a message is failing now. The setting `skip` does the same from the start.
    pub fn skip(&self, origin: &str) -> bool {
        self.running().policy().skip(origin)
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
