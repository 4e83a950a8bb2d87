use crate::{SettingError, contain::Contained};
use std::{fmt, sync::Arc};

/// The highest `max_demand`.
const MAX_DEMAND: usize = 100_000_000;

/// How a subscription asks for events. The default is `between(500, 1000)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    pub(crate) min: usize,
    pub(crate) max: usize,
    pub(crate) manual: bool,
}

impl Demand {
    /// Asks for `max_demand` events, and for more whenever only `min_demand` are left unhandled.
    ///
    /// A callback gets at most the difference.
    pub const fn between(min_demand: usize, max_demand: usize) -> Self {
        Self { min: min_demand, max: max_demand, manual: false }
    }

    /// [`between`](Self::between) half of `max_demand` and all of it.
    pub const fn up_to(max_demand: usize) -> Self {
        Self::between(max_demand / 2, max_demand)
    }

    /// Asks only through [`Subscription::ask`](crate::Subscription::ask), with a window of 1000.
    pub const fn manual() -> Self {
        Self::manual_up_to(1000)
    }

    /// Asks only by hand. Any amount may be asked for, but no more than `max_demand` events are
    /// under way at once, so a large ask cannot fill memory.
    pub const fn manual_up_to(max_demand: usize) -> Self {
        Self { min: 0, max: max_demand, manual: true }
    }

    /// Sets what the producer's ending means for the consumer.
    pub fn cancel_mode<T>(self, mode: CancelMode) -> SubscribeOptions<T> {
        SubscribeOptions::from(self).cancel_mode(mode)
    }

    /// Has the consumer go on after the producer has finished, in any [`CancelMode`]. It waits to
    /// be subscribed again, for as long as a handle to it exists.
    pub fn stay_after_finish<T>(self) -> SubscribeOptions<T> {
        SubscribeOptions::from(self).stay_after_finish()
    }

    /// Subscribes to one partition of a [`Partition`](crate::dispatch::Partition) dispatcher.
    pub fn partition<T>(self, index: usize) -> SubscribeOptions<T> {
        SubscribeOptions::from(self).partition(index)
    }

    /// Takes only some events from a [`Broadcast`](crate::dispatch::Broadcast) dispatcher.
    pub fn selector<T>(
        self,
        selector: impl Fn(&T) -> bool + Send + Sync + 'static,
    ) -> SubscribeOptions<T> {
        SubscribeOptions::from(self).selector(selector)
    }

    #[inline]
    pub(crate) fn group(&self) -> usize {
        self.max - self.min
    }

    pub(crate) fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("max_demand", self.max, MAX_DEMAND)?;
        if self.min >= self.max {
            let problem = format!("is {}; set it below `max_demand`, {}", self.min, self.max);
            return Err(SettingError::new("min_demand", problem));
        }
        Ok(())
    }
}

impl Default for Demand {
    fn default() -> Self {
        Self::up_to(1000)
    }
}

/// What the end of a subscription means for its consumer.
///
/// | The subscription ends because | `Permanent` | `Transient` | `Temporary` |
/// |---|---|---|---|
/// | the producer finished | done | done | done |
/// | it was cancelled | done | goes on | goes on |
/// | the producer failed | fails | fails | goes on |
///
/// A consumer that is *done* ends once it has no other subscription. One that *goes on* waits to
/// be subscribed again, for as long as a handle to it exists. [`Demand::stay_after_finish`] makes
/// the first row *goes on*.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CancelMode {
    /// The consumer lives and dies with the subscription.
    #[default]
    Permanent,
    /// The consumer outlives a cancel, but not a failure.
    Transient,
    /// The consumer outlives both.
    Temporary,
}

/// A [`Demand`] together with the other options of a subscription.
pub struct SubscribeOptions<T> {
    pub(crate) demand: Demand,
    pub(crate) mode: CancelMode,
    pub(crate) stays: bool,
    partition: Option<usize>,
    selector: Option<Selector<T>>,
}

type Selector<T> = Arc<dyn Fn(&T) -> bool + Send + Sync>;

impl<T> SubscribeOptions<T> {
    /// See [`Demand::cancel_mode`].
    #[must_use]
    pub fn cancel_mode(mut self, mode: CancelMode) -> Self {
        self.mode = mode;
        self
    }

    /// See [`Demand::stay_after_finish`].
    #[must_use]
    pub fn stay_after_finish(mut self) -> Self {
        self.stays = true;
        self
    }

    /// See [`Demand::partition`].
    #[must_use]
    pub fn partition(mut self, index: usize) -> Self {
        self.partition = Some(index);
        self
    }

    /// See [`Demand::selector`]. It runs under the producer's lock, as a dispatcher does.
    #[must_use]
    pub fn selector(mut self, selector: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        let selector = Contained::new(selector);
        self.selector = Some(Arc::new(move |event| selector(event)));
        self
    }

    /// For dispatchers: the partition that was asked for.
    pub fn chosen_partition(&self) -> Option<usize> {
        self.partition
    }

    /// For dispatchers: whether the subscriber wants `event`. True if it has no selector.
    pub fn selects(&self, event: &T) -> bool {
        self.selector.as_ref().is_none_or(|selector| selector(event))
    }

    pub(crate) fn refuse_partition(&self) -> Result<(), SettingError> {
        let problem = "needs a producer with the `Partition` dispatcher";
        self.partition.map_or(Ok(()), |_| Err(SettingError::new("partition", problem)))
    }

    pub(crate) fn refuse_selector(&self) -> Result<(), SettingError> {
        let problem = "needs a producer with the `Broadcast` dispatcher";
        self.selector.as_ref().map_or(Ok(()), |_| Err(SettingError::new("selector", problem)))
    }
}

impl<T> From<Demand> for SubscribeOptions<T> {
    fn from(demand: Demand) -> Self {
        Self { demand, mode: CancelMode::default(), stays: false, partition: None, selector: None }
    }
}

impl<T> Clone for SubscribeOptions<T> {
    fn clone(&self) -> Self {
        Self { selector: self.selector.clone(), ..*self }
    }
}

impl<T> fmt::Debug for SubscribeOptions<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubscribeOptions")
            .field("demand", &self.demand)
            .field("mode", &self.mode)
            .field("stay_after_finish", &self.stays)
            .field("partition", &self.partition)
            .finish_non_exhaustive()
    }
}
