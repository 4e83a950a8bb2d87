use crate::script::*;
use futures::future::join_all;
use stage_broadway::Pipeline;
use stage_core::{Action, Failure, Message, Outcome, Settlement};
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn separate_acks_fill_requests_of_10_with_positions_as_ids() {
    let script = Script::new();
    let (_stage, mut probe) = script.add(0..23, 1).probed(options(), 23).await;
    let mut messages = probe.take(23).await;
    assert!(join_all(messages.iter_mut().map(Message::ack)).await.iter().all(Result::is_ok));
    let ids = script.requests(DELETE).into_iter().map(|(_, request)| {
        String::from_iter(
            request["Entries"].as_array().unwrap().iter().map(|it| it["Id"].as_str().unwrap()),
        )
    });
    assert!(ids.eq(["0123456789", "0123456789", "012"]));
}

#[tokio::test(start_paused = true)]
async fn the_servers_faults_are_retried_and_the_senders_reported() {
    let script = Script::new();
    let faults = [Fault::Error(400, "RequestThrottled"), Fault::Silence, Fault::FirstEntry(false)];
    let (stage, mut probe) =
        script.add(["a", "b", "c"], 1).fail(DELETE, &faults).probed(options(), 3).await;
    let mut messages = probe.take(3).await;
    messages.remove(0).ack().await.unwrap();
    script.fail(DELETE, &[Fault::FirstEntry(true)]);
    let mut settlement = Settlement::new();
    messages.into_iter().for_each(|it| drop(settlement.add(it, Outcome::Succeeded)));
    let error = settlement.send().await.unwrap_err();
    assert!(error.tokens().len() == 1 && error.to_string().contains("Scripted"), "{error}");
    assert_eq!(script.entries(DELETE), ["a", "a", "a", "a", "b c"]);
    assert_eq!(stage.stats().status, stage_core::Status::Running);
}

