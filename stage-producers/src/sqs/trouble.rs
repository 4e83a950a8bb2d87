use parking_lot::Mutex;
use stage_core::{Failure, StageContext};
use std::{collections::BTreeSet, sync::Arc};

/// Keeps a stage's status at "recovering" for as long as any kind of request fails, so that
/// receives that work cannot hide deletes that do not.
#[derive(Clone)]
pub(super) struct Trouble {
    context: StageContext,
    failing: Arc<Mutex<BTreeSet<&'static str>>>,
}

impl Trouble {
    pub(super) fn new(context: StageContext) -> Self {
        Self { context, failing: Arc::default() }
    }

    /// The latest request of this kind has failed, or with `None` has not.
    pub(super) fn note(&self, kind: &'static str, failure: Option<&Failure>) {
        let mut failing = self.failing.lock();
        if let Some(failure) = failure {
            failing.insert(kind);
            self.context.report_error(failure);
        } else if failing.remove(kind) && failing.is_empty() {
            self.context.report_recovered();
        }
    }
}
