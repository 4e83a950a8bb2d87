use super::{
    cases::{Case, Cases},
    journal::Journal,
    search::Finding,
    site::{Epoch, Site, describe},
};
use crate::{
    Action, Disposition, Failure, FailureRecord, Retry,
    config::Config,
    engine::{
        link::{Job, Stop, Tag},
        meters::Meters,
    },
    retry::Classifier,
};
use foldhash::HashSet;
use parking_lot::Mutex;
use stage_core::host::{Jitter, Receipt, SourcePolicy, after};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};
use tokio::{sync::Notify, time::Instant};

const NO_PLACE: &str = "there is no dead-letter place; give the pipeline `dead_letters`";

/// A pipeline's failure policy, and all that it knows.
pub(crate) struct Policy {
    pub(super) cases: Arc<Cases>,
    pub(super) journal: Journal,
    pub(super) sites: Mutex<Vec<Arc<Site>>>,
    /// The origins of the messages that are acknowledged when they fail.
    skipped: Mutex<HashSet<String>>,
    has_dead_letters: bool,
    /// False in a test, which wants to see at once what follows a failure.
    pub(super) holds_messages: bool,
    /// A finite run has only failing messages left. They stay, so that it can see that.
    is_ending: AtomicBool,
    pub(super) stop: Arc<Stop>,
    /// Notified when a message fails, or a success follows a failure.
    changed: Arc<Notify>,
}

/// A try that has failed, with no retry of its site to follow.
#[derive(Clone)]
pub(crate) struct Failed {
    pub(crate) site: Arc<Site>,
    pub(crate) failure: Failure,
    pub(crate) attempt: u32,
    /// The site has all that it needs for another try, so the message can wait there.
    pub(crate) can_wait: bool,
    /// It has failed only with a batch, whose culprit may be another.
    pub(crate) is_in_company: bool,
    /// That batch could not be searched, as its handler has taken the items.
    pub(crate) is_suspect: bool,
    /// Others have succeeded in the same try of its batch.
    pub(crate) is_beside_successes: bool,
    pub(crate) is_probe: bool,
    /// Messages that fail together share these, and so come again together.
    pub(crate) at: Instant,
    pub(crate) jitter: Jitter,
}

impl Failed {
    /// The failure of a message by itself, just now.
    pub(crate) fn new(site: &Arc<Site>, failure: Failure, attempt: u32) -> Self {
        Self {
            site: site.clone(),
            failure,
            attempt,
            can_wait: false,
            is_in_company: false,
            is_suspect: false,
            is_beside_successes: false,
            is_probe: false,
            at: Instant::now(),
            jitter: Jitter::random(),
        }
    }

    /// What the failed items of a batch have in common, if it has any.
    pub(crate) fn of_findings(
        site: &Arc<Site>,
        findings: &[Finding],
        attempt: u32,
        is_probe: bool,
    ) -> Option<Self> {
        let failure = findings.iter().find_map(Finding::failure)?.clone();
        let is_beside_successes = findings.iter().any(Finding::is_success);
        Some(Self {
            can_wait: true,
            is_beside_successes,
            is_probe,
            ..Self::new(site, failure, attempt)
        })
    }

    /// That for one of those items, if it has failed.
    pub(crate) fn with(&self, finding: &Finding) -> Option<Self> {
        let (failure, is_in_company) =
            (finding.failure()?.clone(), matches!(finding, Finding::InCompany(_)));
        Some(Self { failure, is_in_company, ..self.clone() })
    }

    /// The wait before its site's own next try, if it has one. A try that a circuit breaker does
    /// not count uses up no attempt.
    pub(crate) fn own_retry(&self, is_uncounted: bool) -> Option<Duration> {
        match is_uncounted && !self.failure.is_permanent() && !self.failure.is_snooze() {
            true => Some(Duration::ZERO),
            false => self.site.retry_delay(self.attempt, &self.failure),
        }
    }
}

