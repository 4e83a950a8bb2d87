use super::{
    inputs::{Input, Inputs},
    join::PartCounter,
};
use crate::{
    FlattenStats, Outcome,
    engine::{
        link::{BusyTime, Eligibility, Group, Halt, Inbox, Job, Next, Phase, Receiver, Reviews},
        node::{Node, Snapshot, Started},
        room::{PartRoom, Quota},
        wiring::Wiring,
    },
};
use stage_core::{
    contain::Contained,
    host::{Receipt, catch_sync},
};
use std::{
    future::poll_fn,
    iter::Peekable,
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};
use tokio::task::JoinSet;

/// After so many parts of one output, the other outputs get a turn, and so do other tasks.
const TURN: usize = 1024;

/// If they are slow, the others get a turn sooner: after so many parts, and this long.
const SLOW_TURN: usize = 16;
const TURN_TIME: Duration = Duration::from_millis(100);

struct FlattenInlet<I> {
    inbox: Arc<Inbox<(), I>>,
    quota: Arc<Quota>,
    /// That of the parts that it draws.
    room: Arc<PartRoom>,
    drawn: AtomicU64,
}

/// Draws parts from outputs, as there is room for them.
struct Flatten<I: IntoIterator> {
    shared: Arc<FlattenInlet<I>>,
    inbox: Receiver<(), I>,
    arrived: Group<(), I>,
    inputs: Inputs<Peekable<I::IntoIter>>,
    turns: TurnTaking,
    /// How many parts the first of those has had in this turn.
    in_turn: usize,
    turn_began: Option<tokio::time::Instant>,
    has_given_way: bool,
    /// By source, how many more parts it may draw in this round.
    grants: Vec<(u32, usize)>,
    parts: Group<(), I::Item>,
    /// Outputs that have no more parts, and those that it gives up on.
    exhausted: Vec<Job<()>>,
    ended: Vec<(Job<()>, Outcome)>,
    reviews: Reviews,
    level: usize,
    next: Arc<dyn Next<(), I::Item>>,
    next_quota: Option<Arc<Quota>>,
    counter: Arc<dyn PartCounter>,
    /// That of the level before.
    wiring: Arc<Wiring<()>>,
}

/// How a flatten goes from one output to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TurnTaking {
    /// It finishes each first.
    InOrder,
    /// Only a very long one gives way.
    Long,
    /// As that, but one with an order key gives way after each part. A step follows, which would
    /// otherwise have only one key to work on.
    ShortIfKeyed,
}

/// Spawns the task that draws the parts of `level`.
pub(crate) fn start_flatten<I>(
    (level, turns): (usize, TurnTaking),
    (quota, next_quota): (Arc<Quota>, Option<Arc<Quota>>),
    next: Arc<dyn Next<(), I::Item>>,
    counter: Arc<dyn PartCounter>,
    wiring: Arc<Wiring<()>>,
    tasks: &mut JoinSet<()>,
) -> Started<(), I>
where
    I: IntoIterator<IntoIter: Send, Item: Send> + Send + 'static,
{
    let inbox = Arc::new(Inbox::new(&wiring.exit));
    let shared = Arc::new(FlattenInlet {
        inbox: inbox.clone(),
        quota,
        room: wiring.part_rooms[level].clone(),
        drawn: AtomicU64::new(0),
    });
    let scheduler = wiring.scheduler.clone();
    let flatten = Flatten {
        shared: shared.clone(),
        inbox: Receiver(inbox),
        arrived: Group::default(),
        inputs: Inputs::new(turns == TurnTaking::InOrder),
        turns,
        in_turn: 0,
        has_given_way: false,
        turn_began: None,
        grants: Vec::new(),
        parts: Group::default(),
        exhausted: Vec::new(),
        ended: Vec::new(),
        reviews: Reviews::default(),
        level,
        next,
        next_quota,
        counter,
        wiring,
    };
    tasks.spawn(scheduler.task(flatten.run()));
    Started { input: shared.clone(), node: shared }
}

impl<I: IntoIterator> Flatten<I> {
    async fn run(mut self) {
        let mut busy = BusyTime::new(&self.wiring.scheduler);
        while let Some(began) = poll_fn(|cx| self.poll(cx)).await {
            busy.add(began.elapsed());
            busy.give_way().await;
        }
        self.next.close();
    }

