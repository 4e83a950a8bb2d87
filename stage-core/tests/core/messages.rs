use crate::fixtures::*;
use futures::{FutureExt, TryStreamExt};
use stage_core::{
    Action, Demand, Failure, Flow, Lease, Message, Outcome, Settlement, consumer, consumer_fn,
    producer, producer_consumer, producer_fn, transform_fn,
};
use std::time::Duration;

#[tokio::test(start_paused = true)]
async fn success_acks_a_permanent_failure_rejects_and_a_drop_requeues_each_once() {
    let (acker, calls) = recorder(Duration::ZERO);
    let mut messages = [1, 2, 3, 4].map(|token| acker.message((), token));
    let outcomes = messages.each_mut().map(|message| message.outcome());
    messages[0].ack().await.unwrap();
    messages[0].fail("too late").await.unwrap();
    messages[1].fail(Failure::permanent("bad")).await.unwrap();
    messages[2].release().await.unwrap();
    drop(messages);
    acker.settled().await;
    assert_eq!(calls.take(), ["ack [1]", "reject [2]", "requeue 0ns [3]", "requeue 0ns [4]"]);
    let outcomes = futures::future::join_all(outcomes).await;
    use Outcome::*;
    assert!(matches!(outcomes[..], [Succeeded, Failed(_), Released, Released]));
}

#[tokio::test(start_paused = true)]
async fn actions_come_from_the_message_then_the_source_and_are_sent_in_groups() {
    let (acker, calls) = recorder(Duration::ZERO);
    let acker = acker.on_failure(Action::RequeueOnce);
    let mut settlement = Settlement::new();
    for token in 1..=6 {
        let mut message = acker.message((), token).with_redelivered(token == 4);
        match token {
            5 => message.on_failure(Action::RequeueAfter(SECOND)),
            6 => message.on_success(Action::Reject),
            _ => {}
        }
        let failed = (3..=5).contains(&token);
        let outcome = if failed { Outcome::Failed("no".into()) } else { Outcome::Succeeded };
        settlement.add(message, outcome);
    }
    settlement.send().await.unwrap();
    let calls = calls.take();
    assert!(calls[0].starts_with("requeue") && calls[0].ends_with("ms [3]"), "{calls:?}");
    assert_eq!(calls[1..], ["reject [4, 6]", "requeue 1s [5]", "ack [1, 2]"]);
}

