//! How a step or a batcher follows the state of what its handler calls.
//!
//! The `breaker` says whether calls may start, and the `tuner` how many. Both are optional.

mod breaker;
mod tuner;

pub(crate) use breaker::{Gate, Permit, Verdict};

use super::site::Site;
use crate::{
    config::Regulation,
    engine::meters::{Counter, Gauge, Meters},
};
use breaker::Breaker;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;
use tuner::Tuner;

/// A call is timed a little after it has begun.
const TICK: Duration = Duration::from_millis(1);

/// The breaker and the tuner of one step or batcher.
pub(crate) struct Regulator {
    concurrency: usize,
    adaptive: Option<(usize, usize)>,
    /// With the time that its clock counts from.
    tuner: Option<(Tuner, Instant)>,
    /// When a call last took the only place that was left.
    last_full: Option<Instant>,
    breaker: Option<Watched>,
}

struct Watched {
    breaker: Breaker,
    pipeline: Arc<str>,
    site: Arc<Site>,
    is_open: Gauge,
    openings: Counter,
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.is_open.set(0.0);
    }
}

/// A call that has ended.
pub(crate) struct Call {
    pub(crate) verdict: Verdict,
    pub(crate) permit: Permit,
    pub(crate) latency: Duration,
}

impl Regulator {
    pub(crate) fn new(
        (pipeline, site): (&Arc<str>, &Arc<Site>),
        concurrency: usize,
        regulation: Regulation,
        meters: &Meters,
    ) -> Self {
        let breaker = regulation.circuit_breaker.map(|settings| Watched {
            breaker: Breaker::new(settings),
            pipeline: pipeline.clone(),
            site: site.clone(),
            is_open: meters.gauge("stage_circuit_open", "1 while the circuit breaker is open"),
            openings: meters.counter("stage_circuit_openings_total", "Times that it has opened"),
        });
        let mut regulator =
            Self { concurrency, adaptive: None, tuner: None, last_full: None, breaker };
        regulator.configure(concurrency, regulation.adaptive);
        regulator
    }

    pub(crate) fn configure(&mut self, concurrency: usize, adaptive: Option<(usize, usize)>) {
        self.concurrency = concurrency;
        if std::mem::replace(&mut self.adaptive, adaptive) != adaptive {
            self.tuner = adaptive.map(|(min, max)| (Tuner::new(min, max), Instant::now()));
        }
    }

    /// Whether it needs to hear of calls.
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.tuner.is_some() || self.breaker.is_some()
    }

    #[inline]
    pub(crate) fn concurrency(&self) -> usize {
        self.tuner.as_ref().map_or(self.concurrency, |(tuner, _)| tuner.limit())
    }

    pub(crate) fn adaptive(&self) -> Option<(usize, usize)> {
        self.adaptive
    }

    #[inline]
    pub(crate) fn gate(&self) -> Gate {
        self.breaker.as_ref().map_or(Gate::Everything, |it| it.breaker.gate())
    }

    /// When the gate changes, given a call of [`advance`](Self::advance) then.
    #[inline]
    pub(crate) fn next_probe(&self) -> Option<Instant> {
        self.breaker.as_ref()?.breaker.next_probe()
    }

    pub(crate) fn advance(&mut self) {
        if let Some(watched) = &mut self.breaker {
            watched.breaker.advance(Instant::now());
        }
    }

    /// A call starts beside so many `others`.
    #[inline]
    pub(crate) fn begin_call(&mut self, others: usize) -> Permit {
        if self.tuner.as_ref().is_some_and(|(tuner, _)| others + 1 >= tuner.limit()) {
            self.last_full = Some(Instant::now());
        }
        self.breaker.as_mut().map(|it| it.breaker.begin_call(Instant::now)).unwrap_or_default()
    }

    /// Drops the breaker, for a stop that cannot wait for it. True if it was open.
    pub(crate) fn remove_breaker(&mut self) -> bool {
        let was_open = self.gate() != Gate::Everything;
        self.breaker = None;
        was_open
    }

    /// True if what has failed in the call uses up no attempt.
    pub(crate) fn record(&mut self, Call { verdict, permit, latency }: Call) -> bool {
        let (now, was_open) = (Instant::now(), self.gate() != Gate::Everything);
        // A call that fails for good may be quick without the service being so.
        if let Some((tuner, origin)) = &mut self.tuner
            && matches!(verdict, Verdict::Up | Verdict::Down(_))
            && !was_open
        {
            // Calls that end together free their places before any is filled again.
            let saturated = self.last_full.is_some_and(|at| now - at <= latency + TICK);
            tuner.record(now - *origin, latency, verdict != Verdict::Up, saturated);
        }
        let Some(Watched { breaker, pipeline, site, is_open, openings }) = &mut self.breaker else {
            return false;
        };
        let (is_uncounted, pipeline, name) =
            (breaker.record(now, verdict, permit), &**pipeline, &**site.name());
        match (was_open, breaker.gate() != Gate::Everything) {
            (false, true) => {
                let error = site.last_error().unwrap_or_default();
                tracing::warn!(pipeline, name, %error, "circuit breaker opened; its messages are held");
                is_open.set(1.0);
                openings.increment(1);
            }
            (true, false) => {
                tracing::info!(pipeline, name, "circuit breaker closed");
                is_open.set(0.0);
                // The outage may have ended during this call, after some of its items had failed.
                return true;
            }
            _ => {}
        }
        is_uncounted
    }
}
