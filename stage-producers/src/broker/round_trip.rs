use parking_lot::Mutex;
use stage_core::StageContext;
use std::{sync::Arc, time::Duration};

/// The first requests say little, since they also connect and fetch credentials.
const FIRST_ESTIMATE: Duration = Duration::from_millis(20);
const SHORTEST: Duration = Duration::from_millis(1);

/// How long a request takes, smoothed. A pipeline fetches ahead by as much as this calls for.
#[derive(Clone)]
pub(crate) struct RoundTrip {
    context: Option<StageContext>,
    estimate: Arc<Mutex<Duration>>,
}

impl RoundTrip {
    pub(crate) fn new(context: StageContext) -> Self {
        context.set_fetch_time(FIRST_ESTIMATE);
        Self { context: Some(context), ..Self::unused() }
    }

    /// One for requests that no pipeline waits for.
    pub(crate) fn unused() -> Self {
        Self { context: None, estimate: Arc::new(Mutex::new(FIRST_ESTIMATE)) }
    }

    /// A request that waited for nothing took this long. One outlier changes the estimate little.
    pub(crate) fn note(&self, took: Duration) {
        let mut estimate = self.estimate.lock();
        *estimate = (*estimate * 3 + took.clamp(SHORTEST, *estimate * 5)) / 4;
        self.context.iter().for_each(|context| context.set_fetch_time(*estimate));
    }
}