#[tokio::test(start_paused = true)]
async fn a_denied_delete_is_counted_and_visible_until_one_works() {
    let script = Script::new();
    script.add(["a", "b"], 1).fail(DELETE, &[Fault::Error(403, "AccessDenied")]);
    let pipeline = Pipeline::builder("test").producer(script.producer(options()));
    let pipeline = pipeline.process(async |_| Ok(())).start().await.unwrap();
    for wait in [SECOND / 10, SECOND * 100] {
        sleep(wait).await;
        assert_eq!(pipeline.stats().ack_failures, 2);
        assert!(pipeline.health().problems[0].contains("AccessDenied"));
    }
    script.add(["c"], 1);
    sleep(SECOND).await;
    assert!(pipeline.health().ready);
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_delayed_by_its_receive_count_and_a_release_is_not() {
    let script = Script::new();
    script.add(["a"], 1).add(["b"], 4).add(["c", "d", "e"], 50);
    let (_stage, mut probe) = script.probed(options(), 5).await;
    let mut messages = probe.take(5).await;
    assert_eq!((messages[0].is_redelivered(), messages[1].is_redelivered()), (false, true));
    messages[3].on_failure(Action::Reject);
    for message in &mut messages[..4] {
        message.fail("no").await.unwrap();
    }
    messages[4].release().await.unwrap();
    let hidden = script.entries(HIDE);
    let seconds = Vec::from_iter(hidden.iter().map(|it| it[2..].parse::<u32>().unwrap()));
    assert!(matches!(seconds[..], [1, 4..=8, 30..=60, 0]), "{hidden:?}");
    assert_eq!(script.entries(DELETE), ["d"]);
}

#[tokio::test(start_paused = true)]
async fn a_named_delay_is_kept_in_full_on_any_delivery() {
    let script = Script::new();
    script.add(["a"], 1).add(["b"], 7);
    let pipeline = Pipeline::builder("test").producer(script.producer(options()));
    let later = async |_: &mut _| Err::<(), _>(Failure::retry_after("busy", SECOND * 600));
    let _pipeline = pipeline.process(later).start().await.unwrap();
    sleep(SECOND * 5).await;
    assert_eq!(script.entries(HIDE).join(" "), "a=600 b=600");
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_is_deleted_only_once_sent_and_a_send_is_at_most_1_mib() {
    let script = Script::new();
    script
        .add(["a", "b", "c"].map(|it| it.repeat(500_000)), 1)
        .fail(SEND, &[Fault::FirstEntry(true)]);
    let options = options().dead_letter_queue("dead").on_failure(Action::Reject);
    let (_stage, mut probe) = script.probed(options, 3).await;
    let results = join_all(probe.take(3).await.iter_mut().map(|it| it.fail("no"))).await;
    assert!(results.iter().map(Result::is_ok).eq([false, true, true]));
    assert_eq!(script.entries(SEND), ["sent sent", "sent"]);
    assert_eq!(script.entries(DELETE).join(" "), "bbbbbbbbb ccccccccc");
}

#[tokio::test(start_paused = true)]
async fn holds_are_extended_together_and_never_after_the_settling() {
    let script = Script::new();
    let (_stage, mut probe) =
        script.add(["a", "b"], 1).fail(HIDE, &[Fault::Slow(SECOND * 5)]).probed(options(), 2).await;
    let mut messages = probe.take(2).await;
    sleep(SECOND * 31).await;
    messages[0].release().await.unwrap();
    assert_eq!(script.requests(HIDE)[1].0.as_secs(), 35);
    sleep(SECOND * 30).await;
    messages[1].ack().await.unwrap();
    sleep(SECOND * 600).await;
    assert_eq!(script.entries(HIDE), ["a=60 b=60", "a=0", "b=60"]);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_hidden_past_12_hours() {
    let (script, hour) = (Script::new(), SECOND * 3600);
    let (_stage, mut probe) =
        script.add(["a", "b"], 1).probed(options().visibility_timeout(hour * 5), 2).await;
    let mut messages = probe.take(2).await;
    sleep(hour * 11).await;
    messages[0].on_failure(Action::RequeueAfter(hour * 24));
    messages[0].fail("no").await.unwrap();
    assert!(!messages[1].is_lost());
    sleep(hour).await;
    assert!(messages[1].is_lost());
    let ends = script
        .requests(HIDE)
        .into_iter()
        .map(|(at, it)| at.as_secs() + it["Entries"][0]["VisibilityTimeout"].as_u64().unwrap());
    assert!((43_100..43_200).contains(&ends.max().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn on_a_fifo_queue_a_failure_holds_back_its_group_alone() {
    for (queue, deleted) in [("jobs.fifo", "B1"), ("jobs", "A2 A3 B1")] {
        let (script, ran) = (Script::new(), stage_producers::BlockingQueue::unbounded());
        let log = ran.clone();
        let producer = script.add(["A1", "A2", "A3", "B1"], 1).producer(options().queue(queue));
        let pipeline = Pipeline::builder("test").producer(producer).process(async move |message| {
            if message.data.body == "A1" {
                sleep(SECOND).await;
                return Err("no".into());
            }
            Ok(log.try_push(message.data.body.clone())?)
        });
        let pipeline = pipeline.start().await.unwrap();
        sleep(SECOND * 5).await;
        assert_eq!(
            (script.entries(DELETE).join(" "), ran.len()),
            (deleted.into(), deleted.split(' ').count())
        );
        let hidden = if queue == "jobs" { "A1=1" } else { "" };
        assert_eq!(
            (script.entries(HIDE).join(" "), pipeline.stats().ack_failures),
            (hidden.into(), 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_plain_consumer_cannot_delete_behind_a_message_that_went_back() {
    let script = Script::new();
    let (_stage, mut probe) =
        script.add(["A1", "A2"], 1).probed(options().queue("jobs.fifo"), 2).await;
    let mut messages = probe.take(2).await;
    messages[0].fail("no").await.unwrap();
    assert!(messages[1].is_lost() && messages[1].ack().await.is_err());
    assert_eq!(
        (script.entries(HIDE).join(" "), script.entries(DELETE).len()),
        ("A1=1 A2=0".into(), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_delete_holds_up_no_extension_of_the_others() {
    let script = Script::new();
    script.add(["a", "b"], 1).fail(DELETE, &[Fault::Slow(SECOND * 9)]);
    let (_stage, mut probe) = script.probed(options().visibility_timeout(SECOND * 4), 2).await;
    let mut messages = probe.take(2).await;
    messages[0].ack().await.unwrap();
    assert_eq!(script.entries(HIDE), ["b=4"; 4]);
}

#[tokio::test(start_paused = true)]
async fn the_status_recovers_from_an_outage_that_only_an_extension_met() {
    let script = Script::new();
    let (stage, mut probe) =
        script.add(["a"], 1).fail(HIDE, &[Fault::Network; 99]).probed(options(), 2).await;
    let _held = probe.take(1).await;
    sleep(SECOND * 59).await;
    assert_eq!(stage.stats().status, stage_core::Status::Recovering);
    sleep(SECOND * 20).await;
    assert_eq!(stage.stats().status, stage_core::Status::Running);
}

#[tokio::test(start_paused = true)]
async fn however_a_fifo_message_goes_back_the_next_is_not_deleted() {
    for way in ["in one settlement", "by a lost lease", "by a failed dead letter"] {
        let script = Script::new();
        script.add(["A1", "A2"], 1).fail(SEND, &[Fault::Network; 99]);
        let (_stage, mut probe) =
            script.probed(options().queue("jobs.fifo").dead_letter_queue("dead"), 2).await;
        let [mut first, mut second] = probe.take(2).await.try_into().unwrap();
        let refused = match way {
            "in one settlement" => {
                let mut settlement = Settlement::new();
                settlement.add(first, Outcome::Failed("no".into()));
                settlement.add(second, Outcome::Succeeded);
                settlement.send().await
            }
            "by a lost lease" => {
                script.fail(HIDE, &[Fault::FirstEntry(true)]);
                sleep(SECOND * 31).await;
                second.ack().await
            }
            _ => {
                first.on_failure(Action::Reject);
                tokio::join!(biased; first.fail("no"), second.ack()).1
            }
        };
        assert!(refused.is_err() && script.entries(DELETE).is_empty(), "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn however_a_fifo_message_goes_back_those_that_never_started_are_released() {
    for action in [DELETE, SEND, HIDE] {
        let script = Script::new();
        script.add(["A1", "A2"], 1).fail(action, &[Fault::FirstEntry(true)]);
        let options = options().queue("jobs.fifo").dead_letter_queue("dead");
        let (_stage, mut probe) = script.probed(options.on_failure(Action::Reject), 2).await;
        let [mut first, second] = probe.take(2).await.try_into().unwrap();
        match action {
            DELETE => assert!(first.ack().await.is_err()),
            SEND => assert!(first.fail("no").await.is_err()),
            _ => sleep(SECOND * 31).await,
        }
        assert!(second.is_lost(), "{action}");
        assert_eq!(script.entries(HIDE).pop().as_deref(), Some("A2=0"), "{action}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_waits_with_its_failed_message_unless_a_fifo_queue_is_told_to_requeue() {
    let requeue = options().on_failure(Action::Requeue);
    let cases = [
        (options(), ""),
        (options().queue("jobs.fifo"), ""),
        (requeue.queue("jobs.fifo"), "A1=0 A2=0 A3=0"),
    ];
    for (options, hidden) in cases {
        let (script, case) = (Script::new(), format!("{options:?}"));
        let producer = script.add(["A1", "A2", "A3"], 1).producer(options);
        let pipeline = Pipeline::builder("test").producer(producer).concurrency(4);
        let pipeline = pipeline.ordered_by(|_| "one key").process(async move |message| {
            sleep(SECOND).await;
            if message.data.body == "A1" { Err("no".into()) } else { Ok(()) }
        });
        let pipeline = pipeline.start().await.unwrap();
        sleep(SECOND * 10).await;
        assert_eq!(script.entries(HIDE).join(" "), hidden, "{case}");
        assert_eq!(
            (script.entries(DELETE).len(), pipeline.stats().steps[0].succeeded),
            (0, 0),
            "{case}"
        );
    }
}
