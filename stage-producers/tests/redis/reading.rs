use crate::fixtures::*;
use stage_broadway::Pipeline;
use stage_producers::publish::Outgoing;

#[tokio::test]
async fn an_entry_keeps_its_id_and_all_its_fields() {
    let stream = Stream::filled(0..0).await;
    let mut add = cmd("XADD");
    add.arg(&[&stream.key, "5-1", "a", "1"]).arg(&b"\xff"[..]).arg(&["2", "a", "3"]);
    stream.call::<()>(&add).await;
    let (_stage, mut probe) = probed(Redis::new(stream.options())).await;
    let got = take(&mut probe, 1).await;
    let delivery = &got[0].data;
    assert_eq!((&*delivery.id(), delivery.body(), delivery.receive_count()), ("5-1", &b""[..], 1));
    let fields: [(&[u8], &[u8]); 3] = [(b"a", b"1"), (b"\xff", b"2"), (b"a", b"3")];
    assert_eq!(Vec::from_iter(delivery.fields()), fields);
    assert_eq!(
        Outgoing::from(&Delivery::new("x").with_field("a", "1")),
        Outgoing::new("x").with_header("a", "1")
    );
}

#[tokio::test]
async fn a_deleted_group_or_stream_is_created_again_and_skips_nothing() {
    for (start, is_stream) in [(Start::Earliest, true), (Start::Latest, false)] {
        let stream = Stream::filled(0..usize::from(start == Start::Latest)).await;
        let options = stream.options().start(start).claim_after(MS * 1000);
        let (stage, mut probe) = probed(Redis::new(options)).await;
        stream.add(1..2).await;
        let mut old = take(&mut probe, 1).await;
        assert_eq!(numbers(&old), [1]);
        if is_stream {
            stream.call::<()>(cmd("DEL").arg(&stream.key)).await;
        } else {
            stream.call::<()>(cmd("XGROUP").arg(&["DESTROY", &stream.key, GROUP])).await;
        }
        stream.add(2..4).await;
        let expected = if is_stream { vec![2, 3] } else { vec![1, 2, 3] };
        let new = take(&mut probe, expected.len()).await;
        assert_eq!(numbers(&new), expected);
        assert!(old[0].is_lost());
        old[0].ack().await.unwrap_err();
        assert_eq!(stream.pending().await.len(), new.len());
        assert_eq!(stage.stats().status, Status::Running);
    }
}

#[tokio::test]
async fn a_pause_leaves_new_entries_to_others_although_it_was_waiting_for_them() {
    let stream = Stream::filled(0..0).await;
    let (stage, probe) = probed(Redis::new(stream.options())).await;
    probe.ask(10);
    let_pass(300).await;
    stage.pause();
    let_pass(1000).await;
    stream.add(0..5).await;
    let_pass(300).await;
    assert_eq!(stream.pending().await, []);
}

#[tokio::test]
async fn what_was_read_ahead_is_bounded_and_goes_back_uncharged_when_demand_ends() {
    let stream = Stream::filled(0..20_000).await;
    let (_stage, mut probe) = probed(Redis::new(stream.options().prefetch(300))).await;
    let mut held = Vec::new();
    // Whether it reads ahead depends on the machine's speed, so this goes on until it has.
    loop {
        for _ in 0..5 {
            held.extend(take(&mut probe, 200).await);
        }
        let ahead = stream.pending().await.len() - held.len();
        assert!(ahead <= 300, "{ahead}");
        if ahead > 0 {
            break;
        }
    }
    eventually("the surplus is handed back", async || {
        let pending = stream.pending().await;
        pending.iter().filter(|it| (&*it.1, it.3) != ("stage:due:0", 0)).count() == held.len()
    })
    .await;
    let (_other, mut other) = probed(Redis::new(stream.options())).await;
    let next = take(&mut other, 1).await;
    assert_eq!((number(&next[0]), next[0].data.receive_count()), (held.len(), 1));
    assert!(!next[0].is_redelivered());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stop_in_mid_flight_has_each_ack_confirmed_and_leaves_no_consumer_behind() {
    let stream = Stream::filled(0..20_000).await;
    let start = async || {
        let pipeline = Pipeline::builder("test").producer(Redis::new(stream.options()));
        let pipeline = pipeline.process(async |it| {
            assert_eq!(it.data.receive_count(), 1);
            Ok(())
        });
        pipeline.start().await.unwrap()
    };
    let first = start().await;
    eventually("it is at work", async || first.stats().succeeded > 5000).await;
    let left = 20_000 - first.shutdown().await.unwrap().succeeded;
    assert!(stream.pending().await.iter().all(|it| it.1 == "stage:due:0"));
    let second = start().await;
    eventually("the rest is done", async || second.stats().succeeded >= left).await;
    let report = second.shutdown().await.unwrap();
    assert_eq!((report.succeeded, report.failed), (left, 0));
    assert_eq!((stream.pending().await, stream.consumers().await), (vec![], 0));
}

#[tokio::test]
async fn trimmed_entries_are_counted_and_cost_no_others() {
    let stream = Stream::filled(0..6).await;
    stream.abandon("dead", 2).await;
    let dead = format!("{}-dead", stream.key);
    let options = stream.options().claim_after(MS * 3000).dead_letter_stream(&dead);
    let (stage, mut probe) = probed(Redis::new(options.requeue_min(MS))).await;
    let mut held = take(&mut probe, 3).await;
    held[0].fail("parked when it is trimmed").await.unwrap();
    stream.call::<()>(cmd("XTRIM").arg(&[&stream.key, "MAXLEN", "1"])).await;
    let_pass(3600).await;
    assert!(!held[1].is_lost());
    held[1].fail("held when it is trimmed").await.unwrap();
    held[2].on_failure(Action::Reject);
    held[2].fail("its dead letter is whole").await.unwrap();
    let last = take(&mut probe, 1).await;
    assert_eq!((numbers(&last), stage.stats().discarded), (vec![5], 4));
    assert_eq!(stream.entries(&dead).await[0]["body"], "4");
    assert_eq!(stream.pending().await.len(), 1);
}

#[tokio::test]
async fn a_stop_at_its_deadline_still_sends_the_acks_and_releases_the_rest_uncharged() {
    let stream = Stream::filled(0..4).await;
    let pipeline = Pipeline::builder("test").producer(Redis::new(stream.options()));
    let pipeline = pipeline.process(async |message| match number(message) {
        0 => Ok(()),
        _ => std::future::pending().await,
    });
    let pipeline = pipeline.concurrency(4).shutdown_timeout(MS * 200).start().await.unwrap();
    let is_stuck = || (pipeline.stats().received, pipeline.stats().succeeded) == (4, 1);
    eventually("three are stuck", async || is_stuck()).await;
    assert!(pipeline.shutdown().await.unwrap().deadline_reached);
    let pending = Vec::from_iter(stream.pending().await.into_iter().map(|it| (it.1, it.3)));
    assert_eq!(pending, vec![("stage:due:0".into(), 0); 3]);
}
