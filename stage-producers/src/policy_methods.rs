/// Gives a producer the settings of a [`FailurePolicy`](stage_core::FailurePolicy) as methods.
///
/// The producer must have `fn change_policy(self, impl FnOnce(FailurePolicy) -> FailurePolicy)`.
macro_rules! policy_methods {
    () => {
        /// The delay after a message's first failure, which doubles with each further one. 1 s by
        /// default.
        pub fn requeue_min(self, delay: std::time::Duration) -> Self {
            self.change_policy(|policy| policy.requeue_min(delay))
        }

        /// The longest such delay. 1 minute by default.
        pub fn requeue_max(self, delay: std::time::Duration) -> Self {
            self.change_policy(|policy| policy.requeue_max(delay))
        }

        /// See [`FailurePolicy::max_failures`](crate::FailurePolicy::max_failures). 10 by default.
        pub fn max_failures(self, count: u32) -> Self {
            self.change_policy(|policy| policy.max_failures(count))
        }

        /// See [`FailurePolicy::give_up_after`](crate::FailurePolicy::give_up_after). 1 day by
        /// default.
        pub fn give_up_after(self, time: std::time::Duration) -> Self {
            self.change_policy(|policy| policy.give_up_after(time))
        }

        /// Does this with every message that fails, in place of the
        /// [default policy](crate::FailurePolicy).
        pub fn on_failure(self, action: stage_core::Action) -> Self {
            self.change_policy(|policy| policy.on_failure(action))
        }
    };
}

pub(crate) use policy_methods;
