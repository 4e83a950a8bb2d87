use crate::fixtures::*;
use futures::{SinkExt, StreamExt, channel::mpsc};
use stage_core::{
    Demand, Emitter, Failure, Flow, Producer, SinkConsumer, consumer, producer, producer_fn,
    testing::{ConsumerProbe, ProducerProbe, check_producer},
};

#[tokio::test(start_paused = true)]
async fn a_stream_asks_only_when_polled_and_ends_with_the_cause() {
    let source = ProducerProbe::start().await;
    let mut stream = source.stream(Demand::up_to(4)).unwrap();
    source.emit(0..9);
    quiesce().await;
    assert_eq!(source.buffered(), 9);
    assert_eq!((stream.next().await.unwrap().unwrap(), source.buffered()), (0, 5));
    source.fail("broken");
    quiesce().await;
    let rest: Vec<_> = stream.map(|item| item.map_err(|e| e.failure().to_string())).collect().await;
    assert_eq!(rest, [Ok(1), Ok(2), Ok(3), Err("broken".into())]);
}

#[tokio::test(start_paused = true)]
async fn a_sink_gets_every_event_and_is_closed() {
    let source = producer(numbers(0..50)).start().await.unwrap();
    let (sink, received) = mpsc::channel(1);
    let sink = consumer(SinkConsumer::new(sink.buffer(7))).subscribe_to(&source, Demand::up_to(9));
    let _stage = sink.start().await.unwrap();
    assert_eq!(received.collect::<Vec<_>>().await, Vec::from_iter(0..50));
}

/// Emits one event, then waits for good.
struct Once {
    heeds_stop: bool,
}

impl Producer for Once {
    type Event = u8;

    async fn handle_demand(&mut self, _: usize, out: &mut Emitter<u8>) -> Result<Flow, Failure> {
        out.push(1);
        if !self.heeds_stop {
            out.flush();
            std::future::pending::<()>().await;
        }
        out.until_stopped(std::future::pending::<()>()).await;
        Ok(Flow::Continue)
    }
}

#[tokio::test(start_paused = true)]
async fn an_event_emitted_before_a_wait_is_not_held_back_even_through_map() {
    let source = producer(Once { heeds_stop: true }.map(|n| n + 1).map(u32::from));
    let source = source.start().await.unwrap();
    ConsumerProbe::with_options(&source, Demand::default()).unwrap().expect([2]).await;
}

#[tokio::test(start_paused = true)]
async fn the_protocol_check_passes_a_good_producer_and_names_each_fault() {
    assert_eq!(check_producer(numbers(0..99), 60).await.unwrap(), Vec::from_iter(0..60));
    let panicking = producer_fn::<u8, _>(|_, _| panic!("oh"));
    for (result, fault) in [
        (check_producer(numbers(0..2), 5).await.map(drop), "ended after 2 of 5"),
        (check_producer(Once { heeds_stop: true }, 2).await.map(drop), "stalled after 1 of 2"),
        (check_producer(Once { heeds_stop: false }, 1).await.map(drop), "until_stopped"),
        (check_producer(panicking, 1).await.map(drop), "panicked"),
    ] {
        assert!(result.unwrap_err().to_string().contains(fault), "{fault}");
    }
}

#[test]
fn handles_and_errors_can_be_shared_between_threads() {
    use stage_core::*;
    fn shareable<T: Send + Sync>() {}
    type NotSync = std::cell::Cell<u8>;
    shareable::<(Stage<role::Producing<Buffer<NotSync>>>, Outlet<NotSync>, Subscription)>();
    shareable::<(Failure, StageError, AckError, Message<u8>, Acker<Recorder>, StageContext)>();
    shareable::<(RateLimiter, Settlement, PendingOutcome, Lease, Emitter<u8>)>();
}

#[tokio::test(start_paused = true)]
async fn an_iterator_with_a_wrong_size_hint_is_emitted_whole() {
    struct Misjudged(std::ops::Range<u64>, usize);

    impl Iterator for Misjudged {
        type Item = u64;

        fn next(&mut self) -> Option<u64> {
            self.0.next()
        }

        fn size_hint(&self) -> (usize, Option<usize>) {
            (self.1, Some(self.1))
        }
    }

    struct Groups(u64);

    impl Producer for Groups {
        type Event = u64;

        async fn handle_demand(
            &mut self,
            _: usize,
            out: &mut Emitter<u64>,
        ) -> Result<Flow, Failure> {
            for hint in [0, 3, 100] {
                out.extend(Misjudged(self.0..self.0 + 10, hint));
                self.0 += 10;
            }
            Ok(if self.0 == 300 { Flow::Done } else { Flow::Continue })
        }
    }

    let source = producer(Groups(0)).start().await.unwrap();
    let sink = consumer(Collect::default()).subscribe_to(&source, Demand::up_to(40));
    let groups = sink.start().await.unwrap().join().await.unwrap().0;
    assert_eq!(groups.concat(), Vec::from_iter(0..300));
}
