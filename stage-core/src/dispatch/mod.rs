//! Dispatchers decide which subscriber gets which event.
//!
//! [`Fair`] is the default. Choose another with
//! [`StageBuilder::dispatcher`](crate::StageBuilder::dispatcher).

mod broadcast;
mod fair;
pub(crate) mod fetched;
pub(crate) mod keep;
mod lanes;
mod partition;
mod subscribers;
mod turns;
mod window;

pub use broadcast::Broadcast;
pub use fair::Fair;
pub use partition::Partition;
pub use subscribers::Subscribers;
pub(crate) use {
    fetched::{Fetched, move_all},
    keep::Keep,
};

use crate::{Failure, SettingError, SubscribeOptions, SubscriptionId};
use std::collections::VecDeque;

/// Shares a stage's events among its subscribers.
///
/// A dispatcher is plain state. [`Subscribers`] keeps the demand and refuses events beyond it, so
/// a dispatcher cannot flood anyone. Its methods run under the stage's lock: they must be quick
/// and must not use the stage's handles. An error or a panic in one ends the stage.
///
/// ```
/// use stage_core::{Failure, dispatch::{Dispatcher, Subscribers}};
/// use std::collections::VecDeque;
///
/// /// Serves the oldest subscriber first; the others get what it cannot take.
/// struct Priority;
///
/// impl<T> Dispatcher<T> for Priority {
///     fn dispatch(&mut self, events: &mut VecDeque<T>, to: &mut Subscribers<T>) -> Result<(), Failure> {
///         let mut ids: Vec<_> = to.ids().collect();
///         ids.sort();
///         for id in ids {
///             to.send_many(id, events, usize::MAX);
///         }
///         Ok(())
///     }
/// }
/// ```
pub trait Dispatcher<T>: Send + 'static {
    /// Sends what it can from the front of `events`. What it leaves stays in the stage's buffer.
    ///
    /// Called whenever events or demand have changed, so `events` may be empty.
    fn dispatch(
        &mut self,
        events: &mut VecDeque<T>,
        to: &mut Subscribers<T>,
    ) -> Result<(), Failure>;

    /// Checks the dispatcher's own settings when the stage starts.
    fn check(&self) -> Result<(), SettingError> {
        Ok(())
    }

    /// Accepts or refuses a subscriber. By default one with a selector or partition is refused.
    fn subscribe(
        &mut self,
        id: SubscriptionId,
        options: &SubscribeOptions<T>,
    ) -> Result<(), SettingError> {
        let _ = id;
        options.refuse_selector()?;
        options.refuse_partition()
    }

    /// A subscriber that had no demand now has some.
    fn demanded(&mut self, id: SubscriptionId) {
        let _ = id;
    }

    /// A subscriber takes no more events.
    fn cancel(&mut self, id: SubscriptionId) {
        let _ = id;
    }

    /// How many more events could be placed now. This is the demand that the stage sees.
    fn demand(&self, subscribers: &Subscribers<T>) -> usize {
        subscribers.total_demand()
    }

    /// Whether events that a departed subscriber never handled should be dispatched again.
    fn redispatches(&self) -> bool {
        true
    }

    /// A departed subscriber never handled `events`. What is left in them goes to the front of the
    /// stage's buffer.
    ///
    /// [Held](Self::held) events are newer, so by default all are [evicted](Self::evict) to queue
    /// again behind these. A dispatcher that holds many can take these in instead.
    fn put_back(&mut self, events: &mut VecDeque<T>) -> Result<(), Failure> {
        events.extend(std::iter::from_fn(|| self.evict(Keep::Last)));
        Ok(())
    }

    /// How many events the dispatcher has taken but not sent. They count as buffered.
    fn held(&self) -> usize {
        0
    }

    /// How many of the [held](Self::held) events wait for a subscriber that is not there. A stage
    /// that nobody can subscribe to any more does not put off its end for them.
    fn unclaimed(&self) -> usize {
        0
    }

    /// Gives up a held event: a newest one for [`Keep::First`], an oldest for [`Keep::Last`].
    fn evict(&mut self, keep: Keep) -> Option<T> {
        let _ = keep;
        None
    }
}
