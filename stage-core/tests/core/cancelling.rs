//! Why a subscription ends, and what outlives it.

use crate::fixtures::*;
use stage_core::{
    CancelMode, CancelReason, Consumer, Demand, Emitter, Ending, Events, Failure, Flow, Producer,
    Status, Subscription, SubscriptionId, consumer, producer,
    testing::{ConsumerProbe, ProducerProbe},
};

/// Notes the reasons that it hears of, on either side of a subscription.
struct Reasons(Log<Option<CancelReason>>);

impl Producer for Reasons {
    type Event = u64;

    async fn handle_demand(&mut self, _: usize, _: &mut Emitter<u64>) -> Result<Flow, Failure> {
        Ok(Flow::Continue)
    }

    async fn handle_cancel(
        &mut self,
        _: SubscriptionId,
        reason: &CancelReason,
    ) -> Result<(), Failure> {
        self.0.push(Some(reason.clone()));
        Ok(())
    }
}

impl Consumer for Reasons {
    type Event = u64;

    async fn handle_events(&mut self, _: Events<'_, u64>) -> Result<(), Failure> {
        Ok(())
    }

    async fn handle_cancel(&mut self, from: &Subscription, _: &Ending) -> Result<(), Failure> {
        self.0.push(from.cancel_reason().cloned());
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_producer_hears_the_first_reason_of_each_cancel_also_through_map() {
    let log = Log::new();
    let source = producer(Reasons(log.clone()).map(|n| n)).start().await.unwrap();
    let [plain, explained, dropped] = [(); 3].map(|()| ConsumerProbe::new(&source));
    plain.cancel();
    explained.subscription().cancel_with("rebalancing");
    explained.subscription().cancel_with("too late");
    drop((plain, explained, dropped));
    quiesce().await;
    let given = CancelReason::Given("rebalancing".into());
    assert_eq!(log.take(), [CancelReason::Requested, given, CancelReason::Dropped].map(Some));
}

#[tokio::test(start_paused = true)]
async fn a_consumer_can_read_why_its_subscription_was_cancelled() {
    let (source, log) = (ProducerProbe::start().await, Log::new());
    let sink = consumer(Reasons(log.clone())).start().await.unwrap();
    let [cancelled, finished] = [(); 2].map(|()| sink.subscribe_to(&source, Demand::default()));
    cancelled.unwrap().cancel_with("rebalancing");
    quiesce().await;
    assert_eq!(finished.unwrap().cancel_reason(), None);
    source.finish();
    sink.join().await.unwrap();
    assert_eq!(log.take(), [Some(CancelReason::Given("rebalancing".into())), None]);
}

#[tokio::test(start_paused = true)]
async fn a_consumer_can_stay_for_the_next_producer_until_its_last_handle_goes() {
    let sink = consumer(Collect::default()).start().await.unwrap();
    for round in [0..2, 2..4] {
        let source = producer(numbers(round)).start().await.unwrap();
        sink.subscribe_to(&source, Demand::default().stay_after_finish()).unwrap();
        source.join().await.unwrap();
        quiesce().await;
        assert_eq!(sink.stats().status, Status::Running);
    }
    assert_eq!(soon(sink.join()).await.unwrap().0.concat(), [0, 1, 2, 3]);
}

#[tokio::test(start_paused = true)]
async fn staying_after_a_finish_leaves_a_failure_to_the_cancel_mode() {
    use {CancelMode::*, Status::*};
    for (mode, status) in [(Transient, Failed), (Temporary, Running)] {
        let source = ProducerProbe::start().await;
        let options = Demand::default().cancel_mode(mode).stay_after_finish();
        let sink =
            consumer(Collect::default()).subscribe_to(&source, options).start().await.unwrap();
        source.fail("gone");
        quiesce().await;
        assert_eq!(sink.stats().status, status);
    }
}
