use crate::{CircuitBreaker, Failure, engine::policy::search::Finding};
use foldhash::HashMap;
use stage_core::host::after;
use std::time::Duration;
use tokio::time::Instant;

/// What may start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gate {
    Everything,
    /// One call, as a probe.
    Probe,
    Nothing,
}

/// What a call says of the service behind the handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Up,
    /// The message or batch with this number has failed transiently.
    Down(u64),
    /// It has failed by its own fault, which may be without having called the service.
    Unknown,
    /// It was not made after all.
    NotCalled,
}

impl Verdict {
    /// That on the message or batch with this number, which the evidence may show to be `at_fault`.
    pub(crate) fn of_failure(failure: &Failure, is_at_fault: bool, number: u64) -> Self {
        match failure.is_permanent() || failure.is_snooze() || is_at_fault {
            true => Self::Unknown,
            false => Self::Down(number),
        }
    }

    /// That on a batch, with no findings if all of it has succeeded. `is_at_fault` takes an index.
    pub(crate) fn of_findings(
        findings: &[Finding],
        number: u64,
        is_at_fault: impl Fn(usize) -> bool,
    ) -> Self {
        if findings.is_empty() || findings.iter().any(Finding::is_success) {
            return Self::Up;
        }
        let failures =
            findings.iter().enumerate().filter_map(|(index, it)| Some((index, it.failure()?)));
        let mut verdicts =
            failures.map(|(index, it)| Self::of_failure(it, is_at_fault(index), number));
        verdicts.find(|&verdict| verdict != Self::Unknown).unwrap_or(Self::Unknown)
    }
}

/// How a call was let through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Permit {
    pub(crate) is_probe: bool,
    /// How often the breaker had closed by then.
    closings: u32,
}

/// The state of a circuit breaker.
pub(crate) struct Breaker {
    settings: CircuitBreaker,
    state: Circuit,
    closings: u32,
}

enum Circuit {
    Closed {
        failures: u32,
        latest: Option<u64>,
    },
    Open {
        probes: u32,
        /// `None` once the next probe is due.
        next_probe: Option<Instant>,
        /// When a probe last failed.
        failed_at: Option<Instant>,
        /// By message or batch, how much of the time since the first probe was spent on it.
        probed_for: HashMap<u64, Duration>,
    },
}

impl Breaker {
    pub(crate) fn new(settings: CircuitBreaker) -> Self {
        Self { settings, state: Circuit::Closed { failures: 0, latest: None }, closings: 0 }
    }

    #[inline]
    pub(crate) fn gate(&self) -> Gate {
        match self.state {
            Circuit::Closed { .. } => Gate::Everything,
            Circuit::Open { next_probe: None, .. } => Gate::Probe,
            Circuit::Open { .. } => Gate::Nothing,
        }
    }

    pub(crate) fn next_probe(&self) -> Option<Instant> {
        if let Circuit::Open { next_probe, .. } = self.state { next_probe } else { None }
    }

    pub(crate) fn advance(&mut self, now: Instant) {
        if let Circuit::Open { next_probe, .. } = &mut self.state {
            next_probe.take_if(|due| *due <= now);
        }
    }

    /// The wait for the next probe begins now, so that one which hangs does not keep it open.
    #[inline]
    pub(crate) fn begin_call(&mut self, now: impl FnOnce() -> Instant) -> Permit {
        let is_probe = self.gate() == Gate::Probe;
        if is_probe && let Circuit::Open { probes, next_probe, .. } = &mut self.state {
            *probes = probes.saturating_add(1);
            let wait = self.settings.backoff.delay(probes.saturating_add(1));
            *next_probe = Some(after(now(), wait.unwrap_or_default()));
        }
        Permit { is_probe, closings: self.closings }
    }