/// What is to be done about a failure, unless the failure handler says otherwise.
pub(crate) struct Ruling {
    pub(super) failed: Failed,
    pub(super) source: Option<SourcePolicy>,
    pub(super) origin: String,
    pub(super) deliveries: u32,
    /// `None` for a message that has nowhere to go. A requeue always has its delay.
    pub(super) action: Option<Action>,
    /// An `on_failure` or a skip has chosen the action.
    pub(super) is_explicit: bool,
    pub(super) is_kept: bool,
    pub(super) is_skipped: bool,
    /// The failure handler has seen it.
    pub(super) is_shown: bool,
    /// Its growing delay, if its case has given it one.
    growing_delay: Option<Duration>,
    is_named: bool,
    /// Its site has succeeded for others since it first failed.
    is_beside_successes: bool,
}

impl Ruling {
    pub(crate) fn deliveries(&self) -> u32 {
        self.deliveries
    }

    /// The same for a message that cannot wait in its place, as its part has ended.
    pub(crate) fn without_wait(mut self) -> Self {
        self.failed.can_wait = false;
        self
    }

    pub(super) fn delay(&self) -> Option<Duration> {
        if let Some(Action::RequeueAfter(delay)) = self.action { Some(delay) } else { None }
    }
}

impl Policy {
    pub(crate) fn new(
        config: &Config,
        has_dead_letters: bool,
        stop: Arc<Stop>,
        changed: Arc<Notify>,
        meters: &Meters,
    ) -> Self {
        Self {
            cases: Arc::default(),
            journal: Journal::new(config.name.clone(), meters),
            sites: Mutex::default(),
            skipped: Mutex::new(config.skip.iter().cloned().collect()),
            has_dead_letters,
            holds_messages: !config.is_test,
            is_ending: false.into(),
            stop,
            changed,
        }
    }

    #[inline]
    pub(crate) fn has_dead_letters(&self) -> bool {
        self.has_dead_letters
    }

    pub(crate) fn begin_ending(&self) {
        self.is_ending.store(true, SeqCst);
    }

    pub(crate) fn add_step(
        &self,
        name: &Arc<str>,
        retry: &Retry,
        classifier: Classifier,
    ) -> Arc<Site> {
        self.add(Site::new(name.clone(), false, retry.clone(), classifier))
    }

    pub(crate) fn add_batcher(
        &self,
        name: &Arc<str>,
        retry: &Retry,
        classifier: Classifier,
    ) -> Arc<Site> {
        self.add(Site::new(name.clone(), true, retry.clone(), classifier))
    }

    fn add(&self, site: Site) -> Arc<Site> {
        self.sites.lock().push_mut(Arc::new(site)).clone()
    }

    /// So many messages have succeeded at a site, in calls that `began` then.
    #[inline]
    pub(crate) fn count_successes(&self, site: &Site, began: Epoch, count: usize) {
        if count > 0 && site.count_successes(began, count) {
            self.changed.notify_one();
        }
    }

    /// Closes the cases of messages that have now passed the site where they were failing.
    #[inline]
    pub(crate) fn close_cases<T>(&self, site: &Arc<Site>, jobs: &mut [Job<T>]) {
        if site.failing() == 0 {
            return;
        }
        for receipt in jobs.iter_mut().map(|job| Receipt::of_mut(&mut job.message)) {
            let is_over =
                |case: &Case| case.trouble.as_ref().is_none_or(|it| Arc::ptr_eq(&it.site, site));
            if self.cases.read(receipt, is_over) == Some(true) {
                receipt.clear_notes();
            }
        }
    }

    /// Gives those of the messages that have come back their cases.
    #[inline]
    pub(crate) fn recognize<T>(&self, jobs: &mut [Job<T>]) {
        if !self.cases.has_any_away() {
            return;
        }
        for Job { message, tag } in jobs {
            let receipt = Receipt::of_mut(message);
            let is_suspect = match self.cases.recognize(receipt, *tag) {
                true => self.cases.read(receipt, |case| case.is_suspect) == Some(true),
                false => self.cases.take_unnamed_suspect(tag.source),
            };
            if is_suspect {
                receipt.set_alone();
            }
        }
    }

    /// Whether the evidence says that a message fails by its own fault.
    pub(crate) fn is_at_fault(&self, receipt: &Receipt, site: &Arc<Site>) -> bool {
        let is_at_fault = |case: &Case| {
            let trouble = case.trouble.as_ref().filter(|it| Arc::ptr_eq(&it.site, site));
            trouble.is_some_and(|it| it.is_beside_successes()) && site.has_few_failing()
        };
        self.cases.read(receipt, is_at_fault) == Some(true)
    }

