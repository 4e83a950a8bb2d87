use super::job::{Filter, Next};
use crate::Failure;
use stage_core::host::{Receipt, catch_sync};
use std::sync::Arc;

/// The index of the target of an output. With `None`, its message is complete.
pub(crate) type Route = Option<usize>;

/// Where a step's outputs go: to the next step, or to the first batcher that accepts each.
pub(crate) struct Output<T, U> {
    targets: Vec<Arc<dyn Next<T, U>>>,
    /// By batcher. `None` if the one target is the next link of the chain.
    filters: Option<Vec<Option<Filter<U>>>>,
    /// There is no target, or the first takes everything.
    is_fixed: bool,
}

impl<T, U> Output<T, U> {
    pub(crate) fn step(next: Arc<dyn Next<T, U>>) -> Self {
        Self { targets: vec![next], filters: None, is_fixed: true }
    }

    pub(crate) fn batchers(
        targets: Vec<Arc<dyn Next<T, U>>>,
        filters: Vec<Option<Filter<U>>>,
    ) -> Self {
        let is_fixed = filters.first().is_none_or(Option::is_none);
        Self { targets, filters: Some(filters), is_fixed }
    }

    #[inline]
    pub(crate) fn targets(&self) -> &[Arc<dyn Next<T, U>>] {
        &self.targets
    }

    #[inline]
    pub(crate) fn is_step(&self) -> bool {
        self.filters.is_none()
    }

    /// The route of most outputs: to the first target, if there is one.
    #[inline(always)]
    pub(crate) fn usual(&self) -> Route {
        (!self.targets.is_empty()).then_some(0)
    }

    /// Whether a message takes that route, whatever its output is.
    #[inline(always)]
    pub(crate) fn is_usual(&self, receipt: &Receipt) -> bool {
        self.is_fixed && !receipt.skips_batch()
    }

    #[inline(always)]
    pub(crate) fn route(&self, receipt: &Receipt, output: &U) -> Result<Route, Failure> {
        if self.is_usual(receipt) { Ok(self.usual()) } else { self.search(receipt, output) }
    }

    fn search(&self, receipt: &Receipt, output: &U) -> Result<Route, Failure> {
        let Some(filters) = &self.filters else { return Ok(self.usual()) };
        if receipt.skips_batch() {
            return Ok(None);
        }
        let accepts = |when: &Option<Filter<U>>| when.as_ref().is_none_or(|when| when(output));
        let unrouted = "no batcher accepts its output; add one without a `when`";
        catch_sync(|| filters.iter().position(accepts))?
            .map(Some)
            .ok_or_else(|| Failure::permanent(unrouted))
    }
}
