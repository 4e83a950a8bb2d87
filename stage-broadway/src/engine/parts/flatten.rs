use super::inputs::{Input, Inputs};
use crate::{
    Outcome,
    engine::{
        changes::Seen,
        exit::Standing,
        inbox::{Inbox, Receiver},
        intake::Quota,
        job::{Group, Job, Next, Phase, discard},
        settle::PartCounter,
        stop::Halt,
        wiring::Wiring,
    },
};
use stage_core::host::{Receipt, catch_sync};
use std::{
    future::poll_fn,
    iter::Peekable,
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Instant,
};
use tokio::task::JoinSet;

/// After so many parts of one output, the other outputs get a turn, and so do other tasks.
const TURN: usize = 1024;

/// What the handle can do with a flatten, whatever its types.
pub(crate) trait FlattenControl: Send + Sync {
    /// The parts that it has drawn, and the outputs that it holds.
    fn counts(&self) -> (u64, usize);
}

struct Shared<I> {
    inbox: Arc<Inbox<(), I>>,
    quota: Arc<Quota>,
    drawn: AtomicU64,
}

/// Draws parts from outputs, as there is room for them.
struct Flatten<I: IntoIterator> {
    shared: Arc<Shared<I>>,
    inbox: Receiver<(), I>,
    arrived: Group<(), I>,
    inputs: Inputs<Peekable<I::IntoIter>>,
    turns: Turns,
    /// How many parts the first of those has had in this turn.
    in_turn: usize,
    has_given_way: bool,
    /// By source, if several have work.
    allowances: Vec<usize>,
    parts: Group<(), I::Item>,
    /// Outputs that have no more parts, and those that it gives up on.
    exhausted: Vec<Job<()>>,
    ended: Vec<(Job<()>, Outcome)>,
    seen: Seen,
    level: usize,
    next: Arc<dyn Next<(), I::Item>>,
    next_quota: Option<Arc<Quota>>,
    counter: Arc<dyn PartCounter>,
    /// That of the level before.
    wiring: Arc<Wiring<()>>,
}

/// How a flatten goes from one output to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turns {
    /// It finishes each first.
    InOrder,
    /// Only a very long one gives way.
    Long,
    /// As that, but one with an order key gives way after each part. A step follows, which would
    /// otherwise have only one key to work on.
    ShortIfKeyed,
}

/// Spawns the task that draws the parts of `level`. Gives its way in, and its controls.
pub(crate) fn start_flatten<I>(
    (level, turns): (usize, Turns),
    (quota, next_quota): (Arc<Quota>, Option<Arc<Quota>>),
    next: Arc<dyn Next<(), I::Item>>,
    counter: Arc<dyn PartCounter>,
    wiring: Arc<Wiring<()>>,
    tasks: &mut JoinSet<()>,
) -> (Arc<dyn Next<(), I>>, Arc<dyn FlattenControl>)
where
    I: IntoIterator<IntoIter: Send, Item: Send> + Send + 'static,
{
    let inbox = Arc::new(Inbox::new(&wiring.exit));
    let shared = Arc::new(Shared { inbox: inbox.clone(), quota, drawn: AtomicU64::new(0) });
    let inline = wiring.inline.clone();
    let flatten = Flatten {
        shared: shared.clone(),
        inbox: Receiver(inbox),
        arrived: Group::default(),
        inputs: Inputs::new(turns == Turns::InOrder),
        turns,
        in_turn: 0,
        has_given_way: false,
        allowances: Vec::new(),
        parts: Group::default(),
        exhausted: Vec::new(),
        ended: Vec::new(),
        seen: Seen::default(),
        level,
        next,
        next_quota,
        counter,
        wiring,
    };
    tasks.spawn(inline.task(flatten.run()));
    (shared.clone(), shared)
}

impl<I: IntoIterator> Flatten<I> {
    async fn run(mut self) {
        while let Some(began) = poll_fn(|cx| self.poll(cx)).await {
            self.wiring.threads.give_way(began.elapsed()).await;
        }
        self.next.close();
    }

