use crate::{
    Failure,
    engine::job::{Filter, Next, discard},
};
use stage_core::host::{Receipt, catch_sync};
use std::sync::Arc;

/// Where a step's outputs go.
pub(crate) enum Output<T, U> {
    Step(Arc<dyn Next<T, U>>),
    /// To the first that accepts each. With none, the message has succeeded.
    Batchers(Vec<Arc<dyn Next<T, U>>>, Vec<Option<Filter<U>>>),
}

impl<T, U> Output<T, U> {
    #[inline]
    pub(super) fn targets(&self) -> &[Arc<dyn Next<T, U>>] {
        match self {
            Self::Step(next) => std::slice::from_ref(next),
            Self::Batchers(batchers, _) => batchers,
        }
    }

    /// Finds the target of an output. With `None`, its message is complete.
    #[inline(always)]
    pub(super) fn route(
        &self,
        receipt: &Receipt,
        output: U,
    ) -> Result<Option<(usize, U)>, Failure> {
        let Self::Batchers(_, filters) = self else { return Ok(Some((0, output))) };
        match filters.first().filter(|_| !receipt.skips_batch()) {
            Some(None) => Ok(Some((0, output))),
            Some(Some(_)) => search(filters, output).map(Some),
            None => {
                discard(output);
                Ok(None)
            }
        }
    }
}

fn search<U>(filters: &[Option<Filter<U>>], output: U) -> Result<(usize, U), Failure> {
    let accepts = |when: &Option<Filter<U>>| when.as_ref().is_none_or(|when| when(&output));
    match catch_sync(|| filters.iter().position(accepts)) {
        Ok(Some(batcher)) => Ok((batcher, output)),
        unrouted => {
            discard(output);
            unrouted?;
            Err(Failure::permanent("no batcher accepts its output; add one without a `when`"))
        }
    }
}