    /// Notes that a site tries these messages again by itself, after `delay` or as its circuit breaker
    /// allows.
    pub(crate) fn retry<'a>(
        &self,
        failed: &Failed,
        delay: Option<Duration>,
        messages: impl IntoIterator<Item = (&'a mut Receipt, Tag)>,
    ) {
        let (error, mut first) = (describe(&failed.failure), None);
        for (receipt, tag) in messages {
            let deliveries = receipt.deliveries();
            self.cases.update(receipt, tag, |case| {
                case.fail_at(&failed.site, &error);
                first.get_or_insert_with(|| (case.origin.clone(), deliveries));
            });
        }
        self.note_company(failed);
        let Some((origin, deliveries)) = first else { return };
        let (at, step, attempt) =
            (SystemTime::now(), failed.site.name().to_string(), failed.attempt);
        let action = Disposition::Retried;
        self.journal.record(
            FailureRecord { at, step, error, origin, attempt, deliveries, action, delay },
            None,
        );
        self.changed.notify_one();
    }

    /// Successes in the same try count as if they had come after its failures.
    fn note_company(&self, failed: &Failed) {
        if failed.is_beside_successes {
            failed.site.count_successes(failed.site.epoch(), 0);
        }
    }

    /// Decides what follows a failure.
    pub(crate) fn judge(&self, receipt: &mut Receipt, tag: Tag, mut failed: Failed) -> Ruling {
        // From here on it means that it does wait there, if it is to come again.
        failed.can_wait = self.would_wait(receipt, tag, &failed);
        let source = self.source_of(receipt);
        let is_stranded = failed.failure.is_snooze() && source.is_none() && !failed.can_wait;
        if is_stranded || failed.is_in_company && failed.failure.is_permanent() && source.is_some()
        {
            failed.failure = Failure::transient(failed.failure);
        }
        let (error, deliveries) = (describe(&failed.failure), receipt.deliveries());
        failed.failure = failed.failure.in_delivery(deliveries);
        let mut ruling = self.cases.update(receipt, tag, |case| {
            let is_beside_successes = self.weigh(case, &mut failed, source.as_ref(), &error);
            Ruling {
                source,
                origin: case.origin.clone(),
                deliveries,
                action: None,
                is_explicit: source.is_some_and(|it| it.is_overridden())
                    && !failed.failure.is_snooze(),
                is_kept: false,
                is_skipped: false,
                is_shown: failed.failure.is_snooze(),
                growing_delay: source.map(|it| it.delay(case.failures, failed.jitter)),

                is_named: case.is_named,
                is_beside_successes,
                failed,
            }
        });
        let Failed { failure, jitter, .. } = &ruling.failed;
        let action = match &source {
            _ if !failure.is_snooze() && self.is_skipped(&ruling.origin) => {
                (ruling.is_explicit, ruling.is_skipped) = (true, true);
                Some(Action::Ack)
            }
            Some(source) => Some(source.action(failure, *jitter)),
            None if failure.is_snooze() => failure.retry_delay().map(Action::RequeueAfter),
            None => self.has_dead_letters.then_some(Action::Reject),
        };
        self.set_action(&mut ruling, receipt, action);
        ruling.is_kept =
            ruling.failed.failure.is_permanent() && !ruling.is_explicit && ruling.delay().is_some();
        self.changed.notify_one();
        ruling
    }

    fn source_of(&self, receipt: &Receipt) -> Option<SourcePolicy> {
        Some(receipt.source_policy()?.or_dead_letters(self.has_dead_letters))
    }

