use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, Failure, Message, Pipeline, Retry, Step};
use tokio::time::{Instant, sleep};

fn items(batches: &Batches) -> Vec<u64> {
    let mut items = Vec::from_iter(batches.all().into_iter().flat_map(|batch| batch.0));
    items.sort_unstable();
    items
}

#[tokio::test(start_paused = true)]
async fn a_message_is_acked_when_every_branch_is_done() {
    let (source, (store, stored)) = (Recorder::new(), collecting("store"));
    let audit = Batcher::new("audit", async |_: &mut Batch<u64>| Ok(sleep(HOUR).await));
    let builder = source.pipeline(0..4).process(pass).tee(audit.when(|n| n % 2 == 1));
    let pipeline = builder.batcher(store).start().await.unwrap();
    sleep(SECOND).await;
    assert_eq!((items(&stored), source.tokens(Told::Ack)), (vec![0, 1, 2, 3], vec![0, 2]));
    let batchers = pipeline.stats().batchers.into_iter().map(|it| (it.name, it.tee, it.in_flight));
    assert!(batchers.eq([("audit".into(), true, 2), ("store".into(), false, 0)]));
    assert_eq!(pipeline.join().await.unwrap().succeeded, 4);
}

#[tokio::test(start_paused = true)]
async fn a_branch_retries_alone_and_its_failure_fails_the_message_once() {
    let (source, (store, stored), failed) = (Recorder::new(), collecting("store"), Log::new());
    let audit = Batcher::new("audit", async |batch: &mut Batch<u64>| {
        if batch[0] == 2 || batch.attempt() == 1 { Err("down".into()) } else { Ok(()) }
    });
    let log = failed.clone();
    let builder =
        source.pipeline([1, 2]).process(pass).tee(audit.size(1).retry(Retry::attempts(2)));
    let builder = builder.batcher(store.size(1)).failure_handler(async move |message, failure| {
        Ok(log.push((message.data, failure.to_string())))
    });
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(
        (items(&stored), failed.all()),
        (vec![1, 2], vec![(2, "batcher `audit`: down".into())])
    );
    assert_eq!((source.tokens(Told::Ack), source.tokens(Told::Reject)), (vec![1], vec![2]));
}

#[tokio::test(start_paused = true)]
async fn tees_around_two_flattens_finish_promptly_on_a_budget_of_one() {
    let [(wholes, first), (parts, second), (store, last)] = ["a", "b", "c"].map(collecting);
    let digits = async |it: &mut Message<u64>| Ok(it.data * 10..it.data * 10 + 10);
    let builder =
        Recorder::new().pipeline(1..=3).max_in_flight(1).process(pass).tee(wholes.timeout(HOUR));
    let builder = builder.then("tens", digits).flatten().tee(parts.timeout(HOUR));
    let builder = builder.then("hundreds", digits).flatten().batcher(store.size(7).timeout(HOUR));
    let began = Instant::now();
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 3);
    assert!(began.elapsed() < SECOND);
    let expected = [1..4, 10..40, 100..400].map(Vec::from_iter);
    assert_eq!([items(&first), items(&second), items(&last)], expected);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_when_or_an_unrouted_output_fails_that_message_alone() {
    let (source, (audit, _), (store, stored)) = (Recorder::new(), collecting("a"), collecting("b"));
    let builder = source.pipeline(0..4).process(pass).tee(audit.when(|&n| 6 / n > 0));
    builder.batcher(store.when(|&n| n < 3)).start().await.unwrap().join().await.unwrap();
    assert_eq!((items(&stored), source.tokens(Told::Reject)), (vec![1, 2], vec![0, 3]));
}

