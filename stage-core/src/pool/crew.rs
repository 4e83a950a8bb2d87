use super::{load::Load, policy::Policy};
use crate::{
    Failure,
    contain::Contained,
    isolate::catch_sync,
    log_limit::LogLimit,
    waker::{is_parallel, requeue_task},
};
use futures::stream::BoxStream;
use parking_lot::Mutex;
use serde::Serialize;
use std::{
    future::poll_fn,
    mem,
    sync::{Arc, Weak},
    task::{Context, Poll, Wake, Waker, ready},
};
use tokio::task::JoinSet;

/// How the jobs of a [`WorkerPool`](crate::WorkerPool) ended.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PoolReport {
    /// Jobs that returned `Ok`, at the first try or after restarts.
    pub succeeded: u64,
    /// Jobs whose last try returned an error, panicked or timed out.
    pub failed: u64,
}

/// Workers that share one stream. Whoever is free polls it, so no item waits beside an idle worker
/// and none is taken before a worker is free.
pub(super) struct Crew<T> {
    feed: Mutex<Feed<T>>,
    workers: usize,
    roster: Arc<Mutex<Roster>>,
    /// The waker that the stream is polled with, whoever polls it.
    caller: Waker,
    policy: Policy<T>,
    /// Told of each job that ends, if the pool is a consumer.
    load: Option<Arc<Load>>,
    log: LogLimit,
    parallel: bool,
}

struct Feed<T> {
    /// Absent once it has ended.
    stream: Option<Contained<BoxStream<'static, T>>>,
    /// Every worker is hired and awake, so taking an item need not touch the roster.
    all_awake: bool,
}

#[derive(Default)]
struct Roster {
    /// Workers that wait for an item, with their ids.
    idle: Vec<(usize, Waker)>,
    /// By id, whether a worker is among the idle.
    waiting: Vec<bool>,
    /// The stream has woken its waker, perhaps after the poll that a worker is about to rest on.
    called: bool,
    /// A worker was called and has not looked yet.
    searching: bool,
    /// Wakes the task that spawns workers.
    foreman: Option<Waker>,
    hire: bool,
}

impl Roster {
    /// Has one more worker look at the stream.
    fn call(&mut self) -> Option<Waker> {
        if mem::replace(&mut self.searching, true) {
            return None;
        }
        let Some((id, worker)) = self.idle.pop() else {
            self.hire = true;
            return self.foreman.take();
        };
        self.waiting[id] = false;
        Some(worker)
    }
}

/// Why a worker's last look at the feed came to nothing.
#[derive(PartialEq)]
enum Pause {
    None,
    /// It joined the idle.
    Parked,
    /// Another worker was there.
    GaveWay,
}

struct Caller(Weak<Mutex<Roster>>);

impl Wake for Caller {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let worker = self.0.upgrade().and_then(|roster| {
            let mut roster = roster.lock();
            roster.called = true;
            roster.call()
        });
        worker.into_iter().for_each(Waker::wake);
    }
}