    /// Ready when it is time to let other tasks run, or with `None` at the end.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Instant>> {
        let phase = self.receive(cx);
        let (mut drawn, began) = (0, Instant::now());
        while !self.inputs.is_empty()
            && let room @ 1.. = self.room_ahead(cx)
        {
            let count = self.draw(cx, room.min(TURN), self.parts_per_message(cx));
            self.pass_on();
            drawn += count;
            if count == 0 {
                break;
            }
            // A source that has used up its share lets the others' outputs arrive before its next.
            let has_rivals = self.wiring.congestion.sources() > 1;
            if drawn >= TURN || has_rivals && self.grants.iter().any(|&(_, left)| left == 0) {
                return Poll::Ready(Some(began));
            }
        }
        self.pass_on();
        if phase == Phase::Closed && self.inputs.is_empty() {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    }

    fn receive(&mut self, cx: &mut Context<'_>) -> Phase {
        let phase = self.inbox.0.poll(cx, &mut self.arrived);
        for (job, output) in self.arrived.jobs.drain(..).zip(self.arrived.outputs.drain(..)) {
            match catch_sync(|| output.into_iter().peekable()) {
                Ok(items) => self.inputs.add(Input { job, items: Contained::new(items) }),
                Err(panic) => self.ended.push((job, Outcome::Failed(panic))),
            }
        }
        let stop = &self.wiring.stop;
        if self.reviews.is_due(cx, stop.changes(), || self.shared.quota.held())
            || stop.halts(Halt::Steps)
        {
            for input in self.inputs.drain() {
                if self.eligibility(&input.job) == Eligibility::Withdrawn {
                    self.ended.push((input.job, Outcome::Released));
                } else {
                    self.inputs.add(input);
                }
            }
        }
        phase
    }

    fn eligibility(&self, Job { message, tag }: &Job<()>) -> Eligibility {
        match self.wiring.stop.halts(Halt::Steps) {
            true => Eligibility::Withdrawn,
            false => self.wiring.exit.eligibility(Receipt::of(message), *tag),
        }
    }

    /// How many parts the next node has room for. With none, the task is woken when it has some.
    fn room_ahead(&self, cx: &Context<'_>) -> usize {
        let Some(next) = &self.next_quota else { return TURN };
        if next.free() == 0 {
            next.set_upstream(cx.waker());
            next.want_room();
        }
        next.free()
    }

    /// What is left of a source's grant. Outputs that keep their order share one.
    #[inline]
    fn grant(&mut self, cx: &Context<'_>, source: u32) -> &mut usize {
        let is_shared = self.turns == TurnTaking::InOrder;
        let place = self.grants.iter().position(|&(own, _)| own == source || is_shared);
        let place = place.unwrap_or_else(|| {
            self.grants.push((
                source,
                self.shared.room.grant(cx, (!is_shared).then_some(source as usize)),
            ));
            self.grants.len() - 1
        });
        &mut self.grants[place].1
    }

    /// Whether the first output has had its turn, of up to so many `parts`.
    fn has_had_its_turn(&mut self, parts: usize) -> bool {
        if self.in_turn >= parts {
            return true;
        }
        let now = tokio::time::Instant::now();
        now - *self.turn_began.get_or_insert(now) >= TURN_TIME && self.in_turn >= SLOW_TURN
    }

    /// The most parts that a message with an order key may have, so that it leaves others the room
    /// for waiting. An empty step lifts that, as those parts may be in batches that wait for more.
    fn parts_per_message(&self, cx: &Context<'_>) -> Option<usize> {
        // Only the parts of a first flatten are all that their message has.
        let is_limited = self.turns == TurnTaking::ShortIfKeyed && self.level == 1;
        let next = self
            .next_quota
            .as_ref()
            .filter(|_| is_limited && self.wiring.congestion.parked_limit() > 0)?;
        next.set_upstream(cx.waker());
        next.want_room();
        (next.held() > 0).then(|| self.shared.room.capacity())
    }

