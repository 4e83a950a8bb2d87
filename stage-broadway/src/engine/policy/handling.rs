use super::{
    rules::{Failed, Policy, Ruling},
    site::describe,
};
use crate::{
    Action, DeadLetter, DeadLetters, Disposition, Failure, Message, Outcome,
    config::Config,
    engine::link::{Job, Restart},
};
use futures::future::BoxFuture;
use stage_core::{
    Backoff,
    contain::Contained,
    host::{LogLimit, Receipt, after, catch_sync},
    isolate,
};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, timeout_at};
use tracing::{Instrument, Span};

/// How many calls of the failure handler a batcher, `prepare` or the join has under way at once.
pub(crate) const FAILURE_CALLS: usize = 16;

/// How often the dead letter of a message with no source is tried. For one that has a source, this is
/// when a finite run stops waiting for it.
const LETTER_TRIES: u32 = 10;

/// How often a message that is held is checked for a lost lease.
const LEASE_CHECK: Duration = Duration::from_secs(1);

pub(crate) type FailureFn<T> = Box<
    dyn for<'a> Fn(&'a mut Message<T>, Failure) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync,
>;

/// The user's code for messages that have failed.
pub(crate) struct Remedies<T> {
    pub(crate) handler: Option<FailureFn<T>>,
    pub(crate) dead_letters: Option<Box<dyn DeadLetters<T>>>,
}

/// Where a step or a batcher takes a message, or a part of one, when its own retries are over.
pub(crate) trait Failures<T>: Send + Sync {
    /// It may call the failure handler, in this span.
    fn decide<'a>(&'a self, job: &'a mut Job<T>, failed: Failed, span: Span)
    -> BoxFuture<'a, Fate>;

    /// Does what must come before the message is concluded with the outcome that this gives. It may
    /// take long, and needs no worker.
    fn carry_out<'a>(&'a self, job: &'a mut Job<T>, ending: Ending) -> BoxFuture<'a, Outcome>;
}

/// What becomes of a message that has failed.
pub(crate) enum Fate {
    /// It keeps its place, and is tried again then.
    Waits(Instant),
    Ends(Ending),
}

/// How a message leaves its step or batcher after a failure.
pub(crate) enum Ending {
    Now(Failure),
    /// It is requeued, but waits out its delay here, as a source that delays it would let its key's
    /// later messages pass.
    AfterDelay(Failure, Duration),
    AfterDeadLetter(Box<Ruling>),
    /// It waits out its delay here, and then [restarts](Policy::restarts).
    Restart(Failure, Duration),
}

impl Ending {
    pub(crate) fn takes_time(&self) -> bool {
        !matches!(self, Self::Now(_))
    }

    pub(crate) fn into_failure(self) -> Failure {
        match self {
            Self::Now(failure) | Self::AfterDelay(failure, _) | Self::Restart(failure, _) => {
                failure
            }
            Self::AfterDeadLetter(ruling) => ruling.failed.failure,
        }
    }
}

/// The failure handler and the dead-letter place of a pipeline.
pub(crate) struct Handling<T> {
    pipeline: Arc<str>,
    policy: Arc<Policy>,
    handler: Contained<Option<FailureFn<T>>>,
    handler_timeout: Option<Duration>,
    dead_letters: Contained<Option<Box<dyn DeadLetters<T>>>>,
    dead_letter_timeout: Option<Duration>,
    log: LogLimit,
}

