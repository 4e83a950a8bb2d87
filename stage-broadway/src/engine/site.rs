use super::{discard, give_up::FailureHandler, shared::Shared};
use crate::Failure;
use stage_core::__private::catch_sync;
use std::sync::Arc;

/// Says whether an output is for a batcher.
pub(crate) type Filter<U> = Box<dyn Fn(&U) -> bool + Send + Sync>;

/// What all the workers of a pipeline use.
pub(crate) struct Site<T, U> {
    pub(super) shared: Arc<Shared<T, U>>,
    /// By batcher.
    pub(super) routes: Vec<Option<Filter<U>>>,
    pub(super) on_failure: Arc<Option<FailureHandler<T>>>,
}

impl<T, U> Site<T, U> {
    /// Finds the batcher for an output.
    #[inline]
    pub(super) fn route(&self, output: U) -> Result<(usize, U), Failure> {
        let accepts = |when: &Option<Filter<U>>| when.as_ref().is_none_or(|when| when(&output));
        match catch_sync(|| self.routes.iter().position(accepts)) {
            Ok(Some(batcher)) => Ok((batcher, output)),
            unrouted => {
                discard(output);
                unrouted?;
                Err(Failure::permanent("no batcher accepts its output; add one without a `when`"))
            }
        }
    }
}
