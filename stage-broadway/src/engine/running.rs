use super::{Control, shared::Shared, source::Source, state::Budget};
use crate::{Message, RateLimit, Report, SettingError, Stats, config::Config};

/// A running pipeline, with its output type erased.
pub(crate) trait Running<T>: Send + Sync {
    fn control(&self) -> &Control;
    fn stop(&self);
    fn detach(&self);
    fn set_paused(&self, paused: bool);
    fn set_concurrency(&self, concurrency: usize);
    fn set_rate_limit(&self, limit: Option<RateLimit>) -> Result<(), SettingError>;
    /// The caller has taken a place from `push_room`.
    fn push(&self, message: Message<T>) -> Result<(), Message<T>>;
    fn stats(&self) -> Stats;
    fn report(&self) -> Report;
    /// The settings as they are now.
    fn config(&self) -> Config;
    #[cfg(feature = "testing")]
    fn set_hurried(&self, hurried: bool);
}

impl<T: Send + 'static, U: Send + 'static> Running<T> for Shared<T, U> {
    fn control(&self) -> &Control {
        &self.control
    }

    fn stop(&self) {
        // The sources stop first, so that lifting a pause cannot make them produce.
        self.control.sources.iter().for_each(Source::stop);
        self.control.push_room.close();
        self.update(|state| {
            state.phase.stopping = true;
            state.ring_intake();
            state.ring_supervisor();
        });
    }

    fn detach(&self) {
        self.update(|state| {
            state.phase.detached = true;
            state.ring_intake();
        });
    }

    fn set_paused(&self, paused: bool) {
        self.update(|state| {
            state.phase.paused = paused;
            state.ring_intake();
        });
        // Whichever of two racing calls comes last here leaves the sources in step with the state.
        loop {
            let paused = self.lock().phase.paused;
            self.control.sources.iter().for_each(|source| source.set_paused(paused));
            if self.lock().phase.paused == paused {
                break;
            }
        }
    }

    fn set_concurrency(&self, concurrency: usize) {
        let budget = Budget::new(&self.control.config, concurrency, self.control.sources.len());
        self.update(|state| {
            (state.crew.concurrency, state.budget) = (concurrency, budget);
            state.call_workers();
            state.ring_intake();
            state.bells.prepare.ring(&mut state.wakers);
        });
    }

    fn set_rate_limit(&self, limit: Option<RateLimit>) -> Result<(), SettingError> {
        self.control.limiter.set(limit)?;
        self.update(|state| {
            state.burst = self.control.limiter.limit().map(|limit| limit.max_burst());
            state.ring_intake();
        });
        Ok(())
    }

    fn push(&self, message: Message<T>) -> Result<(), Message<T>> {
        self.update(|state| {
            if state.phase.stopping || state.phase.input_done {
                return Err(message);
            }
            state.pushed.push_back(message);
            state.arriving += 1;
            state.ring_intake();
            Ok(())
        })
    }

    fn stats(&self) -> Stats {
        self.observe()
    }

    fn report(&self) -> Report {
        self.lock().report.clone()
    }

    fn config(&self) -> Config {
        let mut config = self.control.config.clone();
        config.rate_limit = self.control.limiter.limit();
        let state = self.lock();
        config.concurrency = state.crew.concurrency;
        config
    }

    #[cfg(feature = "testing")]
    fn set_hurried(&self, hurried: bool) {
        self.update(|state| {
            state.phase.hurried = hurried;
            state.review_batches();
        });
    }
}
