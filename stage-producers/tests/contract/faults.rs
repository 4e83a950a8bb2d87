use crate::{
    proxy::{Link, Proxied},
    source::*,
    support::*,
};
use parking_lot::Mutex;
use stage_broadway::Pipeline;
use stage_core::Status;
use std::{collections::BTreeSet, sync::Arc};
use tokio::{sync::Semaphore, time::Instant};

pub async fn a_wrong_name_or_login_is_named_with_no_secret<S: Source>() {
    let producers = filled::<S>(0..0).await.misconfigured();
    assert!(!producers.is_empty());
    for (producer, cause) in producers {
        let error = refusal_of(producer).await;
        assert!(error.contains(cause), "{cause} is not in: {error}");
    }
}

pub async fn a_cut_a_silence_and_a_restart_lose_nothing<S: Source>() {
    let (server, seen) = (Proxied::start::<S>().await, Arc::new(Mutex::new(BTreeSet::new())));
    let (source, allowed) = (S::open(&server.address, "faults").await, Arc::new(Semaphore::new(0)));
    let (log, permits) = (seen.clone(), allowed.clone());
    let pipeline = Pipeline::builder("test").producer(source.producer()).concurrency(4);
    let pipeline = pipeline.process(async move |message| {
        permits.acquire().await?.forget();
        Ok(log.lock().insert(number::<S>(message)))
    });
    let pipeline = pipeline.start().await.unwrap();
    let status = || pipeline.stats().sources[0].status;
    let restart = S::FACTS.server.unwrap().is_persistent.then_some(Link::Up);
    for (round, fault) in [Link::Cut, Link::Silent].into_iter().chain(restart).enumerate() {
        allowed.forget_permits(usize::MAX);
        S::open(&server.address, "faults").await.publish(bodies(round * 60..round * 60 + 60)).await;
        allowed.add_permits(20);
        eventually("it is under way", async || allowed.available_permits() == 0).await;
        if fault == Link::Up {
            server.node.kill().await
        } else {
            server.set(fault)
        }
        allowed.add_permits(1_000_000);
        eventually(&format!("the status shows {fault:?}"), async || status() == Status::Recovering)
            .await;
        if fault == Link::Up {
            server.node.revive().await
        } else {
            server.set(Link::Up)
        }
        let is_over = async || seen.lock().len() == round * 60 + 60 && status() == Status::Running;
        eventually(&format!("it has recovered from {fault:?}"), is_over).await;
    }
}

pub async fn a_late_settlement_settles_no_other_message<S: Source>() {
    let server = Proxied::start::<S>().await;
    let source = S::open(&server.address, "late").await;
    source.publish(bodies(0..6)).await;
    let (stage, mut probe) = probed(source.producer()).await;
    let mut old = take(&mut probe, 2).await;
    server.set(Link::Cut);
    eventually("the lease is lost", async || old.iter().all(|it| it.is_lost())).await;
    server.set(Link::Up);

    let (others, mut new) =
        (Vec::from_iter((0..6).filter(|it| !sorted::<S>(&old).contains(it))), Vec::new());
    while !others.iter().all(|it| sorted::<S>(&new).contains(it)) {
        new.extend(take(&mut probe, 1).await);
    }
    for message in &mut old {
        let _ = message.ack().await;
    }
    drop(new);
    stop::<S>((stage, probe)).await;
    let ((_stage, mut probe), mut again) = (probed(source.producer()).await, Vec::new());
    while !others.iter().all(|it| sorted::<S>(&again).contains(it)) {
        again.extend(take(&mut probe, 1).await);
    }
}

pub async fn an_idle_consumer_only_polls_and_a_stop_needs_no_broker<S: Source>() {
    let server = Proxied::start::<S>().await;
    let source = S::open(&server.address, "idle").await;
    source.publish(bodies(0..2)).await;
    let start = async || {
        let pipeline = Pipeline::builder("test").producer(source.producer());
        pipeline.shutdown_timeout(MS * 1000).process(async |_| Ok(())).start().await.unwrap()
    };
    let pipeline = start().await;
    eventually("all is done", async || pipeline.stats().succeeded == 2).await;
    let_pass(3000).await;
    let (began, before) = (Instant::now(), server.writes());
    let_pass(4000).await;
    let (writes, seconds) = (server.writes() - before, began.elapsed().as_secs() as usize + 1);
    assert!(writes <= S::FACTS.server.unwrap().idle_writes * seconds, "{writes} in {seconds} s");

    server.set(Link::Silent);
    let stopped = tokio::time::timeout(MS * 10_000, pipeline.shutdown()).await;
    assert!(stopped.is_ok(), "the stop has outlasted its deadline");
    server.set(Link::Cut);
    let unreachable = start().await.stats().sources.remove(0);
    assert!(unreachable.status == Status::Recovering && unreachable.last_error.is_some());
}
