use crate::{
    Outcome,
    engine::{
        changes::Seen,
        inbox::{Inbox, Receiver},
        intake::Quota,
        job::{Group, Job, Next, Phase, discard},
        settle::{PartCounter, Standing},
        stop::Halt,
        wiring::Wiring,
    },
};
use stage_core::host::{Receipt, catch_sync};
use std::{
    collections::VecDeque,
    future::poll_fn,
    iter::Peekable,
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
    waiting: VecDeque<Input<I::IntoIter>>,
    /// How many parts the first of those has had in this turn.
    in_turn: usize,
    keeps_order: bool,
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

struct Input<I: Iterator> {
    job: Job<()>,
    items: Peekable<I>,
}

/// Spawns the task that draws the parts of `level`. Gives its way in, and its controls.
pub(crate) fn start_flatten<I>(
    (level, keeps_order): (usize, bool),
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
        waiting: VecDeque::new(),
        in_turn: 0,
        keeps_order,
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
        while !self.waiting.is_empty()
            && let room @ 1.. = self.room(cx)
        {
            if drawn >= TURN {
                return Poll::Ready(Some(began));
            }
            drawn += self.draw(room.min(TURN));
            self.pass_on();
        }
        self.pass_on();
        if phase == Phase::Closed && self.waiting.is_empty() {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    }

    fn receive(&mut self, cx: &Context<'_>) -> Phase {
        let phase = self.inbox.0.poll(cx, &mut self.arrived);
        for (job, output) in self.arrived.jobs.drain(..).zip(self.arrived.outputs.drain(..)) {
            match catch_sync(|| output.into_iter().peekable()) {
                Ok(items) => self.waiting.push_back(Input { job, items }),
                Err(panic) => self.ended.push((job, Outcome::Failed(panic))),
            }
        }
        if self.wiring.stop.changes().poll(cx, &mut self.seen)
            || self.wiring.stop.halts(Halt::Steps)
        {
            for input in std::mem::take(&mut self.waiting) {
                match self.is_withdrawn(&input.job) {
                    true => self.give_up(input, Outcome::Released),
                    false => self.waiting.push_back(input),
                }
            }
        }
        phase
    }

    fn is_withdrawn(&self, Job { message, tag }: &Job<()>) -> bool {
        self.wiring.exit.standing(Receipt::of(message), *tag) == Standing::Withdrawn
            || self.wiring.stop.halts(Halt::Steps)
    }

    fn give_up(&mut self, Input { job, items }: Input<I::IntoIter>, outcome: Outcome) {
        discard(items);
        self.ended.push((job, outcome));
    }

    /// How many parts may be drawn. With none, the task is woken when some may.
    fn room(&self, cx: &Context<'_>) -> usize {
        let room = self.wiring.budget.room_for_parts(cx, self.level);
        let Some(next) = self.next_quota.as_ref().filter(|_| room > 0) else { return room };
        if next.room() == 0 {
            next.register_upstream(cx);
            next.want_room();
        }
        next.room().min(room)
    }

    /// Draws up to `room` parts, and gives their number.
    fn draw(&mut self, room: usize) -> usize {
        let first = self.shared.drawn.load(Relaxed);
        while self.parts.jobs.len() < room
            && let Some(mut input) = self.waiting.pop_front()
        {
            if self.is_withdrawn(&input.job) {
                self.give_up(input, Outcome::Released);
                continue;
            }
            let (Group { jobs, outputs }, Job { message, tag }) = (&mut self.parts, &input.job);
            let (before, whole) = (jobs.len(), Receipt::of(message));
            let has_more = catch_sync(|| {
                outputs.extend(input.items.by_ref().take(room - before));
                input.items.peek().is_some()
            });
            jobs.extend((before..outputs.len()).map(|place| {
                let (mut part, mut tag) = (whole.part(), *tag);
                tag.serial = first + place as u64;
                if whole.flushes_batch() {
                    part.set_flushes_batch(
                        matches!(has_more, Ok(false)) && place + 1 == outputs.len(),
                    );
                }
                Job { message: part.attach(()), tag }
            }));
            self.in_turn =
                if matches!(has_more, Ok(true)) { self.in_turn + jobs.len() - before } else { 0 };
            match has_more {
                Ok(true) => self.put_back(input),
                Ok(false) => {
                    discard(input.items);
                    self.exhausted.push(input.job);
                }
                Err(panic) => self.give_up(input, Outcome::Failed(panic)),
            }
        }
        self.shared.drawn.store(first + self.parts.jobs.len() as u64, Relaxed);
        self.parts.jobs.len()
    }

    /// An output whose turn is over goes to the back, with the later ones of its key.
    fn put_back(&mut self, input: Input<I::IntoIter>) {
        if self.in_turn < TURN || self.keeps_order {
            return self.waiting.push_front(input);
        }
        let key = input.job.tag.key();
        let (behind, others): (VecDeque<_>, _) =
            self.waiting.drain(..).partition(|it| key.is_some() && it.job.tag.key() == key);
        self.waiting = others;
        self.waiting.push_back(input);
        self.waiting.extend(behind);
        self.shared.quota.offer();
        self.in_turn = 0;
    }

    /// New parts are counted before the outputs that they come from end.
    fn pass_on(&mut self) {
        let gone = self.exhausted.len() + self.ended.len();
        if !self.parts.jobs.is_empty() {
            self.counter.add(self.level, &self.parts.jobs);
        }
        if !self.ended.is_empty() {
            self.wiring.exit.conclude(std::mem::take(&mut self.ended));
        }
        self.wiring.exit.succeed(&mut self.exhausted);
        if !self.parts.jobs.is_empty() {
            self.next.accept(&mut self.parts);
        }
        // Beside a backlog, the step before is woken only for a run that is worth its while.
        let quota = &self.shared.quota;
        if gone > 0 {
            quota.remove(gone);
            if quota.held() <= quota.limit() / 4 {
                quota.offer();
            }
        }
    }
}

impl<I: IntoIterator> Drop for Flatten<I> {
    fn drop(&mut self) {
        self.waiting.drain(..).for_each(discard);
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
