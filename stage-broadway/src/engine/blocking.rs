use crate::Failure;
use stage_core::host::catch_sync;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::Span;

/// A handler that runs on tokio's blocking threads.
pub(crate) struct Blocking<F>(Arc<F>);

impl<F: Send + Sync + 'static> Blocking<F> {
    pub(crate) fn new(handler: F) -> Self {
        Self(Arc::new(handler))
    }

    /// Lends `value` to a thread, which runs `call` on it. The value does not come back if the
    /// runtime is shutting down.
    pub(super) async fn lend<V: Send + 'static, R: Send + 'static>(
        &self,
        mut value: V,
        timeout: Option<Duration>,
        call: fn(&F, &mut V) -> Result<R, Failure>,
    ) -> Result<(V, Result<R, Failure>), Failure> {
        let (handler, span) = (self.0.clone(), Span::current());
        let thread = tokio::task::spawn_blocking(move || {
            let began = Instant::now();
            let result = span.in_scope(|| catch_sync(|| call(&handler, &mut value)).flatten());
            match timeout {
                Some(limit) if began.elapsed() > limit => (value, Err(Failure::timeout(limit))),
                _ => (value, result),
            }
        });
        Ok(thread.await?)
    }
}
