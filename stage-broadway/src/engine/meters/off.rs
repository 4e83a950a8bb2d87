use crate::{Trigger, config::Config};

pub(crate) struct Meters;
pub(crate) struct Timer;

impl Meters {
    pub(crate) fn new(_: &Config) -> Self {
        Self
    }

    pub(crate) fn timer(&self) -> Timer {
        Timer
    }

    pub(crate) fn processed(&self, _: Timer) {}
    pub(crate) fn batch_closed(&self, _: usize, _: Trigger, _: usize) {}
    pub(crate) fn batch_handled(&self, _: usize, _: Timer) {}
    pub(crate) fn acknowledged(&self, _: Timer) {}
    pub(crate) fn publish<R>(&self, _: impl FnOnce() -> R) {}
}
