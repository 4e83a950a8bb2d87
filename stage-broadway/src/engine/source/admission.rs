use crate::{
    Message, Outcome,
    config::FIRST_STEP,
    engine::{
        link::{Exit, Group, Held, InputState, Job, Next, Tag},
        meters::{Counter, step_counter},
        order::Order,
        policy::Policy,
        room::{Budget, Congestion},
        wiring::Wiring,
    },
};
use stage_core::{
    contain::Contained,
    host::{Receipt, catch_sync},
};
use std::{mem, sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::Span;

/// Messages that have left their source too early wait this long for the others of their key that
/// are on their way, so that all go back together. It doubles each time that this was not enough.
const GATHERING: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(100)];

type Look<T, R> = Option<Contained<Box<dyn Fn(&Message<T>) -> R + Send + Sync>>>;

/// The user's code that looks at each message as it arrives. A panic in it fails the message, when
/// a worker comes to that.
pub(crate) struct Inspect<T> {
    /// Gives the hash of the key.
    pub(crate) order_key: Look<T, u64>,
    pub(crate) span: Look<T, Span>,
    pub(crate) weigh: Look<T, u64>,
}

impl<T> Default for Inspect<T> {
    fn default() -> Self {
        Self { order_key: None, span: None, weigh: None }
    }
}

#[inline]
fn look<T, R>(at: &Look<T, R>, message: &mut Message<T>) -> Option<R> {
    let seen = catch_sync(|| at.as_ref().map(|at| at(message)));
    seen.map_err(|panic| Receipt::of_mut(message).set_failure(panic)).ok().flatten()
}

/// Tags messages, and passes them to the first step.
pub(super) struct Admission<T> {
    budget: Arc<Budget>,
    congestion: Arc<Congestion>,
    order: Arc<Order>,
    policy: Arc<Policy>,
    input: Arc<InputState>,
    sources: usize,
    exit: Arc<dyn Exit<T>>,
    /// Messages that go back unstarted, and when they do.
    turned_back: Held<T>,
    release_at: Option<Instant>,
    /// How many of them wait for their key's stragglers. They must not keep other keys out.
    parked: usize,
    /// They count as released by the first step.
    released: Counter,
    inspect: Inspect<T>,
    pipeline_span: Span,
    next: Arc<dyn Next<T, ()>>,
    serial: u64,
    group: Group<T, ()>,
    hashes: Vec<Option<u64>>,
}

