//! How much a worker pool takes from its producers.

use crate::fixtures::*;
use stage_core::{Demand, Failure, Restart, WorkerPool, consumer, testing::ProducerProbe};
use tokio::time::{Instant, sleep};

async fn wait(seconds: u32) -> Result<(), Failure> {
    sleep(seconds * SECOND).await;
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_pool_holds_no_more_than_its_workers_or_its_demand() {
    for (workers, demand) in [(1, 1), (2, 2), (4, 4), (4, 1), (7, 3), (1, 5), (3, 10)] {
        let source = ProducerProbe::start().await;
        source.emit([2; 100]);
        let pool = consumer(WorkerPool::new(workers, wait));
        let _pool = pool.subscribe_to(&source, Demand::up_to(demand)).start().await.unwrap();
        sleep(SECOND).await;
        assert_eq!(100 - source.buffered(), workers.max(demand), "{workers} and {demand}");
        for round in 1..8 {
            sleep(2 * SECOND).await;
            let held = 100 - source.buffered() - round * workers;
            assert!((workers..=workers.max(demand)).contains(&held), "{workers} and {demand}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_busy_pool_leaves_events_to_an_idle_one() {
    let (source, start) = (ProducerProbe::start().await, Instant::now());
    source.emit([10].into_iter().chain([1; 10]));
    let pool = || consumer(WorkerPool::new(1, wait)).subscribe_to(&source, Demand::up_to(1));
    let (first, second) = (pool().start().await.unwrap(), pool().start().await.unwrap());
    source.finish();
    let (first, second) = (first.join().await.unwrap(), second.join().await.unwrap());
    assert_eq!((first.report().succeeded, second.report().succeeded), (1, 10));
    assert_eq!(start.elapsed(), 10 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_waits_for_its_restart_still_counts() {
    let source = ProducerProbe::start().await;
    source.emit(0..5);
    let pool = WorkerPool::new(1, async |_| wait(1).await.and(Err("again".into())));
    let pool = consumer(pool.restart(Restart::limit(9, 60 * SECOND)));
    let _pool = pool.subscribe_to(&source, Demand::up_to(1)).start().await.unwrap();
    sleep(5 * SECOND).await;
    assert_eq!(source.buffered(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_answers_calls_and_goes_on_with_each_of_its_producers() {
    let sources = [ProducerProbe::start().await, ProducerProbe::start().await];
    let pool = consumer(WorkerPool::new(1, wait)).start().await.unwrap();
    for source in &sources {
        pool.subscribe_to(source, Demand::up_to(1)).unwrap();
    }
    sources[0].emit([60]);
    quiesce().await;
    assert_eq!((pool.call(|_| ()).await, pool.stats().received), (Ok(()), 1));
    for source in &sources {
        source.emit([1; 3]);
    }
    sleep(70 * SECOND).await;
    assert_eq!(soon(pool.shutdown()).await.unwrap().report().succeeded, 7);
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_that_restarts_asks_again() {
    let source = ProducerProbe::start().await;
    source.emit([600, 1, 1]);
    let pool = stage_core::consumer_from(|| WorkerPool::new(1, wait));
    let pool = pool.subscribe_to(&source, Demand::up_to(1)).start().await.unwrap();
    quiesce().await;
    pool.cast(|_| panic!("in a call")).unwrap();
    sleep(60 * SECOND).await;
    assert_eq!(soon(pool.shutdown()).await.unwrap().report().succeeded, 2);
}
