#[path = "../../../stage-producers/tests/support/mod.rs"]
mod support;

use crate::fixtures::{Running, example};
use stage_producers::{rabbitmq, redis};
use std::collections::BTreeSet;
use support::*;

const COUNT: usize = 30_000;

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_when_the_relay_and_its_target_are_killed() {
    let (from, queue, target) =
        (variable("STAGE_AMQP_URL"), unique(), Node::start("redis", "").await);
    let declare = rabbitmq::Declare::new().durable(true);
    let source = rabbitmq::Options::new().connection(&from).queue(&queue).declare(declare);
    let results =
        rabbitmq::publisher(source).unwrap().publish_many((0..COUNT).map(|n| n.to_string()));
    results.await.into_iter().for_each(Result::unwrap);

    let to = format!("redis://{}", target.address("redis"));
    let args = [
        "--from",
        "rabbitmq",
        "--from-url",
        &from,
        "--from-name",
        &queue,
        "--to",
        "redis",
        "--to-url",
        &to,
        "--to-name",
        "out",
    ];
    let start = || Running::start(&mut example("relay", &target.dir, &args));
    let length = || {
        let mut server = ::redis::Client::open(to.as_str()).unwrap();
        ::redis::cmd("XLEN").arg("out").query::<usize>(&mut server).unwrap_or(0)
    };
    let victim = start();
    eventually("it is at work", async || length() > 1000).await;
    drop(victim);
    let (before, survivor) = (length(), start());
    eventually("the next is at work", async || length() > before + 1000).await;
    // Stopped, it cannot finish before its target is dead.
    survivor.signal("STOP");
    assert!(length() < COUNT);
    target.kill().await;
    survivor.signal("CONT");
    let_pass(1000).await;
    target.revive().await;

    let reader = redis::Options::new().url(&to).stream("out").group("test");
    let ((_stage, mut probe), mut arrived) =
        (probed(redis::Redis::new(reader)).await, BTreeSet::new());
    while arrived.len() < COUNT {
        let got = take(&mut probe, (COUNT - arrived.len()).min(500)).await;
        arrived.extend(
            got.iter().map(|it| str::from_utf8(it.data.body()).unwrap().parse::<usize>().unwrap()),
        );
        ack_all(got).await;
    }
    assert!(arrived.into_iter().eq(0..COUNT));
    survivor.signal("TERM");
    assert!(survivor.finish().unwrap().ends_with("messages relayed\n"));
}
