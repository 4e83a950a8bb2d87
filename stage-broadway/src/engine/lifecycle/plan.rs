use super::chain::Chain;
use crate::{
    SettingError, Settings,
    config::Config,
    engine::{
        batch::BatcherPlan,
        policy::Remedies,
        source::{Inspect, SourcePlan},
        step::PrepareHook,
    },
    retry::Classifier,
};
use futures::future::BoxFuture;

/// What a pipeline is started from.
pub(crate) struct Plan<T: 'static, U> {
    pub(crate) common: Common<T>,
    /// `None` until the first step is declared.
    pub(crate) steps: Option<Chain<T, U>>,
    pub(crate) batchers: Vec<BatcherPlan<U>>,
}

/// All of a plan that does not depend on the last step's output.
pub(crate) struct Common<T: 'static> {
    pub(crate) config: Config,
    pub(crate) overrides: Vec<Settings>,
    pub(crate) sources: Vec<SourcePlan<T>>,
    pub(crate) inspect: Inspect<T>,
    /// One for each step.
    pub(crate) classifiers: Vec<Classifier>,
    pub(crate) prepare: Option<PrepareHook<T>>,
    pub(crate) remedies: Remedies<T>,
    pub(crate) stops: Vec<BoxFuture<'static, ()>>,
    pub(crate) signals: bool,
    /// A batcher has been declared since the last step.
    pub(crate) follows_batcher: bool,
    /// The first thing that was declared out of order.
    pub(crate) misplaced: Option<SettingError>,
}

impl<T, U> Plan<T, U> {
    pub(crate) fn new(name: String) -> Self {
        let (overrides, sources, inspect, prepare, stops, signals, misplaced) = Default::default();
        let config = Config::new(name);
        let common = Common {
            config,
            overrides,
            sources,
            inspect,
            classifiers: vec![Classifier::default()],
            prepare,
            remedies: Remedies { handler: None, dead_letters: None },
            stops,
            signals,
            follows_batcher: false,
            misplaced,
        };
        Self { common, steps: None, batchers: Vec::new() }
    }
}