    /// Ready when it is time to let other tasks run, or with `None` at the end.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Instant>> {
        let phase = self.receive(cx);
        let (mut drawn, began) = (0, Instant::now());
        while !self.inputs.is_empty()
            && let room @ 1.. = self.room(cx)
        {
            let count = self.draw(room.min(TURN), self.parts_per_message(cx));
            self.pass_on();
            drawn += count;
            if count == 0 {
                break;
            }
            if drawn >= TURN || self.allowances.contains(&0) {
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

    fn receive(&mut self, cx: &Context<'_>) -> Phase {
        let phase = self.inbox.0.poll(cx, &mut self.arrived);
        for (job, output) in self.arrived.jobs.drain(..).zip(self.arrived.outputs.drain(..)) {
            match catch_sync(|| output.into_iter().peekable()) {
                Ok(items) => self.inputs.add(Input { job, items }),
                Err(panic) => self.ended.push((job, Outcome::Failed(panic))),
            }
        }
        let stop = &self.wiring.stop;
        if stop.changes().poll(cx, &mut self.seen) || stop.halts(Halt::Steps) {
            for input in self.inputs.drain() {
                if self.standing(&input.job) == Standing::Withdrawn {
                    discard(input.items);
                    self.ended.push((input.job, Outcome::Released));
                } else {
                    self.inputs.add(input);
                }
            }
        }
        phase
    }

    fn standing(&self, Job { message, tag }: &Job<()>) -> Standing {
        match self.wiring.stop.halts(Halt::Steps) {
            true => Standing::Withdrawn,
            false => self.wiring.exit.standing(Receipt::of(message), *tag),
        }
    }

    /// How many parts may be drawn. With none, the task is woken when some may.
    fn room(&mut self, cx: &Context<'_>) -> usize {
        let mut room = self.wiring.budget.room_for_parts(cx, self.level, &mut self.allowances);
        if self.turns == Turns::InOrder {
            self.allowances.clear();
        } else if !self.allowances.is_empty() {
            room = TURN;
        }
        let Some(next) = self.next_quota.as_ref().filter(|_| room > 0) else { return room };
        if next.room() == 0 {
            next.set_upstream(cx.waker());
            next.want_room();
        }
        next.room().min(room)
    }

    /// The most parts that a message with an order key may have, so that it leaves others the room
    /// for waiting. An empty step lifts that, as those parts may be in batches that wait for more.
    fn parts_per_message(&self, cx: &Context<'_>) -> Option<usize> {
        // Only the parts of a first flatten are all that their message has.
        let is_limited = self.turns == Turns::ShortIfKeyed && self.level == 1;
        let next = self.next_quota.as_ref().filter(|_| is_limited)?;
        let most = self.wiring.budget.parts_per_message(1)?;
        next.set_upstream(cx.waker());
        next.want_room();
        (next.held() > 0).then_some(most)
    }

    /// Draws up to `room` parts, and gives their number.
    fn draw(&mut self, room: usize, per_message: Option<usize>) -> usize {
        let first = self.shared.drawn.load(Relaxed);
        self.inputs.unpark();
        while let left @ 1.. = room - self.parts.jobs.len()
            && let Some(mut input) = self.inputs.take()
        {
            let (key, source) = (input.job.tag.key(), input.job.tag.source as usize);
            let turn = if key.is_some() && self.turns == Turns::ShortIfKeyed { 1 } else { TURN };
            let most = left.min(turn).min(self.allowances.get(source).copied().unwrap_or(left));
            let standing = self.standing(&input.job);
            let has_enough = |most| key.is_some() && self.counter.siblings(input.job.tag) > most;
            let is_suspended = standing == Standing::Suspended && self.turns != Turns::InOrder;
            if standing != Standing::Withdrawn
                && (most == 0 || is_suspended || per_message.is_some_and(has_enough))
            {
                self.inputs.park(input);
                continue;
            }
            let before = self.parts.jobs.len();
            let ending = match standing == Standing::Withdrawn {
                true => Some(Outcome::Released),
                false => self.draw_from(&mut input, most, first),
            };
            let count = self.parts.jobs.len() - before;
            self.allowances.get_mut(source).into_iter().for_each(|it| *it -= count);
            self.in_turn += count;
            let Some(outcome) = ending else {
                self.inputs.give_back(input, self.in_turn < turn);
                if self.in_turn >= turn {
                    self.in_turn = 0;
                    self.has_given_way = true;
                }
                continue;
            };
            self.in_turn = 0;
            self.inputs.done(key);
            discard(input.items);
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
        if quota.set_waiting(self.inputs.waiting()) {
            self.wiring.budget.more_are_waiting();
        }
        // Beside a backlog, the step before is woken only for a run that is worth its while.
        if quota.active() <= quota.limit() / 4
            || mem::take(&mut self.has_given_way) && quota.room() > 0
        {
            quota.offer();
        }
    }
}

impl<I: IntoIterator> Drop for Flatten<I> {
    fn drop(&mut self) {
        self.inputs.drain().into_iter().for_each(discard);
    }
}

impl<I: Send> Next<(), I> for Shared<I> {
    fn accept(&self, group: &mut Group<(), I>) {
        self.quota.add(group.jobs.len());
        self.inbox.accept(group);
    }

    fn close(&self) {
        self.inbox.close();
    }
}

impl<I: Send> FlattenControl for Shared<I> {
    fn counts(&self) -> (u64, usize) {
        (self.drawn.load(Relaxed), self.quota.held())
    }
}