impl<T: Send + 'static> Crew<T> {
    /// Runs `job` on every item, at most `workers` at once. Workers are spawned as they are needed.
    pub(super) async fn run<J, Fut>(
        feed: Contained<BoxStream<'static, T>>,
        workers: usize,
        job: Arc<J>,
        policy: Policy<T>,
        load: Option<Arc<Load>>,
    ) -> Result<PoolReport, Failure>
    where
        J: Fn(T) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let roster = Arc::new(Mutex::new(Roster { hire: true, ..Roster::default() }));
        let caller = Arc::new(Caller(Arc::downgrade(&roster))).into();
        let feed = Mutex::new(Feed { stream: Some(feed), all_awake: false });
        let (log, parallel) = (LogLimit::new(5), workers > 1 && is_parallel());
        let crew = Arc::new(Self { feed, workers, roster, caller, policy, load, log, parallel });
        let (mut tasks, mut hired) = (JoinSet::new(), 0);
        let mut total = PoolReport::default();
        poll_fn(|cx| {
            let mut roster = crew.roster.lock();
            let hire = mem::take(&mut roster.hire) && hired < workers;
            hired += usize::from(hire);
            roster.waiting.resize(hired, false);
            roster.foreman = (hired < workers).then(|| cx.waker().clone());
            drop(roster);
            if hire {
                tasks.spawn(crew.clone().work(hired - 1, job.clone()));
            }
            while let Some(report) = ready!(tasks.poll_join_next(cx)) {
                total.succeeded += report.as_ref().map_or(0, |report| report.succeeded);
                total.failed += report?.failed;
            }
            Poll::Ready(Ok(mem::take(&mut total)))
        })
        .await
    }

    async fn work<Fut>(self: Arc<Self>, id: usize, job: Arc<impl Fn(T) -> Fut>) -> PoolReport
    where
        Fut: Future<Output = Result<(), Failure>>,
    {
        let (mut report, mut pause) = (PoolReport::default(), Pause::None);
        while let Some((item, woke)) = poll_fn(|cx| self.poll_item(cx, id, &mut pause)).await {
            let item = Contained::new(item);
            if woke && self.parallel {
                requeue_task().await;
            }
            let result = self.policy.run(&*job, item).await;
            if let Some(load) = &self.load {
                load.finish();
            }
            let Err(error) = result else {
                report.succeeded += 1;
                continue;
            };
            report.failed += 1;
            // Printing and dropping the error run the user's code.
            let _ = catch_sync(|| {
                let error = Contained::new(error);
                if let Some(suppressed) = self.log.admit() {
                    tracing::error!(error = %*error, suppressed, "job failed");
                }
            });
        }
        report
    }

    /// The next item, and whether this thread may have woken a task to look for more. The stream
    /// can do that too, from inside its poll.
    fn poll_item(
        &self,
        cx: &mut Context<'_>,
        id: usize,
        last: &mut Pause,
    ) -> Poll<Option<(T, bool)>> {
        if *last == Pause::Parked {
            let mut roster = self.roster.lock();
            if roster.waiting[id] {
                // A stale wake-up, left by an earlier job.
                return Poll::Pending;
            }
            (*last, roster.called) = (Pause::None, false);
        }
        let budget = ready!(tokio::task::coop::poll_proceed(cx));
        let mut feed = match self.feed.try_lock() {
            Some(feed) => feed,
            None if *last == Pause::GaveWay => self.feed.lock(),
            // Jobs are tiny, or workers would seldom meet here. Other tasks have more use for this
            // thread, above all the one that feeds the stream.
            None => {
                *last = Pause::GaveWay;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        };
        *last = Pause::None;
        let mut stream_cx = Context::from_waker(&self.caller);
        let stream = feed.stream.as_mut();
        let next = stream.map_or(Poll::Ready(None), |it| it.as_mut().poll_next(&mut stream_cx));
        if let Poll::Ready(Some(_)) = next {
            budget.made_progress();
            if feed.all_awake {
                return next.map(|item| item.map(|item| (item, false)));
            }
        }
        let mut roster = self.roster.lock();
        match next {
            Poll::Ready(Some(item)) => {
                // There may be more, and this worker is about to be busy.
                roster.searching = false;
                let next_worker = roster.call();
                feed.all_awake = roster.idle.is_empty() && roster.waiting.len() == self.workers;
                drop((roster, feed));
                next_worker.into_iter().for_each(Waker::wake);
                Poll::Ready(Some((item, true)))
            }
            Poll::Ready(None) => {
                roster.waiting.fill(false);
                let (idle, stream) = (mem::take(&mut roster.idle), feed.stream.take());
                drop((roster, feed, stream));
                idle.into_iter().for_each(|(_, waker)| waker.wake());
                Poll::Ready(None)
            }
            // The stream woke itself, to yield, or an item came just now.
            Poll::Pending if roster.called => {
                roster.called = false;
                drop((roster, feed));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending => {
                (roster.searching, feed.all_awake) = (false, false);
                roster.waiting[id] = true;
                roster.idle.push((id, cx.waker().clone()));
                *last = Pause::Parked;
                Poll::Pending
            }
        }
    }
}
