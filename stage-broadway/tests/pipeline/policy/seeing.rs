//! Failures in the recent ones, the stats, the log and health.

use super::source::*;
use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, Disposition, Failure, Message, Pipeline, Retry};
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn a_batcher_s_failure_is_shown_with_its_origin_attempt_and_what_was_done() {
    let (queue, seen) = (Queue::new(Kind::Broker, [7]), Log::new());
    let (log, handler) = (seen.clone(), seen.clone());
    let store = Batcher::new("store", async move |batch: &mut Batch<u64>| {
        log.push((batch.origin(0), batch.attempt(), batch.deliveries(0)));
        Err(if batch.is_redelivered(0) { Failure::permanent("never") } else { "not now".into() })
    });
    let builder = queue.pipeline().process(pass).batcher(store.retry(Retry::attempts(2)));
    let builder = builder.failure_handler(async move |it, failure| {
        assert_eq!(failure.step(), Some("store"));
        Ok(handler.push((it.origin(), it.attempt(), it.deliveries())))
    });
    let text = logged(async {
        let pipeline = builder.start().await.unwrap();
        sleep(MINUTE).await;
        let recent = pipeline.recent_failures();
        let summary =
            recent.iter().map(|it| (&*it.step, &*it.origin, it.attempt, it.deliveries, it.action));
        let expected = [
            (1, 2, Disposition::DeadLettered),
            (2, 1, Disposition::Requeued),
            (1, 1, Disposition::Retried),
        ];
        assert!(
            summary.eq(expected.map(|it| ("store", "queue@7", it.0, it.1, it.2))),
            "{recent:?}"
        );
        assert_eq!(
            recent[0].to_string(),
            "queue@7: batcher `store`: never (attempt 1, delivery 2); dead-lettered"
        );
        assert_eq!(serde_json::to_value(&recent[0]).unwrap()["action"], "dead_lettered");
        assert_eq!(
            pipeline.stats().batchers[0].last_error.as_deref(),
            Some("batcher `store`: never")
        );
    });
    let text = text.await;
    let expected = [(1, 1), (2, 1), (2, 1), (1, 2), (1, 2)];
    assert_eq!(seen.all(), expected.map(|it| (Some("queue@7".into()), it.0, it.1)));
    assert_eq!(text.matches("origin=queue@7 error=batcher `store`").count(), 3, "{text}");
}

#[tokio::test(start_paused = true)]
async fn the_recent_failures_and_the_log_are_bounded() {
    let text = logged(async {
        let queue = Queue::new(Kind::Broker, 0..1000).closed();
        let builder = working(queue.pipeline(), Place::Step, |_| Err(Failure::permanent("no")));
        let pipeline = builder.start().await.unwrap();
        pipeline.join().await.unwrap();
        assert_eq!(
            (pipeline.recent_failures().len(), &*pipeline.recent_failures()[0].origin),
            (100, "queue@999")
        );
    });
    assert_eq!(text.await.matches("message failed").count(), 20);
}

#[tokio::test(start_paused = true)]
async fn most_messages_becoming_dead_letters_is_a_problem_and_a_few_are_not() {
    for ((_, place), odds) in everywhere().take(6).flat_map(|it| [(it, 1), (it, 10)]) {
        let queue = Queue::new(Kind::Broker, 0..1000);
        let builder = working(
            queue.pipeline(),
            place,
            refusing(move |n| n % odds == 0, Failure::permanent, &Log::new()),
        );
        let pipeline = builder.start().await.unwrap();
        sleep(MINUTE).await;
        let problems = pipeline.health().problems;
        assert_eq!(
            problems.iter().any(|it| it.contains("become dead letters")),
            odds == 1,
            "{place:?}: {problems:?}"
        );
        sleep(MINUTE * 5).await;
        assert!(pipeline.health().ready, "{place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn health_names_the_origin_of_a_call_that_hangs_while_others_go_on() {
    let queue = Queue::new(Kind::Broker, []);
    queue.trickle(0, 100, SECOND);
    let builder =
        queue.pipeline().process(async |it| Ok(sleep(HOUR * u32::from(it.data == 7)).await));
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 90).await;
    let health = pipeline.health();
    assert!(
        !health.live && health.problems.len() == 1 && health.problems[0].contains("`queue@7`"),
        "{health:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_long_batch_that_fills_and_a_long_message_that_gets_on_are_ready() {
    let filling = Pipeline::builder("test").producer(paced(0, 10)).concurrency(20).process(slow);
    let filling =
        filling.batcher(collecting("b").0.size(10_000).timeout(MINUTE * 5)).start().await.unwrap();
    let long = Pipeline::builder("test").process(async |it: &mut Message<u64>| Ok(0..it.data));
    let long = long.flatten().then("slow", slow).start().await.unwrap();
    long.push(Message::new(100_000)).await.unwrap();
    for _ in 0..100 {
        sleep(SECOND * 7).await;
        assert_eq!([filling.health().problems, long.health().problems], [[""; 0]; 2]);
    }
}
