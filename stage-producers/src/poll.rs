use crate::pace::Pace;
use stage_core::{Backoff, Emitter, Failure, Flow, Producer, SettingError, StageContext};
use std::{fmt, time::Duration};
use tokio::time::sleep;

/// A producer that calls `fetch(n)` for up to `n` items whenever there is demand.
///
/// One call runs at a time, however many consumers there are, and none is cancelled before the
/// shutdown deadline. After a call that gave items the next follows at once. A transient error is
/// logged, shown in the stats and tried again; a permanent one ends the stage.
///
/// ```
/// use std::time::Duration;
///
/// let jobs = stage_producers::poll(|n| async move {
///     // SELECT id FROM jobs WHERE state = 'new' LIMIT n
///     Ok(vec![7_u64; n])
/// })
/// .max_items(50)
/// .interval(Duration::from_secs(1));
/// ```
pub fn poll<F, Fut, I>(fetch: F) -> Poller<F>
where
    F: FnMut(usize) -> Fut,
    Fut: Future<Output = Result<I, Failure>>,
    I: IntoIterator,
{
    let interval = Duration::from_millis(200);
    Poller { fetch, max_items: 100, interval, backoff: Backoff::default(), pace: Pace::default() }
}

/// The producer that [`poll`] makes.
pub struct Poller<F> {
    fetch: F,
    max_items: usize,
    interval: Duration,
    backoff: Backoff,
    pace: Pace,
}

impl<F> Poller<F> {
    /// The most that one call is asked for. 100 by default.
    pub fn max_items(mut self, max_items: usize) -> Self {
        self.max_items = max_items;
        self
    }

    /// The wait after a call that gave nothing. 200 ms by default.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// The waits after errors. By default they grow from 100 ms to 30 s. A failure may
    /// [name](Failure::retry_after) its own. With [`Backoff::stop`], every error is permanent.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }
}

impl<F, Fut, I> Producer for Poller<F>
where
    F: FnMut(usize) -> Fut + Send + 'static,
    Fut: Future<Output = Result<I, Failure>> + Send,
    I: IntoIterator<Item: Send + 'static>,
{
    type Event = I::Item;

    async fn init(&mut self, _: &StageContext) -> Result<(), Failure> {
        SettingError::check_count("max_items", self.max_items, usize::MAX)?;
        SettingError::check_duration("interval", self.interval)?;
        Ok(self.backoff.check("backoff")?)
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<I::Item>,
    ) -> Result<Flow, Failure> {
        loop {
            let left = self.pace.rest_left();
            if !left.is_zero() && out.until_interrupted(sleep(left)).await.is_none() {
                return Ok(Flow::Continue);
            }
            let wait = match (self.fetch)(demand.min(self.max_items)).await {
                Ok(items) => {
                    let mut any = false;
                    out.extend(items.into_iter().inspect(|_| any = true));
                    if self.pace.failures() > 0 {
                        out.context().report_recovered();
                    }
                    self.pace.note_success();
                    if any {
                        return Ok(Flow::Continue);
                    }
                    self.interval
                }
                Err(failure) => {
                    let delay =
                        self.pace.back_off(&self.backoff).filter(|_| !failure.is_permanent());
                    let Some(delay) = delay else { return Err(Failure::permanent(failure)) };
                    out.context().report_error(&failure);
                    failure.retry_delay().unwrap_or(delay)
                }
            };
            self.pace.rest(wait);
        }
    }
}

impl<F> fmt::Debug for Poller<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Poller")
            .field("max_items", &self.max_items)
            .field("interval", &self.interval)
            .finish_non_exhaustive()
    }
}
