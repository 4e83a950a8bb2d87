use crate::fixtures::*;
use futures::future::join_all;
use stage_core::{FailureKind, RateLimit, Status};
use stage_producers::{
    BlockingQueue, PushError, WorkQueue,
    work::{JobError, LookupError},
};
use std::{future::pending, time::Duration};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn info_counts_a_running_job_against_the_workers() {
    let queue = WorkQueue::builder().start().unwrap();
    let job = queue.enqueue(sleep(SECOND)).await.unwrap();
    quiesce().await;
    let info = queue.info();
    assert_eq!((info.status, info.queued, info.available), (Status::Running, 0, 9));
    job.await.unwrap();
    assert_eq!(queue.info().available, 10);
}

async fn start_seconds(queue: WorkQueue, jobs: usize) -> Vec<u64> {
    let began = Instant::now();
    let jobs = (0..jobs).map(|_| queue.try_enqueue(async move { began.elapsed() }).unwrap());
    join_all(jobs).await.into_iter().map(|after| after.unwrap().as_secs()).collect()
}

#[tokio::test(start_paused = true)]
async fn an_interval_and_a_rate_limit_space_the_starts() {
    let spaced = |workers| WorkQueue::builder().workers(workers).interval(SECOND).start().unwrap();
    assert_eq!(start_seconds(spaced(1), 2).await, [0, 1]);
    assert_eq!(start_seconds(spaced(2), 5).await, [0, 0, 1, 1, 2]);
    let limited = WorkQueue::builder().rate_limit(RateLimit::new(1, SECOND * 5));
    assert_eq!(start_seconds(limited.start().unwrap(), 3).await, [0, 5, 10]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_cancels_the_job_and_is_reported() {
    let finished = Count::default();
    let job = |finished: Count| async move {
        sleep(SECOND * 6).await;
        finished.add(1)
    };
    let patient = WorkQueue::builder().timeout(SECOND * 10).start().unwrap();
    patient.enqueue(job(finished.clone())).await.unwrap().await.unwrap();
    let default = WorkQueue::builder().start().unwrap();
    let failure = default.enqueue(job(finished.clone())).await.unwrap().await.unwrap_err();
    sleep(SECOND * 60).await;
    assert!(matches!(failure, JobError::Failed(it) if it.kind() == FailureKind::Timeout));
    assert_eq!(finished.get(), 1);
}

#[tokio::test]
async fn a_panic_fails_that_job_alone() {
    let queue = WorkQueue::builder().workers(1).start().unwrap();
    let first = queue.enqueue(async { panic!("async") }).await.unwrap();
    let second = queue.enqueue_blocking(|| panic!("blocking")).await.unwrap();
    let third = queue.enqueue_blocking(|| 3).await.unwrap();
    assert_eq!(first.await.unwrap_err().to_string(), "the job panicked: async");
    assert_eq!(second.await.unwrap_err().to_string(), "the job panicked: blocking");
    assert_eq!(third.await.unwrap(), 3);
}

#[tokio::test(start_paused = true)]
async fn jobs_added_while_paused_wait_in_order_and_run_on_resume() {
    let order = Count::default();
    let builder = WorkQueue::builder().workers(1).capacity(2);
    let queue = builder.start_with(move |_: char| std::future::ready(order.add(1))).unwrap();
    queue.pause();
    let jobs = ['a', 'b'].map(|item| queue.try_push(item).unwrap());
    assert_eq!(queue.try_push('c').unwrap_err(), PushError::Full('c'));
    assert_eq!(queue.push_timeout('d', SECOND).await.unwrap_err(), PushError::Timeout('d'));
    assert_eq!((queue.info().status, queue.waiting(|it| *it)), (Status::Paused, vec!['a', 'b']));
    queue.resume();
    assert!(join_all(jobs).await.into_iter().map(Result::unwrap).eq([0, 1]));
}

#[tokio::test(start_paused = true)]
async fn a_stop_drains_and_then_refuses() {
    let (queue, began) =
        (WorkQueue::builder().workers(2).start_with(sleep).unwrap(), Instant::now());
    (0..4).for_each(|_| drop(queue.try_push(SECOND).unwrap()));
    queue.shutdown().await;
    assert_eq!((began.elapsed(), queue.info().status), (SECOND * 2, Status::Finished));
    assert_eq!(queue.push(SECOND).await.unwrap_err(), PushError::Closed(SECOND));
}

#[tokio::test(start_paused = true)]
async fn stopping_at_once_cancels_and_returns_what_was_waiting() {
    let builder = WorkQueue::builder().workers(1).timeout(None);
    let queue = builder.start_with(|_: u8| pending::<()>()).unwrap();
    let [running, ..] = [1, 2, 3].map(|n| queue.try_push(n).unwrap());
    quiesce().await;
    assert_eq!(queue.stop_now(), [2, 3]);
    assert!(matches!(running.await, Err(JobError::Cancelled)));
}

#[tokio::test(start_paused = true)]
async fn a_name_finds_the_queue_while_it_runs() {
    let named = || WorkQueue::builder().name("doubler");
    drop(named().start_with(async |n: u32| n * 2).unwrap());
    assert_eq!(named().start().unwrap_err().setting(), "name");
    assert!(matches!(<WorkQueue>::lookup("doubler"), Err(LookupError::WrongType { .. })));
    let queue = WorkQueue::<u32, u32>::lookup("doubler").unwrap();
    assert_eq!(queue.push(4).await.unwrap().await.unwrap(), 8);
    queue.shutdown().await;
    assert!(matches!(<WorkQueue>::lookup("doubler"), Err(LookupError::NotFound(_))));
}

#[tokio::test(start_paused = true)]
async fn jobs_that_fill_their_own_queue_do_not_deadlock() {
    let visits = Count::default();
    let counter = visits.clone();
    let crawler = WorkQueue::builder().workers(2).capacity(1).start_recursive(move |depth: u8, queue| {
        counter.add(1);
        async move { (0..3).filter(|_| depth < 4).for_each(|_| drop(queue.force_push(depth + 1))) }
    });
    let crawler = crawler.unwrap();
    crawler.push(0).await.unwrap();
    crawler.wait_idle().await;
    assert_eq!(visits.get(), 1 + 3 + 9 + 27 + 81);
}

#[tokio::test]
async fn bad_settings_are_named() {
    let builder = WorkQueue::builder;
    let bad = [builder().workers(0), builder().capacity(0), builder().interval(Duration::ZERO)];
    for (builder, name) in bad.into_iter().zip(["workers", "capacity", "interval"]) {
        assert_eq!(builder.start().unwrap_err().setting(), name);
    }
}

/// How often a runtime's thread wakes in an hour of paused time, after `setup`.
fn wakes_in_an_hour<F: Future>(setup: F) -> usize {
    let wakes = Count::default();
    let counter = wakes.clone();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).on_thread_unpark(move || _ = counter.add(1));
    runtime.build().unwrap().block_on(async {
        let _kept = tokio::join!(setup, sleep(SECOND * 30));
        let before = wakes.get();
        sleep(SECOND * 3600).await;
        wakes.get() - before
    })
}

#[test]
fn idle_queues_wake_no_task() {
    let with_queues = wakes_in_an_hour(async {
        let jobs = WorkQueue::builder().interval(SECOND).start().unwrap();
        jobs.enqueue(quiesce()).await.unwrap().await.unwrap();
        tokio::spawn(all(BlockingQueue::<u8>::unbounded().producer()));
        jobs
    });
    assert_eq!(with_queues, wakes_in_an_hour(async {}));
}

#[tokio::test(start_paused = true)]
async fn a_long_queue_has_exactly_its_capacity_and_lets_waiters_in() {
    let queue = WorkQueue::builder().workers(1).capacity(1000).start_with(sleep).unwrap();
    let fill = || std::iter::from_fn(|| queue.try_push(SECOND).ok()).count();
    assert_eq!(fill(), 1000);
    sleep(SECOND * 5 / 2).await;
    assert_eq!(fill(), 3);
    queue.push_timeout(SECOND, SECOND * 10).await.unwrap();
}

/// Short bursts keep the workers falling asleep just as more jobs arrive.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_wake_up_is_lost_between_pushers_and_workers() {
    for (workers, capacity) in [(1, 1), (3, 2), (10, 1000)] {
        let builder = WorkQueue::builder().workers(workers).capacity(capacity);
        let queue = builder.start_with(async |n: u32| n).unwrap();
        let pusher = |seed| {
            let (queue, mut random) = (queue.clone(), fastrand::Rng::with_seed(seed));
            tokio::spawn(async move {
                for _ in 0..500 {
                    let mut jobs = Vec::new();
                    for n in 0..random.u32(1..20) {
                        jobs.push((n, queue.push(n).await.unwrap()));
                    }
                    for (n, job) in jobs {
                        assert_eq!(job.await.unwrap(), n);
                    }
                }
            })
        };
        let pushers = futures::future::try_join_all((0..3).map(pusher));
        tokio::time::timeout(SECOND * 60, pushers).await.expect("it hangs").unwrap();
        assert_eq!((queue.info().queued, queue.info().available), (0, workers));
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_forced_over_its_capacity_has_no_room_until_it_is_under_it() {
    let queue = WorkQueue::builder().workers(1).capacity(2).start_with(sleep).unwrap();
    (0..2).for_each(|_| drop(queue.try_push(SECOND).unwrap()));
    quiesce().await;
    (0..4).for_each(|_| drop(queue.force_push(SECOND).unwrap()));
    for waiting in (2..=5).rev() {
        assert!(queue.try_push(SECOND).is_err(), "it took a job while {waiting} were waiting");
        sleep(SECOND).await;
    }
    assert_eq!(std::iter::from_fn(|| queue.try_push(SECOND).ok()).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_panics_as_its_timeout_cancels_it_reports_the_timeout() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in a destructor");
        }
    }

    let job = async {
        let _held = Bomb;
        pending::<()>().await;
    };
    let queue = WorkQueue::builder().start().unwrap();
    let failure = queue.enqueue(job).await.unwrap().await.unwrap_err();
    assert!(matches!(failure, JobError::Failed(it) if it.kind() == FailureKind::Timeout));
    assert_eq!(queue.info().available, 10);
}

#[tokio::test(start_paused = true)]
async fn join_waits_for_a_blocking_job_that_stopping_at_once_cannot_cancel() {
    let queue = WorkQueue::builder().workers(1).start().unwrap();
    let (started, start) = tokio::sync::oneshot::channel();
    let (release, released) = std::sync::mpsc::channel::<()>();
    let finished = Count::default();
    let count = finished.clone();
    let job = queue.enqueue_blocking(move || (started.send(()), released.recv(), count.add(1)));
    let job = job.await.unwrap();
    start.await.unwrap();

    queue.stop_now();
    assert!(matches!(job.await, Err(JobError::Cancelled)));
    for _ in 0..10 {
        tokio::task::yield_now().await;
    }
    assert_eq!((queue.info().status, queue.info().available), (Status::Draining, 0));
    assert_eq!(futures::FutureExt::now_or_never(queue.join()), None);
    drop(release);
    queue.join().await;
    assert_eq!((finished.get(), queue.info().available), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_job_keeps_its_worker_until_it_is_dropped() {
    struct Look(WorkQueue, Count);

    impl Drop for Look {
        fn drop(&mut self) {
            self.1.add(1 - self.0.info().available);
        }
    }

    let (queue, busy) = (WorkQueue::builder().workers(1).start().unwrap(), Count::default());
    let look = Look(queue.clone(), busy.clone());
    let job = async move {
        let _look = look;
        pending::<()>().await;
    };
    queue.enqueue(job).await.unwrap();
    quiesce().await;
    queue.stop_now();
    queue.join().await;
    assert_eq!(busy.get(), 1);
}