#[tokio::test(start_paused = true)]
async fn update_passes_its_own_data_on_and_a_retry_sees_the_change() {
    struct NoClone(u64);
    let stored = Log::new();
    let log = stored.clone();
    let builder = Recorder::new().pipeline([1, 2]).process(async |it| Ok(NoClone(it.data)));
    let builder = builder.update("scale", async |message| {
        message.data.0 *= 10;
        if message.data.0 == 20 { Err(Failure::from("again")) } else { Ok(()) }
    });
    let batcher = |name| {
        let log = log.clone();
        Batcher::new(name, async move |it: &mut Batch<NoClone>| Ok(log.push((name, it[0].0))))
    };
    let builder = builder.retry(Retry::attempts(2)).batcher(batcher("big").when(|it| it.0 > 99));
    builder.batcher(batcher("small")).start().await.unwrap().join().await.unwrap();
    let mut stored = stored.all();
    stored.sort_unstable();
    assert_eq!(stored, [("big", 200), ("small", 10)]);
}

#[tokio::test(start_paused = true)]
async fn a_batcher_behind_one_that_accepts_everything_starts_with_a_warning() {
    let run = |first: Batcher<u64>| {
        logged(async {
            let builder = Recorder::new().pipeline([1]).process(pass).tee(collecting("copy").0);
            let builder = builder.batcher(first).batcher(collecting("audit").0);
            assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 1);
        })
    };
    let log = run(collecting("store").0).await;
    assert!(log.contains("`tee`") && log.contains(r#"batcher="audit" behind="store""#), "{log}");
    assert!(!run(collecting("store").0.when(|_| true)).await.contains("WARN"));
}

#[tokio::test(start_paused = true)]
async fn the_topology_shows_branches_flattens_and_the_stream() {
    let builder = Pipeline::<u64>::builder("test").process(pass).tee(collecting("audit").0);
    let builder = builder.then("split", async |it| Ok([it.data])).flatten().keep_order();
    let (pipeline, _outputs) = builder.start_stream().await.unwrap();
    let topology = pipeline.topology();
    let name = |index: usize| &topology.nodes[index].name;
    let edges = topology.edges.iter().map(|&(from, to)| format!("{} > {}", name(from), name(to)));
    let expected = [
        "processors > keep order",
        "keep order > audit",
        "keep order > split",
        "split > keep order",
        "keep order > flatten",
        "flatten > stream",
        "audit > acknowledge",
        "stream > acknowledge",
    ];
    assert_eq!(Vec::from_iter(edges), expected);
    assert!(topology.nodes.iter().any(|node| node.step == Step::Flatten(0)));
}

#[tokio::test(start_paused = true)]
async fn an_item_that_waits_behind_a_failing_message_holds_its_batchers_key_at_rest() {
    let (source, stored) = (Recorder::new(), Log::new());
    let log = stored.clone();
    let audit = Batcher::new("audit", async move |batch: &mut Batch<u64>| match batch[0] {
        1 => Err("down".into()),
        _ => Ok(batch.iter().for_each(|&n| log.push(n))),
    });
    let builder = source.pipeline([1, 3, 4]).ordered_by(|it| it.data % 2);
    let builder = builder.process(async |it| {
        sleep(SECOND * 10 * u32::from(it.data == 4)).await;
        Ok(it.data)
    });
    let builder = builder.tee(audit.ordered_by(|_| ()).key(|&n| n == 1).timeout(SECOND * 20));
    let pipeline = builder.failure_handler(async |_, _| Ok(sleep(HOUR).await));
    let pipeline = pipeline.start().await.unwrap();
    sleep(HOUR / 2).await;
    assert_eq!(stored.all(), [0; 0]);
    pipeline.join().await.unwrap();
    assert_eq!((stored.all(), source.tokens(Told::Reject)), (vec![3, 4], vec![1]));
}

#[tokio::test(start_paused = true)]
async fn a_failed_batch_of_copies_does_not_flood_the_failure_handler() {
    let calls = Gauge::default();
    let (gauge, audit) =
        (calls.clone(), Batcher::new("audit", async |_: &mut Batch<u64>| Err("down".into())));
    let builder = Recorder::new().pipeline(0..500).process(pass).tee(audit.size(500));
    let builder = builder.failure_handler(async move |_, _| Ok(gauge.during(SECOND).await));
    let report = builder.start().await.unwrap().join().await.unwrap();
    assert_eq!((report.failed, calls.peak()), (500, 16));
}
