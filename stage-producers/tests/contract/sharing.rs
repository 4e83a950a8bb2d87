use crate::{source::*, support::*};
use parking_lot::Mutex;
use stage_broadway::Pipeline;
use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    sync::Arc,
};

pub async fn only_the_demand_and_the_prefetch_are_fetched<S: Source>() {
    let source = filled::<S>(0..200).await;
    let (stage, mut probe) = probed(source.producer()).await;
    let _held = take(&mut probe, 3).await;
    let_pass(1000).await;
    assert_eq!(stage.stats().emitted, 3);
    if let Some(prefetch) = S::FACTS.prefetch {
        let (_other, mut other) = probed(source.producer()).await;
        for _ in 0..(200 - 3 - prefetch) / 7 {
            ack_all(take(&mut other, 7).await).await;
        }
        take(&mut other, (200 - 3 - prefetch) % 7).await;
    }
}

pub async fn a_pause_takes_nothing_more_and_still_settles<S: Source>() {
    let source = filled::<S>(0..2).await;
    let (stage, mut probe) = probed(source.producer()).await;
    let held = take(&mut probe, 2).await;
    stage.pause();
    probe.ask(100);
    ack_all(held).await;
    let_pass(500).await;
    source.publish(bodies(2..22)).await;
    tokio::time::sleep(S::FACTS.lease * 2).await;
    assert_eq!(stage.stats().emitted, 2);
    stage.resume();
    let got = take(&mut probe, 20).await;
    assert_eq!(sorted::<S>(&got), Vec::from_iter(2..22));
    assert!(got.iter().all(|it| !it.is_redelivered()));
}

pub async fn a_stop_hands_back_what_it_has_not_finished<S: Source>() {
    let source = filled::<S>(0..30).await;
    let pipeline = Pipeline::builder("test").producer(source.producer()).shutdown_timeout(MS * 500);
    let pipeline = pipeline.process(async |_| {
        std::future::pending::<()>().await;
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("it is at work", async || pipeline.stats().received > 0).await;
    let report = pipeline.shutdown().await.unwrap();
    assert!(report.deadline_reached && report.released == report.received);
    let (_stage, mut probe) = probed(source.producer()).await;
    assert_eq!(sorted::<S>(&take(&mut probe, 30).await), Vec::from_iter(0..30));
}

pub async fn two_consumers_share_the_work<S: Source>() {
    let (source, seen) = (filled::<S>(0..0).await, Arc::new(Mutex::new(Vec::new())));
    let start = async || {
        let log = seen.clone();
        let pipeline = Pipeline::builder("test").producer(source.producer()).concurrency(2);
        let pipeline = pipeline.process(async move |message| {
            let_pass(10).await;
            log.lock().push(number::<S>(message));
            Ok(())
        });
        pipeline.start().await.unwrap()
    };
    let (both, mut published) = ([start().await, start().await], 0);
    eventually("both have had work", async || {
        source.publish(bodies(published..published + 20)).await;
        published += 20;
        eventually("that is done", async || seen.lock().len() >= published).await;
        both.iter().all(|it| it.stats().succeeded > 0)
    })
    .await;
    seen.lock().sort();
    assert_eq!(*seen.lock(), Vec::from_iter(0..published));
}

/// The process that is killed runs this same test, and is told the queue in a variable.
pub async fn what_a_killed_process_held_goes_to_another<S: Source>() {
    const QUEUE: &str = "STAGE_TEST_VICTIM_OF";
    if let Some((name, address)) =
        std::env::var(QUEUE).as_deref().ok().and_then(|it| it.split_once(' '))
    {
        let source = S::open(address, name).await;
        source.publish(bodies(0..20)).await;
        let (_stage, mut probe) = probed(source.producer()).await;
        let _held = take(&mut probe, 10).await;
        println!("\nholding");
        return let_pass(120_000).await;
    }
    let (name, address) = (unique(), S::shared_address());
    let mut victim = Command::new(std::env::current_exe().unwrap());
    victim.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    let mut victim =
        victim.env(QUEUE, format!("{name} {address}")).stdout(Stdio::piped()).spawn().unwrap();
    let held =
        BufReader::new(victim.stdout.take().unwrap()).lines().any(|it| it.unwrap() == "holding");
    victim.kill().and_then(|()| victim.wait()).unwrap();
    assert!(held);

    let source = S::open(&address, &name).await;
    let ((_stage, mut probe), mut seen) = (probed(source.producer()).await, BTreeSet::new());
    while seen.len() < 20 {
        let got = take(&mut probe, 1).await;
        assert!(seen.insert(number::<S>(&got[0])));
        ack_all(got).await;
    }
}