impl<T: Send + 'static> Handling<T> {
    pub(crate) fn new(config: &Config, policy: Arc<Policy>, remedies: Remedies<T>) -> Self {
        Self {
            pipeline: config.name.clone(),
            policy,
            handler: Contained::new(remedies.handler),
            handler_timeout: config.failure_handler_timeout,
            dead_letters: Contained::new(remedies.dead_letters),
            dead_letter_timeout: config.dead_letter_timeout,
            log: LogLimit::new(20),
        }
    }

    /// Counts a failed delivery, and has the failure handler read and change the ruling. Each is
    /// shown once.
    pub(crate) async fn show(
        &self,
        Job { message, tag }: &mut Job<T>,
        ruling: &mut Ruling,
        span: Span,
    ) {
        if std::mem::replace(&mut ruling.is_shown, true) {
            return;
        }
        self.policy.count_in_a_row(ruling);
        let Some(handler) = &*self.handler else { return };
        let receipt = Receipt::of_mut(message);
        let (own_action, had_source) = (receipt.on_failure(), receipt.has_source());
        receipt.set_attempt(ruling.failed.attempt);
        receipt.set_deliveries(ruling.deliveries);
        receipt.set_on_failure(ruling.action);

        let span = receipt.span().cloned().unwrap_or(span);
        let (site, failure) = (ruling.failed.site.clone(), ruling.failed.failure.clone());
        let watch = site.watch("the failure handler", receipt.locator(), *tag, Instant::now());
        let call = isolate(self.handler_timeout, async { handler(message, failure).await });
        let result = call.instrument(span).await;
        drop(watch);

        let receipt = Receipt::of_mut(message);
        let chosen = receipt.on_failure();
        receipt.set_on_failure(own_action);
        if let Err(error) = &result
            && let Some(suppressed) = self.log.admit()
        {
            let (pipeline, origin, error) = (&*self.pipeline, &*ruling.origin, describe(error));
            let text = "the failure handler failed, so a message that has a source comes again";
            tracing::error!(pipeline, %origin, %error, suppressed, "{text}");
        }
        if had_source && !receipt.has_source() {
            // The handler has settled it.
            (ruling.action, ruling.is_explicit, ruling.is_kept) = (Some(Action::Ack), true, false);
        } else if ruling.is_skipped {
            // The operator's word is the last.
        } else if result.is_err() {
            if had_source && ruling.delay().is_none() {
                self.policy.set_action(ruling, receipt, Some(Action::Requeue));
            }
        } else if chosen != ruling.action {
            self.policy.overrule(ruling, receipt, *tag, chosen);
        }
    }

    /// Makes a ruling final, for a message that does not wait in its place.
    pub(crate) fn ending(&self, Job { message, tag }: &mut Job<T>, ruling: Ruling) -> Ending {
        let receipt = Receipt::of_mut(message);
        self.policy.conclude(receipt, *tag, &ruling);
        if let Some(delay) = ruling.delay().filter(|_| self.policy.restarts(&ruling, *tag)) {
            return Ending::Restart(ruling.failed.failure, delay);
        }
        // The policy's own reject follows from the permanent failure. A whole that another pipeline
        // keeps is thus left to that one's policy.
        if ruling.is_explicit || ruling.action != Some(Action::Reject) {
            receipt.set_on_failure(ruling.action);
        }
        let failure = ruling.failed.failure.clone();
        let keeps_order = tag.key().is_some()
            && ruling.source.is_some_and(|it| it.restores_order() || !ruling.is_explicit);
        match ruling.action {
            Some(Action::Reject) if self.dead_letters.is_some() => {
                Ending::AfterDeadLetter(Box::new(ruling))
            }
            Some(Action::Reject) => {
                if ruling.source.is_some_and(|it| it.has_dead_letters() && !it.is_linked()) {
                    self.policy.count_dead_letter(&ruling.failed.site);
                }
                Ending::Now(failure)
            }
            Some(Action::RequeueAfter(delay)) if keeps_order && self.policy.holds_messages => {
                Ending::AfterDelay(failure, delay)
            }
            _ => Ending::Now(failure),
        }
    }

    /// Keeps a message for the delay of its requeue, or until a stop or the loss of its lease.
    pub(crate) async fn hold(&self, receipt: &mut Receipt, delay: Duration) {
        receipt.set_held();
        let (stop, due) = (&self.policy.stop, after(Instant::now(), delay));
        while Instant::now() < due && !stop.is_requested() && !receipt.is_lost() {
            let _ = timeout_at(due.min(Instant::now() + LEASE_CHECK), stop.requested()).await;
        }
    }

    /// Writes a dead letter until it is confirmed. Only then is the original acknowledged.
    async fn write_letter(&self, job: &mut Job<T>, mut ruling: Ruling) -> Outcome {
        let (Job { message, tag }, policy) = (job, &*self.policy);
        let (site, failure) = (ruling.failed.site.clone(), ruling.failed.failure.clone());
        let Some(place) = &*self.dead_letters else { return Outcome::Failed(failure) };
        let letter = DeadLetter::new(failure.clone(), &ruling.origin, ruling.deliveries);
        message.restore_original();
        for tries in 1_u32.. {
            let locator = Receipt::of(message).locator();
            let watch = site.watch("the dead-letter write", locator, *tag, Instant::now());
            let write = catch_sync(|| place.write(&message.data, &letter));
            let Err(error) = isolate(self.dead_letter_timeout, async { write?.await }).await else {
                policy.count_dead_letter(&site);
                break;
            };
            drop(watch);

            let reason = format!("its dead letter cannot be written: {}", describe(&error));
            let is_final = error.is_permanent() || tries >= LETTER_TRIES;
            let receipt = Receipt::of_mut(message);
            let delay = match ruling.source {
                Some(source) if error.is_permanent() => {
                    source.delay(u32::MAX, ruling.failed.jitter)
                }
                Some(source) => source.delay(tries, ruling.failed.jitter),
                None if is_final => {
                    policy.record(&ruling, Disposition::Dropped, None, Some(&reason));
                    break;
                }
                None => Backoff::default().delay(tries).unwrap_or_default(),
            };
            ruling.action = Some(Action::RequeueAfter(delay));
            policy.keep(receipt, *tag, &ruling, &format!("{reason}; mend that"), is_final);
            if !receipt.has_source() {
                tokio::time::sleep(delay).await;
                continue;
            }
            if policy.holds_messages {
                self.hold(receipt, delay).await;
            }
            if policy.is_skipped(&ruling.origin) {
                policy.record(&ruling, Disposition::Skipped, None, None);
                break;
            }
            if policy.stop.is_requested() || receipt.is_lost() || !policy.holds_messages {
                return Outcome::Released;
            }
        }
        message.on_failure(Action::Ack);
        Outcome::Failed(failure)
    }
}

