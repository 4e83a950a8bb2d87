//! What the failing messages and the waiting calls mean for a pipeline as a whole.

use super::{
    cases::{Case, Trouble, name},
    rules::Policy,
};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// Health names at most so many messages of each kind.
const NAMED: usize = 5;

/// Failures with no success make a pipeline unready after this long, or after its `stall_timeout`.
const PATIENCE: Duration = Duration::from_secs(10);

/// Dead letters stop being a problem this long after the last.
const DEAD_LETTER_MEMORY: Duration = Duration::from_secs(300);

/// A snapshot.
#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnosis {
    pub(crate) failing: usize,
    pub(crate) kept: usize,
    pub(crate) dead_letters: u64,
    pub(crate) problems: Vec<String>,
    pub(crate) has_stalled_call: bool,
    /// Some message waits for another try, or snoozes.
    pub(crate) has_cases: bool,
    /// Messages whose parts have ended, and that are with the failure handler or wait for a delay.
    pub(crate) with_policy: usize,
    /// What does not affect readiness.
    pub(crate) notes: Vec<String>,
}

fn troubles<'a>(cases: &[&'a Case]) -> impl Iterator<Item = (&'a Case, &'a Trouble)> + Clone {
    cases.iter().filter_map(|&case| Some((case, case.trouble.as_ref()?)))
}

impl Policy {
    /// `blocked_for` is how long the messages that wait have kept all others out, if they do.
    pub(crate) fn diagnose(
        &self,
        stall_timeout: Duration,
        blocked_for: Option<Duration>,
    ) -> Diagnosis {
        let (now, patience) = (Instant::now(), PATIENCE.min(stall_timeout));
        let (sites, (dead_letters, latest_letter)) =
            (self.sites.lock().clone(), self.journal.dead_letters());
        let mut diagnosis = Diagnosis { dead_letters, ..Diagnosis::default() };
        let problems = &mut diagnosis.problems;

        self.cases.survey(|cases| {
            let kept =
                troubles(&cases).filter_map(|(case, it)| Some((case, it, it.kept.as_ref()?)));
            (diagnosis.failing, diagnosis.kept) = (troubles(&cases).count(), kept.clone().count());
            diagnosis.has_cases = !cases.is_empty();
            problems.extend(kept.take(NAMED).map(|(case, trouble, cure)| {
                format!("`{}` is kept after {}; {cure}", case.origin, trouble.error)
            }));
            if diagnosis.kept > NAMED {
                problems.push(format!("{} more messages are kept", diagnosis.kept - NAMED));
            }
            for site in &sites {
                let mut unanswered = troubles(&cases).filter(|(_, it)| {
                    Arc::ptr_eq(&it.site, site) && it.kept.is_none() && !it.is_beside_successes()
                });
                let keeps_failing =
                    |it: &Trouble| it.failed_calls > 1 && now - it.since >= patience;
                if let Some((case, trouble)) = unanswered.find(|(_, it)| keeps_failing(it)) {
                    let (time, origin, error) = (now - trouble.since, &case.origin, &trouble.error);
                    problems
                        .push(format!("only failures for {time:.0?}, as of `{origin}`: {error}"));
                }
            }
            if blocked_for.is_some_and(|time| time >= patience)
                && let Some((case, trouble)) = troubles(&cases).find(|(case, _)| !case.is_away())
            {
                problems.push(format!(
                    "the room for waiting messages is full (see `max_waiting`), behind `{}`: {}",
                    case.origin, trouble.error
                ));
            }
        });

        let has_recent_letter = latest_letter.is_some_and(|at| now - at < DEAD_LETTER_MEMORY);
        for site in &sites {
            if has_recent_letter && site.is_mostly_dead_letters() {
                let (name, error) = (site.name(), site.last_error().unwrap_or_default());
                problems.push(format!("most messages of `{name}` become dead letters: {error}"));
            }
            let mut calls = site.calls();
            calls.retain(|call| now - call.began >= stall_timeout);
            calls.sort_by_key(|call| call.began);
            diagnosis.has_stalled_call |= !calls.is_empty();
            problems.extend(calls.iter().take(NAMED).map(|call| {
                let (what, time, origin) =
                    (call.what, now - call.began, name(call.locator, call.tag).0);
                format!("{what} has run for {time:.0?} on `{origin}`, in `{}`", site.name())
            }));
        }
        diagnosis
    }

    /// How many messages in the pipeline have failed or snoozed, and are not yet past that.
    pub(crate) fn cases_here(&self) -> usize {
        self.cases.here()
    }

    /// Whether there is a case that may change or be forgotten, or a recent dead letter.
    pub(crate) fn is_eventful(&self) -> bool {
        let is_recent = |at: Instant| at.elapsed() < DEAD_LETTER_MEMORY;
        let has_recent_letter = self.journal.dead_letters().1.is_some_and(is_recent);
        let sites = self.sites.lock();
        sites.iter().any(|it| it.failing() > 0 || has_recent_letter && it.is_mostly_dead_letters())
    }

    pub(crate) fn is_in_outage(&self) -> bool {
        self.sites.lock().iter().any(|site| site.is_in_outage())
    }

    /// If there are failing messages and each has had its tries, the error that names them.
    pub(crate) fn error_if_spent(&self) -> Option<String> {
        self.cases.survey(|cases| {
            let is_spent =
                |case: &&Case| case.trouble.as_ref().is_some_and(|it| it.has_had_its_tries);
            cases.iter().all(is_spent).then(|| unfinished(troubles(&cases)))?
        })
    }

    /// If the policy has requeued messages that have not come again, the error that names them.
    pub(crate) fn error_if_any_away(&self) -> Option<String> {
        self.cases.survey(|cases| {
            unfinished(troubles(&cases).filter(|(case, it)| {
                case.is_away() && (case.strikes + case.excused > 0 || it.kept.is_some())
            }))
        })
    }
}

fn unfinished<'a>(all: impl Iterator<Item = (&'a Case, &'a Trouble)> + Clone) -> Option<String> {
    let count = all.clone().count();
    let named =
        all.take(NAMED).map(|(case, trouble)| format!("`{}` ({})", case.origin, trouble.error));
    let more = if count > NAMED { format!(", and {} more", count - NAMED) } else { String::new() };
    let named = Vec::from_iter(named).join(", ");
    (count > 0).then(|| {
        format!("the input has ended, and these still fail and are handed back: {named}{more}")
    })
}
