use super::grouping::Rules;
use crate::{
    engine::{handler::BoxedHandler, link::Filter},
    retry::Classifier,
};
use stage_core::contain::Contained;

/// Gives the hash of an item's order key in its batcher.
pub(super) type ItemOrderKey<U> = Contained<Box<dyn Fn(&U) -> u64 + Send>>;

/// The user's code for one batcher.
pub(crate) struct BatcherPlan<U> {
    pub(crate) handler: Box<dyn BoxedHandler<U>>,
    pub(crate) when: Option<Filter<U>>,
    pub(crate) order_key: Option<ItemOrderKey<U>>,
    pub(crate) classifier: Classifier,
    pub(crate) rules: Rules<U>,
}
