use crate::fixtures::*;
use futures::stream;
use stage_core::{Demand, Failure, Restart, WorkerPool, consumer, producer};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};

#[tokio::test(start_paused = true)]
async fn a_pool_of_two_under_random_panics_never_runs_three_or_repeats_a_success() {
    for seed in 0..20 {
        fastrand::seed(seed);
        let (seats, done, crowded) = (Arc::new(Semaphore::new(2)), Log::new(), Log::new());
        let shared = (seats, done.clone(), crowded.clone());
        let pool = WorkerPool::new(2, move |n| {
            let (seats, done, crowded) = shared.clone();
            async move {
                let _seat = seats.try_acquire().inspect_err(|_| crowded.push(n));
                sleep(Duration::from_millis(fastrand::u64(..9))).await;
                if fastrand::u8(..3) == 0 {
                    std::panic::resume_unwind(Box::new("unlucky"));
                }
                done.push(n);
                Ok(())
            }
        });
        let source = producer(numbers(0..50)).start().await.unwrap();
        let pool = consumer(pool.restart(Restart::limit(99, SECOND)));
        let pool = pool.subscribe_to(&source, Demand::up_to(5)).start().await.unwrap();
        assert_eq!(pool.join().await.unwrap().report().succeeded, 50);
        let mut done = done.take();
        done.sort();
        assert_eq!((done, crowded.take()), (Vec::from_iter(0..50), vec![]), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_job_waits_beside_an_idle_worker() {
    let pool = WorkerPool::new(25, async |seconds| {
        sleep(seconds * SECOND).await;
        Ok(())
    });
    let start = Instant::now();
    pool.run(stream::iter([10].into_iter().chain([1; 240]))).await.unwrap();
    assert_eq!(start.elapsed(), 10 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_hangs_or_fails_for_good_fails_alone() {
    let tries = Log::new();
    let log = tries.clone();
    let pool = WorkerPool::new(1, move |n| {
        log.push(n);
        async move {
            match n {
                0 => std::future::pending().await,
                1 => Err(Failure::permanent("no")),
                _ => Ok(()),
            }
        }
    });
    let pool = pool.timeout(SECOND).restart(Restart::limit(2, 60 * SECOND));
    let report = pool.run(stream::iter(0..3)).await.unwrap();
    assert_eq!((report.succeeded, report.failed, tries.take()), (1, 2, vec![0, 0, 0, 1, 2]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_pool_on_two_threads_runs_every_job() {
    let source = producer(numbers(0..30_000)).start().await.unwrap();
    let pool = consumer(WorkerPool::new(7, |n: u64| async move {
        if n.is_multiple_of(5) {
            tokio::task::yield_now().await;
        }
        Ok(())
    }));
    let pool = pool.subscribe_to(&source, Demand::up_to(3)).start().await.unwrap();
    assert_eq!(pool.join().await.unwrap().report().succeeded, 30_000);
}

#[tokio::test]
async fn zero_workers_is_an_error_that_names_the_setting() {
    let error = consumer(WorkerPool::new(0, async |()| Ok(()))).start().await.unwrap_err();
    assert!(error.to_string().contains("`workers` is 0"));
}

#[tokio::test(start_paused = true)]
async fn a_job_that_panics_as_it_is_made_or_cancelled_fails_alone() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            std::panic::resume_unwind(Box::new("in a destructor"));
        }
    }

    let pool = WorkerPool::new(1, |n| {
        drop((n == 0).then(|| Bomb));
        async move {
            if n == 1 {
                let _held = Bomb;
                std::future::pending::<()>().await;
            }
            Ok(())
        }
    });
    let report = pool.timeout(SECOND).run(stream::iter(0..3)).await.unwrap();
    assert_eq!((report.succeeded, report.failed), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn workers_that_fell_idle_are_all_called_again() {
    let (jobs, feed) = futures::channel::mpsc::unbounded();
    let pool = WorkerPool::new(5, async |ended: Log<Instant>| {
        sleep(SECOND).await;
        ended.push(Instant::now());
        Ok(())
    });
    tokio::spawn(pool.run(feed));
    for burst in [12, 5, 1, 5] {
        let (start, ended) = (Instant::now(), Log::new());
        (0..burst).for_each(|_| assert!(jobs.unbounded_send(ended.clone()).is_ok()));
        sleep(10 * SECOND).await;
        let seconds = Vec::from_iter(ended.take().into_iter().map(|at| (at - start).as_secs()));
        assert_eq!(seconds, Vec::from_iter((0..burst).map(|n| n / 5 + 1)));
    }
}

#[tokio::test(start_paused = true)]
async fn an_event_that_panics_as_it_is_dropped_after_its_restarts_fails_alone() {
    struct Event {
        explodes: bool,
    }

    impl Clone for Event {
        fn clone(&self) -> Self {
            Self { explodes: false }
        }
    }

    impl Drop for Event {
        fn drop(&mut self) {
            assert!(!self.explodes);
        }
    }

    let pool = WorkerPool::new(1, async |_: Event| Ok(())).restart(Restart::limit(1, SECOND));
    let events = stream::iter([true, false].map(|explodes| Event { explodes }));
    let report = pool.run(events).await.unwrap();
    assert_eq!((report.succeeded, report.failed), (1, 1));
}

/// The first job holds its thread until the second has run.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_job_that_keeps_its_thread_holds_up_no_other() {
    let (jobs, feed) = futures::channel::mpsc::unbounded();
    let pool = WorkerPool::new(2, async |job: Box<dyn FnOnce() + Send>| {
        job();
        Ok(())
    });
    tokio::spawn(pool.run(feed));
    for _ in 0..20 {
        let (tell, told) = std::sync::mpsc::channel();
        let (answer, answered) = tokio::sync::oneshot::channel();
        let first = move || answer.send(told.recv_timeout(60 * SECOND)).unwrap();
        jobs.unbounded_send(Box::new(first)).unwrap();
        jobs.unbounded_send(Box::new(move || tell.send(()).unwrap())).unwrap();
        // While one thread is blocked, tokio very rarely leaves the other asleep beside a task.
        while answered.is_empty() {
            tokio::spawn(async {}).await.unwrap();
        }
        assert_eq!(answered.await.unwrap(), Ok(()));
    }
}
