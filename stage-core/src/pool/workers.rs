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
pub(super) struct Workers<T> {
    feed: Mutex<Feed<T>>,
    count: usize,
    idle: Arc<Mutex<Idle>>,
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
    /// Every worker is spawned and awake, so taking an item need not take the lock of the idle.
    all_awake: bool,
}

#[derive(Default)]
struct Idle {
    /// Workers that wait for an item, with their ids.
    wakers: Vec<(usize, Waker)>,
    /// By id, whether a worker is among the idle.
    waiting: Vec<bool>,
    /// The stream has woken its waker, perhaps after the poll that a worker is about to rest on.
    called: bool,
    /// A worker was called and has not looked yet.
    searching: bool,
    /// Wakes the task that spawns workers.
    spawner: Option<Waker>,
    spawn: bool,
}

impl Idle {
    /// Has one more worker look at the stream.
    fn call(&mut self) -> Option<Waker> {
        if mem::replace(&mut self.searching, true) {
            return None;
        }
        let Some((id, worker)) = self.wakers.pop() else {
            self.spawn = true;
            return self.spawner.take();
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

struct Caller(Weak<Mutex<Idle>>);

impl Wake for Caller {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let worker = self.0.upgrade().and_then(|idle| {
            let mut idle = idle.lock();
            idle.called = true;
            idle.call()
        });
        worker.into_iter().for_each(Waker::wake);
    }
}

impl<T: Send + 'static> Workers<T> {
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
        let idle = Arc::new(Mutex::new(Idle { spawn: true, ..Idle::default() }));
        let caller = Arc::new(Caller(Arc::downgrade(&idle))).into();
        let feed = Mutex::new(Feed { stream: Some(feed), all_awake: false });
        let (log, parallel) = (LogLimit::new(5), workers > 1 && is_parallel());
        let shared =
            Arc::new(Self { feed, count: workers, idle, caller, policy, load, log, parallel });
        let (mut tasks, mut spawned) = (JoinSet::new(), 0);
        let mut total = PoolReport::default();
        poll_fn(|cx| {
            let mut idle = shared.idle.lock();
            let spawn = mem::take(&mut idle.spawn) && spawned < workers;
            spawned += usize::from(spawn);
            idle.waiting.resize(spawned, false);
            idle.spawner = (spawned < workers).then(|| cx.waker().clone());
            drop(idle);
            if spawn {
                tasks.spawn(shared.clone().work(spawned - 1, job.clone()));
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
            let mut idle = self.idle.lock();
            if idle.waiting[id] {
                // A stale wake-up, left by an earlier job.
                return Poll::Pending;
            }
            (*last, idle.called) = (Pause::None, false);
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
        let mut idle = self.idle.lock();
        match next {
            Poll::Ready(Some(item)) => {
                // There may be more, and this worker is about to be busy.
                idle.searching = false;
                let next_worker = idle.call();
                feed.all_awake = idle.wakers.is_empty() && idle.waiting.len() == self.count;
                drop((idle, feed));
                next_worker.into_iter().for_each(Waker::wake);
                Poll::Ready(Some((item, true)))
            }
            Poll::Ready(None) => {
                idle.waiting.fill(false);
                let (wakers, stream) = (mem::take(&mut idle.wakers), feed.stream.take());
                drop((idle, feed, stream));
                wakers.into_iter().for_each(|(_, waker)| waker.wake());
                Poll::Ready(None)
            }
            // The stream woke itself, to yield, or an item came just now.
            Poll::Pending if idle.called => {
                idle.called = false;
                drop((idle, feed));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending => {
                (idle.searching, feed.all_awake) = (false, false);
                idle.waiting[id] = true;
                idle.wakers.push((id, cx.waker().clone()));
                *last = Pause::Parked;
                Poll::Pending
            }
        }
    }
}