    /// Draws up to `room` parts, and gives their number.
    fn draw(&mut self, cx: &Context<'_>, room: usize, per_message: Option<usize>) -> usize {
        let first = self.shared.drawn.load(Relaxed);
        self.inputs.begin_draw();
        self.grants.clear();
        while let left @ 1.. = room - self.parts.jobs.len()
            && let Some(mut input) = self.inputs.take()
        {
            let (key, source) = (input.job.tag.key(), input.job.tag.source);
            let turn =
                if key.is_some() && self.turns == TurnTaking::ShortIfKeyed { 1 } else { TURN };
            let most = left.min(turn).min(*self.grant(cx, source));
            if most == 0
                && (self.turns == TurnTaking::InOrder || !self.wiring.congestion.is_shared())
            {
                self.inputs.give_back(input, true);
                break;
            }
            let eligibility = self.eligibility(&input.job);
            let has_enough = |most| key.is_some() && self.counter.siblings(input.job.tag) > most;
            let is_suspended =
                eligibility == Eligibility::Suspended && self.turns != TurnTaking::InOrder;
            if eligibility != Eligibility::Withdrawn
                && (most == 0 || is_suspended || per_message.is_some_and(has_enough))
            {
                self.inputs.skip(input);
                continue;
            }
            let before = self.parts.jobs.len();
            let ending = match eligibility == Eligibility::Withdrawn {
                true => Some(Outcome::Released),
                false => self.draw_from(&mut input, most, first),
            };
            let count = self.parts.jobs.len() - before;
            *self.grant(cx, source) -= count;
            self.in_turn += count;
            let Some(outcome) = ending else {
                let gives_way = self.has_had_its_turn(turn);
                self.inputs.give_back(input, !gives_way);
                if gives_way {
                    (self.in_turn, self.turn_began, self.has_given_way) = (0, None, true);
                }
                continue;
            };
            (self.in_turn, self.turn_began) = (0, None);
            self.inputs.done(key);

            match outcome {
                Outcome::Succeeded => self.exhausted.push(input.job),
                outcome => self.ended.push((input.job, outcome)),
            }
        }
        self.shared.drawn.store(first + self.parts.jobs.len() as u64, Relaxed);
        self.parts.jobs.len()
    }

    /// Draws up to `most` parts, in a group whose `first` has that serial. Gives how the output has
    /// ended, if it has.
    #[inline]
    fn draw_from(
        &mut self,
        input: &mut Input<Peekable<I::IntoIter>>,
        most: usize,
        first: u64,
    ) -> Option<Outcome> {
        let (Group { jobs, outputs }, Job { message, tag }) = (&mut self.parts, &input.job);
        let has_more = catch_sync(|| {
            outputs.extend(input.items.by_ref().take(most));
            input.items.peek().is_some()
        });
        let (whole, before) = (Receipt::of(message), jobs.len());
        jobs.extend((before..outputs.len()).map(|place| {
            let mut tag = *tag;
            tag.serial = first + place as u64;
            Job { message: whole.part().attach(()), tag }
        }));
        if whole.flushes_batch() {
            let not_last =
                jobs.len() - usize::from(matches!(has_more, Ok(false)) && jobs.len() > before);
            jobs[before..not_last]
                .iter_mut()
                .for_each(|job| Receipt::of_mut(&mut job.message).set_flushes_batch(false));
        }
        match has_more {
            Ok(has_more) => (!has_more).then_some(Outcome::Succeeded),
            Err(panic) => Some(Outcome::Failed(panic)),
        }
    }

    /// New parts are counted before the outputs that they come from end.
    fn pass_on(&mut self) {
        let (quota, gone) = (&self.shared.quota, self.exhausted.len() + self.ended.len());
        if !self.parts.jobs.is_empty() {
            self.counter.add(self.level, &self.parts.jobs);
        }
        if !self.ended.is_empty() {
            self.wiring.exit.conclude(mem::take(&mut self.ended));
        }
        self.wiring.exit.succeed(&mut self.exhausted);
        if !self.parts.jobs.is_empty() {
            self.next.accept(&mut self.parts);
        }
        if gone > 0 {
            quota.remove(gone);
        }
        if quota.set_parked(self.inputs.parked()) {
            self.wiring.congestion.note_more_parked();
        }
        // Beside a backlog, the step before is woken only for a run that is worth its while.
        if quota.active() <= quota.capacity() / 4
            || mem::take(&mut self.has_given_way) && quota.free() > 0
        {
            quota.offer();
        }
    }
}

impl<I: Send> Next<(), I> for FlattenInlet<I> {
    fn accept(&self, group: &mut Group<(), I>) {
        self.quota.add(group.jobs.len());
        self.inbox.accept(group);
    }

    fn close(&self) {
        self.inbox.close();
    }
}

impl<I: Send> Node for FlattenInlet<I> {
    fn report(&self, snapshot: &mut Snapshot) {
        let usage = self.room.usage();
        snapshot.flattens.push(FlattenStats {
            parts: self.drawn.load(Relaxed),
            waiting: self.quota.held(),
            in_flight: usage.parts,
            max_in_flight: usage.capacity,
        });
        snapshot.last_progress = snapshot.last_progress.max(usage.last_progress);
    }
}
