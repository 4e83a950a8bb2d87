use parking_lot::Mutex;
use stage_core::{Failure, StageContext};
use std::{collections::BTreeMap, sync::Arc};

/// Keeps a stage's status at "recovering" for as long as any kind of request fails, so that
/// receives that work cannot hide deletes that do not.
#[derive(Clone)]
pub(crate) struct Status {
    context: StageContext,
    /// With whether it was refused. Any success shows that an outage is over, but not a refusal.
    failing: Arc<Mutex<BTreeMap<&'static str, bool>>>,
}

impl Status {
    pub(crate) fn new(context: StageContext) -> Self {
        Self { context, failing: Arc::default() }
    }

    /// The latest request of this kind has failed, or with `None` has not.
    pub(crate) fn note(&self, kind: &'static str, failure: Option<&Failure>) {
        let mut failing = self.failing.lock();
        if let Some(failure) = failure {
            failing.insert(kind, failure.is_permanent());
            self.context.report_error(failure);
        } else if !failing.is_empty() {
            failing.retain(|&other, &mut refused| refused && other != kind);
            if failing.is_empty() {
                self.context.report_recovered();
            }
        }
    }
}
