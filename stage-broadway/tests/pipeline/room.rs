//! How the budget is offered to sources and to pushes.

use crate::fixtures::*;
use parking_lot::Mutex;
use stage_broadway::{Failure, Message, Pipeline, PipelineBuilder, Producer, RateLimit, Retry};
use stage_core::Buffer;
use stage_producers::BlockingQueue;
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};

const MS: Duration = Duration::from_millis(1);

/// Each fetch takes this long, and gives all that is asked for.
fn distant(round_trip: Duration) -> impl Producer<Event = Message<u64>> {
    stage_producers::poll(move |count| async move {
        sleep(round_trip).await;
        Ok((0..count as u64).map(Message::new))
    })
}

async fn handled_in(time: Duration, builder: PipelineBuilder<u64, u64>) -> u64 {
    let pipeline = builder.start().await.unwrap();
    sleep(time).await;
    pipeline.abort();
    pipeline.stats().succeeded
}

#[tokio::test(start_paused = true)]
async fn a_push_is_refused_only_when_the_budget_is_full() {
    for budget in [20, 240, 10_000] {
        let builder = Pipeline::builder("test").concurrency(4).process(slow);
        let builder = match budget {
            240 => builder.batcher(collecting("b").0),
            _ => builder.max_in_flight(budget),
        };
        let pipeline = builder.start().await.unwrap();
        let accepted =
            (0..20_000).take_while(|&n| pipeline.try_push(Message::new(n)).is_ok()).count();
        assert_eq!(accepted, budget);
        quiesce().await;
        let more = (0..100).take_while(|&n| pipeline.try_push(Message::new(n)).is_ok()).count();
        assert!(more <= 16 && pipeline.stats().in_flight <= budget, "{more} more");
        pipeline.abort();
    }
}

#[tokio::test(start_paused = true)]
async fn a_smooth_rate_limit_is_reached_however_long_a_fetch_takes() {
    for (rate, millis) in [(100, 50), (500, 10), (20, 400)] {
        let builder = Pipeline::builder("test").producer(distant(MS * millis)).process(pass);
        let builder = builder.concurrency(4).rate_limit(RateLimit::per_second(rate).burst(1));
        let done = handled_in(SECOND * 30, builder).await as usize;
        assert!((rate * 27..=rate * 30 + 1).contains(&done), "{rate} a second: {done}");
    }
}