    /// Adds a failure to a case, and makes it permanent if the message is given up. Gives whether
    /// others have succeeded since the message first failed.
    fn weigh(
        &self,
        case: &mut Case,
        failed: &mut Failed,
        source: Option<&SourcePolicy>,
        error: &str,
    ) -> bool {
        if failed.failure.is_snooze() {
            case.trouble = None;
            return false;
        }
        case.fail_at(&failed.site, error);
        self.note_company(failed);
        case.failures = case.failures.saturating_add(1);
        case.is_suspect |= failed.is_suspect;
        let Some(trouble) = &mut case.trouble else { return false };
        let is_beside_successes = trouble.is_beside_successes();
        let Some(source) = source.filter(|source| !source.is_overridden()) else {
            return is_beside_successes;
        };

        let is_excused =
            failed.is_in_company || failed.is_probe || failed.failure.retry_delay().is_some();
        let speaks_against = is_beside_successes && !is_excused;
        let counts = speaks_against && failed.site.has_few_failing() && !failed.site.is_in_doubt();
        case.strikes = case.strikes.saturating_add(u32::from(counts));
        case.excused = if counts { 0 } else { case.excused.saturating_add(1) };
        trouble.has_had_its_tries = case.strikes.max(case.excused) >= source.max_failures();
        if speaks_against {
            let since = *trouble.beside_successes_since.get_or_insert(failed.at);
            if case.strikes >= source.max_failures() || failed.at - since >= source.give_up_after()
            {
                failed.failure = Failure::permanent(failed.failure.clone());
            }
        }
        is_beside_successes
    }

    /// Sets a ruling's action, with a plain requeue turned into one after its growing delay.
    pub(super) fn set_action(
        &self,
        ruling: &mut Ruling,
        receipt: &Receipt,
        action: Option<Action>,
    ) {
        ruling.action = action.map(|action| match action {
            Action::RequeueOnce if ruling.deliveries > 1 => Action::Reject,
            Action::Requeue | Action::RequeueOnce => {
                let is_remembered = ruling.is_named || ruling.failed.can_wait;
                let own = ruling.growing_delay.filter(|_| is_remembered);
                let named = ruling.failed.failure.retry_delay();
                // A test sees the action that its code has chosen.
                let as_chosen =
                    (ruling.is_explicit && !self.holds_messages).then_some(Duration::ZERO);
                Action::RequeueAfter(
                    named.or(as_chosen).or(own).unwrap_or_else(|| receipt.requeue_delay()),
                )
            }
            action => action,
        });
    }

    /// The failure handler has chosen another action. The source is told of a requeue, unless that
    /// would cost the message its order or its life.
    pub(super) fn overrule(
        &self,
        ruling: &mut Ruling,
        receipt: &Receipt,
        tag: Tag,
        action: Option<Action>,
    ) {
        (ruling.is_explicit, ruling.is_kept) = (true, false);
        ruling.failed.can_wait &= ruling.source.is_some_and(|source| needs_its_place(&source, tag));
        self.set_action(ruling, receipt, action);
    }

    /// Whether a message that has not been judged would wait in its place, if it is to come again.
    pub(crate) fn would_wait(&self, receipt: &Receipt, tag: Tag, failed: &Failed) -> bool {
        failed.can_wait
            && self.holds_messages
            && match receipt.source_policy() {
                None => failed.failure.is_snooze(),
                Some(source) if source.is_overridden() && !failed.failure.is_snooze() => false,
                Some(source) => {
                    needs_its_place(&source, tag)
                        || source.is_linked()
                        || self.is_ending.load(SeqCst) && !failed.failure.is_snooze()
                        || receipt.locator().origin().is_none()
                }
            }
    }

    /// Until when the message waits in its place, if it does.
    pub(crate) fn due(&self, ruling: &Ruling) -> Option<Instant> {
        ruling
            .delay()
            .filter(|_| ruling.failed.can_wait)
            .map(|delay| after(ruling.failed.at, delay))
    }

    /// Whether a message that cannot wait in its place waits elsewhere in the pipeline, and then
    /// starts at the first step again. A requeue would use up one of its few deliveries.
    pub(super) fn restarts(&self, ruling: &Ruling, tag: Tag) -> bool {
        let must_keep = |source: SourcePolicy| {
            let is_ordered_by_source = tag.key().is_some() && source.restores_order();
            source.limits_deliveries() && !source.is_linked() && !is_ordered_by_source
        };
        ruling.delay().is_some()
            && !ruling.is_explicit
            && self.holds_messages
            && ruling.source.is_some_and(must_keep)
    }

    /// Counts a failure towards `max_consecutive_failures`, unless the message is known to be bad.
    pub(super) fn count_in_a_row(&self, ruling: &Ruling) {
        if !ruling.is_beside_successes {
            self.count_failure(&ruling.failed.site, &ruling.failed.failure);
        }
    }

    pub(crate) fn count_failure(&self, site: &Site, failure: &Failure) {
        self.stop.check_failures_in_a_row(site.count_failure(), failure);
    }

