use crate::fixtures::*;
use futures::TryStreamExt;
use stage_core::{Demand, Emitter, Failure, Flow, Producer, producer, producer_fn};

fn unless_3_or_4(n: u64) -> u64 {
    assert!(n != 3 && n != 4, "bad event");
    n
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_map_loses_that_event_alone_and_is_counted_and_logged() {
    for demand in [1, 100].map(Demand::up_to) {
        let log = logged(async {
            let source = producer(numbers(0..8).map(unless_3_or_4)).start().await.unwrap();
            let events: Vec<u64> = source.stream(demand).unwrap().try_collect().await.unwrap();
            assert_eq!(events, [0, 1, 2, 5, 6, 7]);
            let stats = source.stats();
            assert_eq!(
                (stats.discarded, stats.last_error.unwrap()),
                (2, "panicked: bad event".into())
            );
        });
        let log = log.await;
        assert!(log.contains("bad event") && log.contains("Numbers"), "{log}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_map_during_a_flush_loses_that_event_alone() {
    let flushing = producer_fn(|_, out| {
        out.extend(0..6);
        out.flush();
        out.push(6);
        Ok(Flow::Done)
    });
    let source = producer(flushing.map(unless_3_or_4).map(|n| n * 10)).start().await.unwrap();
    let events = source.stream(Demand::default()).unwrap().try_collect::<Vec<_>>().await;
    assert_eq!((events.unwrap(), source.stats().discarded), (vec![0, 10, 20, 50, 60], 2));
}

#[tokio::test(start_paused = true)]
async fn events_of_a_mapped_callback_that_is_cut_off_are_counted() {
    struct Stuck;

    impl Producer for Stuck {
        type Event = u64;

        async fn handle_demand(
            &mut self,
            _: usize,
            out: &mut Emitter<u64>,
        ) -> Result<Flow, Failure> {
            out.extend(0..3);
            std::future::pending().await
        }
    }

    let source = producer(Stuck.map(|n| n + 1).map(|n| n * 2)).start().await.unwrap();
    let _sink = stage_core::testing::ConsumerProbe::with_options(&source, Demand::default());
    quiesce().await;
    source.stop();
    source.ended().await.unwrap_err();
    assert_eq!(source.stats().discarded, 3);
}
