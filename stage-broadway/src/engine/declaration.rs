use super::{
    Filter, Rules, RunBatchHandler, SourcePlan, Staff, give_up::FailureHandler, intake::OrderKey,
    prepare::PrepareHook,
};
use crate::{Settings, config::Config};
use futures::future::BoxFuture;
use std::sync::Arc;

/// What a pipeline is launched from.
pub(crate) struct Declaration<T: 'static, U> {
    pub(crate) config: Config,
    pub(crate) overrides: Vec<Settings>,
    pub(crate) inflow: Inflow<T>,
    pub(crate) staff: Option<Arc<dyn Staff<T, U>>>,
    pub(crate) batchers: Vec<BatcherPlan<U>>,
}

/// The parts of a declaration that depend on the message type alone.
pub(crate) struct Inflow<T: 'static> {
    pub(crate) sources: Vec<SourcePlan<T>>,
    pub(crate) order: Option<OrderKey<T>>,
    pub(crate) prepare: Option<PrepareHook<T>>,
    pub(crate) on_failure: Option<FailureHandler<T>>,
    pub(crate) stops: Vec<BoxFuture<'static, ()>>,
    pub(crate) signals: bool,
}

impl<T> Default for Inflow<T> {
    fn default() -> Self {
        let (sources, order, prepare, on_failure, stops, signals) = Default::default();
        Self { sources, order, prepare, on_failure, stops, signals }
    }
}

/// The user's code for one batcher.
pub(crate) struct BatcherPlan<U> {
    pub(crate) handler: Box<dyn RunBatchHandler<U>>,
    pub(crate) when: Option<Filter<U>>,
    pub(crate) rules: Rules<U>,
}