impl<T: Send + 'static> Failures<T> for Handling<T> {
    fn decide<'a>(
        &'a self,
        job: &'a mut Job<T>,
        failed: Failed,
        span: Span,
    ) -> BoxFuture<'a, Fate> {
        Box::pin(async move {
            let mut ruling = self.policy.judge(Receipt::of_mut(&mut job.message), job.tag, failed);
            self.show(job, &mut ruling, span).await;
            let Some(due) = self.policy.due(&ruling) else {
                return Fate::Ends(self.ending(job, ruling));
            };
            self.policy.conclude(Receipt::of_mut(&mut job.message), job.tag, &ruling);
            Fate::Waits(due)
        })
    }

    fn carry_out<'a>(&'a self, job: &'a mut Job<T>, ending: Ending) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            match ending {
                Ending::Now(failure) => Outcome::Failed(failure),
                Ending::AfterDelay(failure, delay) => {
                    self.hold(Receipt::of_mut(&mut job.message), delay).await;
                    Outcome::Failed(failure)
                }
                Ending::Restart(_, delay) => {
                    self.hold(Receipt::of_mut(&mut job.message), delay).await;
                    job.message.restore_original();
                    Outcome::Failed(Restart.into())
                }
                Ending::AfterDeadLetter(ruling) => self.write_letter(job, *ruling).await,
            }
        })
    }
}