impl<T: 'static> Admission<T> {
    /// Pushed messages have the index after the `sources`.
    pub(super) fn new(
        inspect: Inspect<T>,
        sources: usize,
        wiring: &Wiring<T>,
        next: Arc<dyn Next<T, ()>>,
    ) -> Self {
        let (budget, order, exit) =
            (wiring.budget.clone(), wiring.order.clone(), wiring.exit.clone());
        let ((serial, group, hashes), pipeline_span) = (Default::default(), wiring.span.clone());
        let turned_back = Held::new(&exit, Vec::new());
        Self {
            turned_back,
            release_at: None,
            parked: 0,
            congestion: wiring.congestion.clone(),
            policy: wiring.policy.clone(),
            sources,
            input: wiring.input.clone(),
            released: step_counter(&wiring.meters, FIRST_STEP, "released"),
            budget,
            order,
            exit,
            inspect,
            pipeline_span,
            next,
            serial,
            group,
            hashes,
        }
    }

    #[inline]
    pub(super) fn weighs(&self) -> bool {
        self.inspect.weigh.is_some()
    }

    pub(super) fn weigh(&self, message: &mut Message<T>) -> usize {
        usize::try_from(look(&self.inspect.weigh, message).unwrap_or(0)).unwrap_or(usize::MAX)
    }

    /// From now on, messages are taken in only to be handed back.
    pub(super) fn stop_inspecting(&mut self) {
        self.inspect = Inspect::default();
    }

    /// When to call [`release`](Self::release), if there is anything to release.
    #[inline]
    pub(super) fn release_at(&self) -> Option<Instant> {
        self.release_at
    }

    /// Hands back those that were turned back, unless their key has stragglers. Those may be in open
    /// batches, which then must not wait for more.
    pub(super) fn release(&mut self) {
        let gone = self.turned_back.jobs.extract_if(.., |job| !self.order.has_stragglers(job.tag));
        let gone = gone.map(|job| (job, Outcome::Released)).collect();
        self.count_parked();
        self.exit.conclude(gone);
        self.release_at =
            (!self.turned_back.jobs.is_empty()).then(|| Instant::now() + GATHERING[1]);
        if self.release_at.is_some() {
            self.input.request_flush();
        }
    }

    /// Nothing more will arrive, so nothing can come again out of order.
    pub(super) fn close(&mut self) {
        self.release_at = None;
        let gone = self.turned_back.jobs.drain(..).map(|job| (job, Outcome::Released)).collect();
        self.count_parked();
        self.exit.conclude(gone);
        self.next.close();
    }

    fn count_parked(&mut self) {
        let parked = self.turned_back.jobs.len();
        let before = mem::replace(&mut self.parked, parked);
        self.congestion.add_parked(parked as isize - before as isize);
    }

    #[inline]
    pub(super) fn admit(
        &mut self,
        source: usize,
        messages: impl ExactSizeIterator<Item = Message<T>>,
    ) {
        if messages.len() > 0 {
            let (first, arrival) = (
                self.serial,
                self.budget.receive(source, messages.len(), 0, source == self.sources),
            );
            let tag = move |index| Tag::new(first + index as u64, source as u32, arrival);
            let jobs =
                messages.enumerate().map(move |(index, message)| Job { message, tag: tag(index) });
            self.group.jobs.extend(jobs);
            self.pass_on(source);
        }
    }

    pub(super) fn admit_weighed(
        &mut self,
        source: usize,
        messages: impl Iterator<Item = (Message<T>, usize)>,
    ) {
        for ((message, weight), serial) in messages.zip(self.serial..) {
            let tag = Tag::new(
                serial,
                source as u32,
                self.budget.receive(source, 1, weight, source == self.sources),
            );
            self.group.jobs.push(Job { message, tag });
        }
        if !self.group.jobs.is_empty() {
            self.pass_on(source);
        }
    }

    /// Gives a message that is in flight a new place in line.
    pub(super) fn restart(&mut self, Job { message, tag }: Job<T>) {
        self.budget.restart(tag.source as usize);
        self.group.jobs.push(Job { message, tag: Tag::new(self.serial, tag.source, tag.arrival) });
        self.pass_on(tag.source as usize);
        self.order.leave(tag.key().as_slice());
    }

    #[inline]
    fn pass_on(&mut self, source: usize) {
        let (Group { jobs, outputs }, Inspect { order_key, span, .. }) =
            (&mut self.group, &self.inspect);
        let (mut keyed, has_dead_letters) = (order_key.is_some(), self.policy.has_dead_letters());
        for Job { message, .. } in jobs.iter_mut() {
            // It may have been through another pipeline.
            Receipt::of_mut(message).set_attempt(1);

            keyed |= Receipt::of(message).order_key().is_some();
            message.keep_original(keyed || has_dead_letters);
        }
        if span.is_some() {
            let _pipeline = self.pipeline_span.enter();
            for Job { message, .. } in jobs.iter_mut() {
                let span = look(span, message).filter(|span| !span.is_disabled());
                Receipt::of_mut(message).set_span(span);
            }
        }
        if keyed {
            self.hashes.clear();
            self.hashes.extend(jobs.iter_mut().map(|Job { message, .. }| match order_key {
                Some(_) => look(order_key, message),
                None => Receipt::of(message).order_key(),
            }));
            let mut back = self.order.enter(jobs, &self.hashes);
            if let count @ 1.. = back.len() {
                self.released.increment(count as u64);
                self.budget.turn_back(source, count);
                self.turned_back.jobs.append(&mut back);
                let wait =
                    GATHERING[0].saturating_mul(1 << self.order.rounds().saturating_sub(1).min(16));
                self.release_at.get_or_insert(Instant::now() + wait.min(GATHERING[1]));
            }
        }
        self.policy.recognize(jobs);
        self.serial += jobs.len() as u64;
        outputs.resize(jobs.len(), ());
        self.next.accept(&mut self.group);
    }
}