#[tokio::test(start_paused = true)]
async fn a_settlement_that_is_never_sent_requeues() {
    let (acker, calls) = recorder(Duration::ZERO);
    Settlement::new().add(acker.message((), 1), Outcome::Succeeded);
    acker.settled().await;
    assert_eq!(calls.take(), ["requeue 0ns [1]"]);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_ack_still_arrives_once() {
    let (acker, calls) = recorder(SECOND);
    assert!(acker.message((), 1).ack().now_or_never().is_none());
    acker.settled().await;
    assert_eq!(calls.take(), ["ack [1]"]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_ack_names_its_tokens_and_is_counted_and_logged() {
    let log = logged(async {
        let (acker, _) = recorder(Duration::ZERO);
        let mut settlement = Settlement::new();
        (12..=14).for_each(|token| settlement.add(acker.message((), token), Outcome::Succeeded));
        assert_eq!(settlement.send().await.unwrap_err().tokens(), ["13"]);
        assert_eq!((acker.failures(), acker.unsettled()), (1, 0));
    });
    assert!(log.await.contains("unlucky (tokens 13)"));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_for_a_lost_lease() {
    let ((acker, calls), lease) = (recorder(Duration::ZERO), Lease::new());
    let mut messages = [1, 2].map(|token| acker.message((), token).with_lease(lease.clone()));
    lease.mark_lost();
    assert!(messages[0].is_lost() && messages[0].ack().await.is_err());
    drop(messages);
    acker.settled().await;
    assert!(calls.take().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_message_dropped_on_a_plain_thread_is_requeued() {
    let (acker, calls) = recorder(Duration::ZERO);
    let message = acker.message((), 1);
    std::thread::spawn(move || drop(message)).join().unwrap();
    quiesce().await;
    assert_eq!(calls.take(), ["requeue 0ns [1]"]);
}

#[tokio::test(start_paused = true)]
async fn a_slow_acknowledger_slows_intake_even_when_messages_are_only_dropped() {
    let (acker, _) = recorder(60 * SECOND);
    let maker = acker.clone();
    let source = producer(producer_fn(move |demand, out| {
        out.extend((0..demand).map(|_| maker.message((), 0)));
        Ok(if maker.unsettled() < 100_000 { Flow::Continue } else { Flow::Done })
    }));
    let source = source.start().await.unwrap();
    let sink = consumer(consumer_fn(async |_| Ok(()))).subscribe_to(&source, Demand::up_to(100));
    let _sink = sink.start().await.unwrap();
    tokio::time::sleep(600 * SECOND).await;
    assert!((1000..3000).contains(&acker.unsettled()), "{}", acker.unsettled());
}

#[test]
fn a_failure_keeps_its_cause_and_is_transient_unless_marked() {
    let failure = Failure::from("x".parse::<u8>().unwrap_err());
    assert!(!failure.is_permanent());
    let failure = Failure::permanent(failure);
    assert!(failure.is_permanent() && failure.downcast_ref::<std::num::ParseIntError>().is_some());
}

#[tokio::test(start_paused = true)]
async fn an_acknowledger_lives_until_its_last_acker_and_message_are_gone() {
    struct Holding(#[expect(dead_code, reason = "only its count matters")] std::sync::Arc<()>);

    #[stage_core::async_trait]
    impl stage_core::Acknowledger for Holding {
        type Token = u64;

        async fn ack(&self, _: Vec<u64>) -> Result<(), stage_core::AckError> {
            Ok(())
        }

        async fn reject(&self, _: Vec<u64>) -> Result<(), stage_core::AckError> {
            Ok(())
        }

        async fn requeue(
            &self,
            _: Vec<u64>,
            _: std::time::Duration,
        ) -> Result<(), stage_core::AckError> {
            Ok(())
        }
    }

    let held = std::sync::Arc::new(());
    let alive = || std::sync::Arc::strong_count(&held) - 1;
    let acker = stage_core::Acker::new(Holding(held.clone()));
    let (mut acked, dropped) = (acker.message((), 1), acker.message((), 2));
    drop(acker);
    acked.ack().await.unwrap();
    assert_eq!(alive(), 1);
    drop(dropped);
    tokio::task::yield_now().await;
    assert_eq!(alive(), 0);

    let next = stage_core::Acker::new(Holding(held.clone()));
    let _open = next.message((), 3);
    acked.fail("again").await.unwrap();
    drop(acked);
    tokio::task::yield_now().await;
    assert_eq!(next.unsettled(), 1);

    let with_no_runtime = Holding(held.clone());
    let thread =
        std::thread::spawn(|| drop(stage_core::Acker::new(with_no_runtime).message((), 4)));
    assert_eq!((thread.join().is_ok(), alive()), (true, 1));
}

#[tokio::test(start_paused = true)]
async fn a_transform_filters_and_splits_messages_without_their_coming_back() {
    let (acker, calls) = recorder(Duration::ZERO);
    let issuer = acker.clone();
    let source = producer(producer_fn(move |_, out| {
        out.extend((0..5).map(|n| issuer.message(n, n)));
        Ok(Flow::Done)
    }));
    let split = transform_fn(|message: Message<u32>| {
        let kept = message.filter_map(|n| (n != 4).then_some(n));
        Ok(kept.map_or(Vec::new(), |message| message.flat_map(|n| vec![n; n as usize])))
    });
    let source = source.start().await.unwrap();
    let split =
        producer_consumer(split).subscribe_to(&source, Demand::default()).start().await.unwrap();
    let mut parts: Vec<_> = split.stream(Demand::default()).unwrap().try_collect().await.unwrap();
    assert_eq!(Vec::from_iter(parts.iter().map(|part| part.data)), [1, 2, 2, 3, 3, 3]);
    tokio::time::sleep(SECOND).await;
    assert_eq!(calls.take(), ["ack [0, 4]"]);

    let mut last = parts.pop().unwrap();
    let mut settlement = Settlement::new();
    parts.into_iter().for_each(|part| _ = settlement.add(part, Outcome::Succeeded));
    settlement.send().await.unwrap();
    assert_eq!(calls.take(), ["ack [1, 2]"]);
    last.ack().await.unwrap();
    assert_eq!((calls.take(), acker.unsettled()), (vec!["ack [3]".into()], 0));
}

#[tokio::test(start_paused = true)]
async fn a_split_message_is_settled_once_by_the_worst_of_its_parts() {
    let endings = ["ack", "fail", "release", "drop"];
    for (first, second) in
        endings.into_iter().flat_map(|first| endings.map(|second| (first, second)))
    {
        let (acker, calls) = recorder(Duration::ZERO);
        let mut message = acker.message((), 1);
        let outcome = message.outcome();
        let halves = message.flat_map(|()| [first, second]).into_iter();
        for mut part in halves.flat_map(|half| half.flat_map(|ending| ["ack", ending])) {
            assert!(calls.take().is_empty());
            match part.data {
                "ack" => part.ack().await.unwrap(),
                "fail" => _ = part.settle(Outcome::Failed(Failure::permanent("no"))),
                "release" => part.release().await.unwrap(),
                _ => drop(part),
            }
            tokio::time::sleep(SECOND).await;
        }
        let (fails, succeeds) =
            (first == "fail" || second == "fail", [first, second] == ["ack"; 2]);
        let told = if fails {
            "reject"
        } else if succeeds {
            "ack"
        } else {
            "requeue 0ns"
        };
        assert_eq!(calls.take(), [format!("{told} [1]")], "{first}, {second}");
        let outcome = outcome.await;
        assert_eq!((outcome.is_success(), outcome.failure().is_some()), (succeeds, fails));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_s_own_delay_goes_only_to_a_source_that_requeues() {
    for (action, told) in [(Action::Requeue, "requeue 1s [1]"), (Action::Reject, "reject [1]")] {
        let (acker, calls) = recorder(Duration::ZERO);
        acker
            .on_failure(action)
            .message((), 1)
            .fail(Failure::retry_after("busy", SECOND))
            .await
            .unwrap();
        assert_eq!(calls.take(), [told]);
    }
}
