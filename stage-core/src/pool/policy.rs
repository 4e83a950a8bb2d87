use crate::{Failure, Restart, contain::Contained, isolate, isolate::catch_sync};
use std::{collections::VecDeque, time::Duration};

/// What a pool does about a job that hangs or fails.
pub(super) struct Policy<T> {
    pub(super) timeout: Option<Duration>,
    pub(super) restart: Option<(Restart, Copier<T>)>,
}

type Copier<T> = fn(&T) -> T;

impl<T> Policy<T> {
    /// Runs one job, with its timeout and restarts.
    pub(super) async fn run<Fut>(
        &self,
        job: &impl Fn(T) -> Fut,
        mut event: Contained<T>,
    ) -> Result<(), Failure>
    where
        Fut: Future<Output = Result<(), Failure>>,
    {
        let Some((restart, copy)) = self.restart else {
            return isolate(self.timeout, catch_sync(|| job(event.into_inner()))?).await;
        };
        let mut recent = VecDeque::new();
        let result = loop {
            let event = &mut *event;
            let failure = match isolate(self.timeout, async move { job(copy(event)).await }).await {
                Err(failure) if !failure.is_permanent() => failure,
                result => break result,
            };
            let Some(wait) = restart.admit(&mut recent) else { break Err(failure) };
            tokio::time::sleep(wait).await;
        };
        result.and(catch_sync(|| drop(event.into_inner())))
    }
}
