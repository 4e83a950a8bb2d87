use crate::CircuitBreaker;
use stage_core::host::after;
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
    /// It failed for good, which may be without having called the service.
    Unknown,
    /// It was not made after all.
    NotCalled,
}

/// The state of a circuit breaker.
pub(super) struct Breaker {
    settings: CircuitBreaker,
    state: State,
}

enum State {
    Closed {
        failures: u32,
        latest: Option<u64>,
    },
    Open {
        probes: u32,
        /// `None` once the next probe is due.
        next_probe: Option<Instant>,
        /// The latest probe to fail, and since when it has been the only one.
        latest: Option<(u64, Instant)>,
    },
}

impl Breaker {
    pub(super) fn new(settings: CircuitBreaker) -> Self {
        Self { settings, state: State::Closed { failures: 0, latest: None } }
    }

    #[inline]
    pub(super) fn gate(&self) -> Gate {
        match self.state {
            State::Closed { .. } => Gate::Everything,
            State::Open { next_probe: None, .. } => Gate::Probe,
            State::Open { .. } => Gate::Nothing,
        }
    }

    pub(super) fn next_probe(&self) -> Option<Instant> {
        if let State::Open { next_probe, .. } = self.state { next_probe } else { None }
    }

    pub(super) fn advance(&mut self, now: Instant) {
        if let State::Open { next_probe, .. } = &mut self.state {
            next_probe.take_if(|due| *due <= now);
        }
    }

    /// The wait for the next begins now, so that a probe which hangs does not keep it open.
    pub(super) fn begin_probe(&mut self, now: Instant) {
        if let State::Open { probes, next_probe, .. } = &mut self.state {
            *probes = probes.saturating_add(1);
            let wait = self.settings.backoff.delay(probes.saturating_add(1));
            *next_probe = Some(after(now, wait.unwrap_or_default()));
        }
    }

    /// A call has ended. True if it has failed, and that uses up no attempt.
    pub(super) fn record(&mut self, now: Instant, verdict: Verdict, is_probe: bool) -> bool {
        match (&mut self.state, verdict) {
            // A call that began before the outage says nothing of its end.
            (State::Open { .. }, Verdict::Up) if !is_probe => false,
            (_, Verdict::Up) => {
                self.state = State::Closed { failures: 0, latest: None };
                false
            }
            (State::Closed { failures, latest }, Verdict::Down(id)) => {
                *failures += u32::from(latest.replace(id) != Some(id));
                if *failures >= self.settings.failures {
                    let next_probe =
                        Some(after(now, self.settings.backoff.delay(1).unwrap_or_default()));
                    self.state = State::Open { probes: 0, next_probe, latest: None };
                }
                false
            }
            (State::Open { latest, .. }, Verdict::Down(id)) if is_probe => {
                let since = latest.filter(|it| it.0 == id).map_or(now, |it| it.1);
                *latest = Some((id, since));
                now - since < self.settings.lone_probe_timeout
            }
            (State::Open { .. }, Verdict::Down(_)) => true,
            // Nothing was learnt. Calls that fail for good are spaced all the same.
            (State::Open { next_probe, .. }, Verdict::NotCalled) if is_probe => {
                *next_probe = None;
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
    use std::time::Duration;

    const SECOND: Duration = Duration::from_secs(1);

    /// The model keeps the lists of what has failed since the last success, and of failed probes.
    #[test]
    fn it_opens_after_a_run_and_spares_all_but_a_probe_that_is_long_alone() {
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
                if let Some((count, due)) = open.as_mut().filter(|_| is_probe) {
                    breaker.begin_probe(now);
                    *count += 1;
                    *due = now + SECOND * (1 << (*count).min(2));
                }

                let id = random.u64(..ids);
                let verdict =
                    [Verdict::Up, Verdict::Unknown, Verdict::NotCalled].get(random.usize(..12));
                let verdict = verdict.copied().unwrap_or(Verdict::Down(id));
                let mut spared = false;
                match verdict {
                    Verdict::Up if is_probe || open.is_none() => {
                        (open, run, probes) = (None, vec![], vec![])
                    }
                    Verdict::NotCalled if is_probe => open = open.map(|(count, _)| (count, now)),
                    Verdict::Down(_) if is_probe => {
                        probes.push((id, now));
                        let alone = probes.iter().rev().take_while(|probe| probe.0 == id);
                        spared = alone.last().is_some_and(|first| now - first.1 < SECOND * 12);
                    }
                    Verdict::Down(_) => {
                        run.push(id);
                        run.dedup();
                        spared = open.is_some();
                        open = open.or((run.len() >= limit).then_some((0, now + SECOND)));
                    }
                    _ => {}
                }
                assert_eq!(breaker.record(now, verdict, is_probe), spared, "seed {seed}");
            }
        }
    }
}