    /// A call has ended. True if it has failed, and that uses up no attempt.
    pub(crate) fn record(&mut self, now: Instant, verdict: Verdict, permit: Permit) -> bool {
        let Permit { is_probe, closings } = permit;
        match (&mut self.state, verdict) {
            // A call that began before the outage says nothing of its end.
            (Circuit::Open { .. }, Verdict::Up) if !is_probe => false,
            (state, Verdict::Up) => {
                self.closings += u32::from(matches!(state, Circuit::Open { .. }));
                self.state = Circuit::Closed { failures: 0, latest: None };
                false
            }
            // It has failed in an outage that is over.
            (_, Verdict::Down(_)) if closings != self.closings => true,
            (Circuit::Closed { failures, latest }, Verdict::Down(id)) => {
                *failures += u32::from(latest.replace(id) != Some(id));
                if *failures >= self.settings.failures {
                    let next_probe =
                        Some(after(now, self.settings.backoff.delay(1).unwrap_or_default()));
                    self.state = Circuit::Open {
                        probes: 0,
                        next_probe,
                        failed_at: None,
                        probed_for: HashMap::default(),
                    };
                }
                false
            }
            (Circuit::Open { failed_at, probed_for, .. }, Verdict::Down(id)) if is_probe => {
                let own = probed_for.entry(id).or_default();
                *own += now - failed_at.replace(now).unwrap_or(now);
                *own < self.settings.lone_probe_timeout
            }
            (Circuit::Open { .. }, Verdict::Down(_)) => true,
            // Nothing was learnt, so the next probe need not wait.
            (Circuit::Open { probes, next_probe, .. }, Verdict::Unknown | Verdict::NotCalled)
                if is_probe =>
            {
                (*probes, *next_probe) = (probes.saturating_sub(1), None);
                false
            }
            (_, Verdict::Unknown | Verdict::NotCalled) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Backoff;

    const SECOND: Duration = Duration::from_secs(1);

    /// The model keeps the lists of what has failed since the last success, and of failed probes.
    #[test]
    fn it_opens_after_a_run_and_spares_all_but_a_message_that_is_probed_for_long() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (limit, ids) = (random.usize(1..5), random.u64(1..4));
            let settings = CircuitBreaker::after(limit as u32).lone_probe_timeout(SECOND * 12);
            let mut breaker =
                Breaker::new(settings.backoff(Backoff::exponential(SECOND, SECOND * 4)));
            let (mut now, mut run, mut probes) = (Instant::now(), Vec::new(), Vec::new());
            // While it is open: the probes so far, and the time of the next.
            let mut open: Option<(u32, Instant)> = None;
            for _ in 0..200 {
                now += SECOND * random.u32(..3);
                breaker.advance(now);
                let is_probe = open.is_some_and(|(_, due)| due <= now);
                let gate = if is_probe {
                    Gate::Probe
                } else {
                    open.map_or(Gate::Everything, |_| Gate::Nothing)
                };
                assert_eq!(breaker.gate(), gate, "seed {seed}");
                let permit = breaker.begin_call(|| now);
                if let Some((count, due)) = open.as_mut().filter(|_| is_probe) {
                    *count += 1;
                    *due = now + SECOND * (1 << (*count).min(2));
                }

                let id = random.u64(..ids);
                let verdict =
                    [Verdict::Up, Verdict::Unknown, Verdict::NotCalled].get(random.usize(..12));
                let verdict = verdict.copied().unwrap_or(Verdict::Down(id));
                let mut is_uncounted = false;
                match verdict {
                    Verdict::Up if is_probe || open.is_none() => {
                        (open, run, probes) = (None, vec![], vec![])
                    }
                    Verdict::Unknown | Verdict::NotCalled if is_probe => {
                        open = open.map(|(count, _)| (count - 1, now))
                    }
                    Verdict::Down(_) if is_probe => {
                        probes.push((id, now));
                        let own = probes.windows(2).filter(|pair| pair[1].0 == id);
                        is_uncounted =
                            own.map(|pair| pair[1].1 - pair[0].1).sum::<Duration>() < SECOND * 12;
                    }
                    Verdict::Down(_) => {
                        run.push(id);
                        run.dedup();
                        is_uncounted = open.is_some();
                        open = open.or((run.len() >= limit).then_some((0, now + SECOND)));
                    }
                    _ => {}
                }
                assert_eq!(breaker.record(now, verdict, permit), is_uncounted, "seed {seed}");
            }
        }
    }
}