#[tokio::test(start_paused = true)]
async fn idle_sources_leave_a_busy_one_all_of_a_small_budget() {
    for idle in [1, 15, 16, 200] {
        let builder = Recorder::new().pipeline(0..).producers(idle, |_| Buffer::new());
        let pipeline =
            builder.max_in_flight(16).concurrency(16).process(slow).start().await.unwrap();
        sleep(SECOND * 5 + SECOND / 2).await;
        assert_eq!(pipeline.stats().steps[0].busy, 16, "{idle} are idle");
        pipeline.abort();
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_was_idle_gets_its_share_again() {
    let (queue, late) = (BlockingQueue::unbounded(), Log::new());
    let log = late.clone();
    let builder = Recorder::new().pipeline(1000..).producer(queue.producer().map(Message::new));
    let builder = builder.max_in_flight(8).concurrency(8).process(async move |it| {
        sleep(SECOND).await;
        Ok(if it.data < 1000 {
            log.push(())
        })
    });
    let _pipeline = builder.start().await.unwrap();
    sleep(HOUR / 10).await;
    queue.push_many(0..500).await.unwrap();
    sleep(SECOND * 50).await;
    assert!((180..=220).contains(&late.len()), "{}", late.len());
}

#[tokio::test(start_paused = true)]
async fn sources_that_have_ended_or_are_idle_do_not_slow_another() {
    let alone =
        || Pipeline::builder("test").producer(distant(MS * 20)).concurrency(4).process(pass);
    let usual = handled_in(SECOND * 20, alone()).await;
    let ended = alone().producers(39, |_| stage_producers::iter(None));
    for beside in [ended, alone().producers(39, |_| Buffer::new())] {
        let done = handled_in(SECOND * 20, beside).await;
        assert!(done * 10 >= usual * 9, "{done} against {usual}");
    }
}

#[tokio::test(start_paused = true)]
async fn pipelines_with_slow_handlers_split_a_source_of_the_user_s_evenly() {
    let (table, began) = (Arc::new(Mutex::new(0..40)), Instant::now());
    let start = || {
        let table = table.clone();
        let claim =
            stage_core::producer_fn(move |demand, out: &mut stage_core::Emitter<Message<u64>>| {
                let mut rows = table.lock();
                out.extend(rows.by_ref().take(demand).map(Message::new));
                Ok(if rows.is_empty() {
                    stage_core::Flow::Done
                } else {
                    stage_core::Flow::Continue
                })
            });
        Pipeline::builder("test").producer(claim).concurrency(4).process(slow).start()
    };
    let (first, second) = (start().await.unwrap(), start().await.unwrap());
    let counts = [first.join().await.unwrap().succeeded, second.join().await.unwrap().succeeded];
    assert!(counts[0].abs_diff(counts[1]) <= 4 && began.elapsed() < SECOND * 7, "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn a_paused_pipeline_leaves_a_shared_stage_to_the_others() {
    let stage = stage_core::producer(Buffer::new()).start().await.unwrap();
    let start = || Pipeline::builder("test").subscribe_to(&stage).process(pass).start();
    let (first, second) = (start().await.unwrap(), start().await.unwrap());
    quiesce().await;
    for (round, (paused, running)) in [(&first, &second), (&second, &first)].into_iter().enumerate()
    {
        paused.pause();
        running.resume();
        for n in 0..100 {
            stage.push(Message::new(n)).await.unwrap();
        }
        quiesce().await;
        assert_eq!((paused.stats().received, running.stats().succeeded), (round as u64 * 100, 100));
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_of_one_part_takes_its_turn_among_those_of_many() {
    let builder =
        Pipeline::builder("test").process(async |it| Ok(0..it.data)).concurrency(4).flatten();
    let builder = builder.then("work", async |_| Ok(sleep(MS * 100).await)).concurrency(4);
    let pipeline = builder.start().await.unwrap();
    for _ in 0..5 {
        pipeline.push(Message::new(u64::MAX)).await.unwrap();
    }
    sleep(SECOND * 10).await;
    let (mut small, began) = (Message::new(1), Instant::now());
    let outcome = small.outcome();
    pipeline.push(small).await.unwrap();
    assert!(outcome.await.is_success() && began.elapsed() < SECOND * 5, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_batcher_with_more_keys_than_open_batches_says_so_once() {
    for (keys, warnings) in [(16, 0), (500, 1)] {
        let log = logged(async {
            let batcher = collecting("b").0.key(move |n| n % keys).timeout(HOUR);
            let builder = Recorder::new().pipeline(0..20_000).producer(then_silence(vec![]));
            let pipeline = builder.process(pass).batcher(batcher).start().await.unwrap();
            sleep(SECOND * 10).await;
            let health = pipeline.health();
            let notes = health.notes.iter().filter(|it| it.contains("`open_batches` from 16"));
            assert_eq!((health.ready, notes.count()), (true, warnings), "{health:?}");
        });
        assert_eq!(log.await.matches("`open_batches`").count(), warnings);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_rate_limit_is_no_stall() {
    let builder = Recorder::new().pipeline(0..3).process(pass).then("slow", pass);
    let builder = builder.rate_limit(RateLimit::new(1, HOUR / 10));
    let log = logged(async { drop(builder.start().await.unwrap().join().await) }).await;
    assert!(log.contains("succeeded: 3") && !log.contains("stalled"), "{log}");
}

#[tokio::test(start_paused = true)]
async fn a_source_that_has_gone_quiet_does_not_keep_another_from_being_asked() {
    let (first, second) = (BlockingQueue::unbounded(), BlockingQueue::unbounded());
    let source =
        |queue: &BlockingQueue<u64>| stage_producers::stream(queue.pop_stream()).map(Message::new);
    let builder = Pipeline::builder("test").producer(source(&first)).producer(source(&second));
    let builder =
        builder.max_in_flight(16).concurrency(16).process(async |_| Ok(sleep(MS * 10).await));
    let pipeline = builder.start().await.unwrap();
    for (queue, handled) in [(&first, 5000), (&second, 10_000), (&first, 15_000)] {
        queue.push_many(0..5000).await.unwrap();
        sleep(SECOND * 20).await;
        assert_eq!(pipeline.stats().succeeded, handled);
    }
}

#[tokio::test(start_paused = true)]
async fn a_near_source_gets_turns_under_a_rate_limit_beside_a_distant_one() {
    let near = Recorder::new();
    let builder = near.pipeline(0..).producer(distant(MS * 50)).process(pass).concurrency(4);
    handled_in(SECOND * 10, builder.rate_limit(RateLimit::per_second(100).burst(1))).await;
    assert!(near.tokens(Told::Ack).len() > 100, "{}", near.tokens(Told::Ack).len());
}

#[tokio::test(start_paused = true)]
async fn the_last_free_places_are_used_when_the_other_messages_wait_for_a_retry() {
    let builder =
        Recorder::new().pipeline(0..100).concurrency(2).max_waiting(0).process(async |it| {
            sleep(MS).await;
            if (5..20).contains(&it.data) { Err(Failure::retry_after("busy", HOUR)) } else { Ok(0) }
        });
    assert_eq!(handled_in(SECOND, builder.retry(Retry::attempts(2))).await, 85);
}

#[tokio::test(start_paused = true)]
async fn a_pause_leaves_no_weighed_message_of_a_shared_stage_waiting() {
    let stage = stage_core::producer(Buffer::new()).start().await.unwrap();
    let start = || {
        Pipeline::builder("test")
            .subscribe_to(&stage)
            .max_in_flight_weight(100, |it: &Message<u64>| it.data)
            .process(slow)
            .start()
    };
    let paused = start().await.unwrap();
    for weight in [1, 90, 90, 90] {
        stage.push(Message::new(weight)).await.unwrap();
    }
    quiesce().await;
    paused.pause();
    let running = start().await.unwrap();
    sleep(SECOND * 10).await;
    assert_eq!(paused.stats().succeeded + running.stats().succeeded, 4);
}