    /// Tells of a ruling that is final, and readies a message that waits for its next delivery.
    pub(crate) fn conclude(&self, receipt: &mut Receipt, tag: Tag, ruling: &Ruling) {
        let has_place =
            self.has_dead_letters || ruling.source.is_some_and(|it| it.has_dead_letters());
        let action = match ruling.action {
            _ if ruling.is_kept => Disposition::Kept,
            Some(Action::Ack) => Disposition::Skipped,
            Some(Action::Reject) if has_place => Disposition::DeadLettered,
            Some(Action::Reject) if ruling.source.is_some() => Disposition::Rejected,
            Some(Action::RequeueAfter(_)) if ruling.source.is_some() => Disposition::Requeued,
            _ => Disposition::Dropped,
        };
        if ruling.is_kept {
            self.keep(receipt, tag, ruling, NO_PLACE, true);
        } else if !ruling.failed.failure.is_snooze() {
            self.record(ruling, action, ruling.delay(), None);
        }
        if self.due(ruling).is_none() && !self.restarts(ruling, tag) {
            if let Some(delay) = ruling.delay().filter(|_| ruling.source.is_some()) {
                self.cases.send_away(receipt, tag, delay);
            }
        } else if !ruling.failed.failure.is_snooze() {
            receipt.set_attempt(1);
            receipt.set_deliveries(ruling.deliveries.saturating_add(1));
            if ruling.failed.is_suspect {
                receipt.set_alone();
            }
        }
    }

    /// Has health and the log name a message that cannot become a dead letter, for this `reason`.
    pub(super) fn keep(
        &self,
        receipt: &mut Receipt,
        tag: Tag,
        ruling: &Ruling,
        reason: &str,
        is_final: bool,
    ) {
        let origin = &ruling.origin;
        let cure = match receipt.locator().token().is_some() || ruling.is_named {
            true => format!("{reason}, or add `{origin}` to the setting `skip`"),
            // After a restart, that name would be another message's.
            false => format!("{reason}, or call the pipeline's `skip` with `{origin}`"),
        };
        let error = describe(&ruling.failed.failure);
        self.cases.update(receipt, tag, |case| {
            case.origin.clone_from(&ruling.origin);
            let trouble = case.fail_at(&ruling.failed.site, &error);
            (trouble.kept, trouble.has_had_its_tries) = (Some(cure.clone()), is_final);
        });
        self.record(ruling, Disposition::Kept, ruling.delay(), Some(&cure));
        self.changed.notify_one();
    }

    pub(super) fn record(
        &self,
        ruling: &Ruling,
        action: Disposition,
        delay: Option<Duration>,
        cure: Option<&str>,
    ) {
        let record = FailureRecord {
            at: SystemTime::now(),
            step: ruling.failed.site.name().to_string(),
            error: describe(&ruling.failed.failure),
            origin: ruling.origin.clone(),
            attempt: ruling.failed.attempt,
            deliveries: ruling.deliveries,
            action,
            delay,
        };
        self.journal.record(record, cure);
    }

    pub(super) fn count_dead_letter(&self, site: &Site) {
        site.count_dead_letter();
        self.journal.count_dead_letter();
    }

    pub(crate) fn recent_failures(&self) -> Vec<FailureRecord> {
        self.journal.recent()
    }

    /// True if a message with this origin is failing.
    pub(crate) fn skip(&self, origin: &str) -> bool {
        self.skipped.lock().insert(origin.to_owned());
        self.stop.changes().announce_urgent();
        self.cases.survey(|cases| cases.iter().any(|case| case.origin == origin))
    }

    pub(super) fn is_skipped(&self, origin: &str) -> bool {
        self.skipped.lock().contains(origin)
    }

    /// Whether a message that waits has been skipped, and so has its next try at once.
    pub(crate) fn is_hurried(&self, receipt: &Receipt) -> bool {
        if self.skipped.lock().is_empty() {
            return false;
        }
        let failing = |case: &Case| case.trouble.is_some().then(|| case.origin.clone());
        self.cases.read(receipt, failing).flatten().is_some_and(|origin| self.is_skipped(&origin))
    }
}

fn needs_its_place(source: &SourcePolicy, tag: Tag) -> bool {
    tag.batch_order_key().is_some() || source.limits_deliveries()
}
