//! Work that is finished does not run again because SQS was out of reach for a while.

use crate::{moto::TestQueue, script::*};
use futures::future::join_all;
use stage_broadway::Pipeline;
use stage_core::{Action, Message, testing::ConsumerProbe};
use stage_producers::sqs::{
    Options, Sqs,
    aws_sdk_sqs::{
        Client,
        config::{
            ConfigBag, Intercept, RuntimeComponents,
            interceptors::BeforeTransmitInterceptorContextRef,
        },
        error::BoxError,
    },
};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn every_way_of_settling_outlasts_an_outage_in_shared_requests() {
    let ways = [
        (Action::Ack, DELETE, "a b"),
        (Action::Reject, SEND, "sent sent"),
        (Action::Requeue, HIDE, "a=1 b=1"),
        (Action::RequeueAfter(SECOND * 900), HIDE, "a=900 b=900"),
    ];
    for (action, request, entries) in ways {
        let script = Script::new();
        let options = options().dead_letter_queue("dead").on_success(action);
        let (_stage, mut probe) = script.add(["a", "b"], 1).probed(options, 2).await;
        let mut messages = probe.take(2).await;
        script.go_down(SECOND * 55);
        assert!(join_all(messages.iter_mut().map(Message::ack)).await.iter().all(Result::is_ok));
        let tries = script.entries(request);
        assert!(tries.len() < 70 && tries.iter().all(|it| it == entries), "{tries:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_delete_is_given_up_after_a_visibility_timeout() {
    let script = Script::new();
    let (_stage, mut probe) = script.add(["a"], 1).probed(options(), 1).await;
    let (mut message, began) = (probe.take(1).await.remove(0), Instant::now());
    script.go_down(SECOND * 999);
    assert!(message.ack().await.unwrap_err().to_string().contains("network unreachable"));
    assert_eq!(began.elapsed().as_secs(), 59);
}

#[tokio::test(start_paused = true)]
async fn an_extension_outlasts_an_outage_a_denial_and_a_request_that_hangs() {
    let denied = [Fault::Error(403, "AccessDenied"); 3];
    for (visibility, outage, faults) in
        [(60, 59, &[][..]), (60, 0, &denied), (4, 0, &[Fault::Silence])]
    {
        let script = Script::new();
        script.add(["a"], 1).fail(HIDE, faults);
        let options = options().queue("jobs.fifo").visibility_timeout(SECOND * visibility);
        let (_stage, mut probe) = script.probed(options, 1).await;
        let mut message = probe.take(1).await.remove(0);
        script.go_down(SECOND * outage);
        sleep(SECOND * 200).await;
        message.ack().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_lapsed_message_is_still_deleted_unless_sqs_would_refuse_that() {
    let down = &[Fault::Network; 99][..];
    for (queue, faults, is_lost) in [
        ("jobs", down, false),
        ("jobs", &[Fault::FirstEntryWith("MessageNotInflight")], false),
        ("jobs", &[Fault::FirstEntryWith("ReceiptHandleIsInvalid")], true),
        ("jobs.fifo", down, false),
    ] {
        let script = Script::new();
        let producer = script.add(["a"], 1).fail(HIDE, faults).producer(options().queue(queue));
        let pipeline = Pipeline::builder("test").producer(producer).process(async |_| {
            sleep(SECOND * 100).await;
            Ok(())
        });
        let pipeline = pipeline.start().await.unwrap();
        sleep(SECOND * 101).await;
        assert_eq!(
            (script.entries(DELETE).is_empty(), pipeline.stats().lost_leases),
            (is_lost, 1),
            "{queue} {:?}",
            faults[0]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_lapsed_message_is_not_taken_from_whoever_holds_it_now() {
    let script = Script::new();
    let (_stage, mut probe) = script.add(["a"], 1).probed(options(), 1).await;
    let mut message = probe.take(1).await.remove(0);
    script.go_down(SECOND * 70);
    sleep(SECOND * 80).await;
    message.release().await.unwrap();
    assert!(script.entries(HIDE).iter().all(|it| it == "a=60"));
}

#[tokio::test(start_paused = true)]
async fn a_message_that_comes_again_while_it_runs_goes_on_under_the_new_receipt() {
    let script = Script::new();
    let (_stage, mut probe) = script.add(["a"], 1).probed(options(), 2).await;
    let mut message = probe.take(1).await.remove(0);
    script.go_down(SECOND * 70);
    sleep(SECOND * 100).await;
    script.add(["a'"], 2);
    sleep(SECOND * 35).await;
    probe.expect_silence().await;
    message.ack().await.unwrap();
    assert_eq!(script.entries(HIDE).pop().unwrap(), "a'=60");
    assert_eq!(script.entries(DELETE), ["a'"]);

    script.add(["a''"], 3);
    assert_eq!(probe.take(1).await[0].data.receive_count, 3);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_comes_again_during_its_delete_is_deleted_with_the_new_receipt() {
    let script = Script::new();
    script.add(["a"], 1).fail(DELETE, &[Fault::Slow(SECOND * 5)]);
    let (_stage, mut probe) = script.probed(options(), 2).await;
    let mut message = probe.take(1).await.remove(0);
    let (acked, ()) = tokio::join!(message.ack(), async {
        sleep(SECOND).await;
        script.add(["a'"], 2);
    });
    acked.unwrap();
    probe.expect_silence().await;
    assert_eq!(script.entries(DELETE), ["a", "a'"]);
}

#[tokio::test(start_paused = true)]
async fn a_stop_with_sqs_gone_ends_after_its_grace_and_so_do_the_tries() {
    let script = Script::new();
    let options = options().visibility_timeout(SECOND * 3600);
    let pipeline = Pipeline::builder("test").producer(script.add(["a"], 1).producer(options));
    let pipeline = pipeline.shutdown_timeout(SECOND * 5).process(async |_| {
        sleep(SECOND * 2).await;
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    sleep(SECOND).await;
    script.go_down(SECOND * 9999);
    let began = Instant::now();
    assert_eq!(pipeline.shutdown().await.unwrap().ack_failures, 1);
    assert!(began.elapsed() <= SECOND * 8, "{:?}", began.elapsed());
    let tries = script.requests(DELETE).len();
    sleep(SECOND * 3600).await;
    assert_eq!((script.requests(DELETE).len(), script.requests(HIDE).len()), (tries, 0));
}

/// Fails each change of a visibility before it is sent.
#[derive(Debug)]
struct NoExtensions;

impl Intercept for NoExtensions {
    fn name(&self) -> &'static str {
        "no extensions"
    }

    fn read_before_transmit(
        &self,
        context: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let action = context.request().headers().get("x-amz-target").unwrap();
        if action.ends_with(HIDE) { Err("unreachable".into()) } else { Ok(()) }
    }
}

#[tokio::test]
async fn a_message_that_has_become_visible_is_gone_after_its_ack() {
    let queue = TestQueue::new("").await;
    queue.send("a").await;
    let config = queue.client.config().to_builder().interceptor(NoExtensions).build();
    let options = Options::new().queue(&queue.url).visibility_timeout(SECOND);
    let producer = Sqs::new(options).client(Client::from_conf(config));
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(1);
    let mut message = probe.receive(1, SECOND * 60).await.unwrap().remove(0);
    while stage.stats().lost_leases == 0 && !message.is_lost() {
        sleep(SECOND / 20).await;
    }
    message.ack().await.unwrap();
    assert_eq!(queue.len().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_lapses_before_it_starts_is_left_to_others() {
    let script = Script::new();
    let producer = script.add(["a"], 1).fail(HIDE, &[Fault::Network; 99]).producer(options());
    let pipeline = Pipeline::builder("test").producer(producer).process(async |_| {
        sleep(SECOND * 100).await;
        Ok(())
    });
    let pipeline = pipeline.then("next", async |_| Ok(())).start().await.unwrap();
    sleep(SECOND * 101).await;
    let stats = pipeline.stats();
    assert_eq!((stats.succeeded, stats.released, stats.lost_leases), (0, 1, 1));
    assert!(script.entries(DELETE).is_empty());
}
