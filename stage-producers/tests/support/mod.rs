//! What the tests of every broker use.
#![allow(dead_code, reason = "each test crate uses a part of it")]

use stage_core::{Message, Producer, Stage, role::Producing, testing::ConsumerProbe};
use std::{
    io::{Read, Seek},
    path::PathBuf,
    process::Command,
    time::Duration,
};

pub const MS: Duration = Duration::from_millis(1);

pub fn variable(name: &str) -> String {
    std::env::var(name).expect("these tests need a broker; run `scripts/test`")
}

pub fn unique() -> String {
    format!("stage-test-{:x}", fastrand::u64(..))
}

/// Waits for something that another process brings about.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..9000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(MS * 10).await;
    }
    panic!("gave up waiting until {what}");
}

/// Lets the broker's own clock run, for what must not happen meanwhile.
pub async fn let_pass(millis: u32) {
    tokio::time::sleep(MS * millis).await;
}

pub async fn probed<P: Producer>(producer: P) -> (Stage<Producing<P>>, ConsumerProbe<P::Event>) {
    let stage = stage_core::producer(producer).start().await.unwrap();
    let probe = ConsumerProbe::new(&stage);
    (stage, probe)
}

pub async fn take<T: Send + 'static>(probe: &mut ConsumerProbe<T>, count: usize) -> Vec<T> {
    probe.ask(count);
    let mut got = Vec::new();
    while got.len() < count {
        let more = probe.receive(count - got.len(), MS * 60_000).await.unwrap();
        assert!(!more.is_empty(), "only {} of {count} messages came", got.len());
        got.extend(more);
    }
    got
}

pub async fn ack_all<T>(messages: impl IntoIterator<Item = Message<T>>) {
    for mut message in messages {
        message.ack().await.unwrap();
    }
}

/// Why a producer does not start. No form of that shows the password `s3cret`.
pub async fn refusal_of(producer: impl Producer + std::fmt::Debug) -> String {
    let shown = format!("{producer:?}");
    let error = stage_core::producer(producer).start().await.map(drop).unwrap_err();
    let all = format!("{error} {error:?} {shown}");
    assert!(!all.contains("s3cret"), "{all}");
    error.to_string()
}

/// Runs `test` and gives what it logged.
pub async fn logged(test: impl Future<Output = ()>) -> String {
    logged_at(tracing::Level::INFO, test).await
}

pub async fn logged_at(level: tracing::Level, test: impl Future<Output = ()>) -> String {
    let (mut log, mut text) = (tempfile::tempfile().unwrap(), String::new());
    // With only one subscriber about, `tracing` caches what other threads' lack of one says.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_ansi(false)
        .with_writer(log.try_clone().unwrap());
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    test.await;
    log.rewind().and_then(|()| log.read_to_string(&mut text)).unwrap();
    text
}

/// A broker of the test's own, which it may kill.
pub struct Node {
    broker: &'static str,
    pub dir: PathBuf,
}

impl Node {
    /// `settings` are added to the broker's own.
    pub async fn start(broker: &'static str, settings: &str) -> Self {
        let node = Self { broker, dir: tempfile::tempdir().unwrap().keep() };
        std::fs::write(node.dir.join(".stage-brokers"), "").unwrap();
        std::fs::write(node.dir.join(format!("{broker}.extra")), settings).unwrap();
        node.revive().await;
        node
    }

    fn script(&self) -> Command {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/brokers"));
        script.env("STAGE_BROKERS_DIR", &self.dir);
        // How often RabbitMQ looks for a `consumer_timeout`.
        script.env("RABBITMQ_SERVER_START_ARGS", "-rabbit channel_tick_interval 200");
        script
    }

    async fn run(&self, command: &str) {
        let mut script = self.script();
        script.args([command, self.broker]);
        assert!(
            tokio::task::spawn_blocking(move || script.status()).await.unwrap().unwrap().success()
        );
    }

    pub async fn kill(&self) {
        self.run("kill").await;
    }

    pub async fn revive(&self) {
        self.run("start").await;
    }

    /// The address of the port with this name.
    pub fn address(&self, port: &str) -> String {
        let port = std::fs::read_to_string(self.dir.join(format!("{port}.port"))).unwrap();
        format!("127.0.0.1:{}", port.trim())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.script().arg("stop").status();
    }
}
