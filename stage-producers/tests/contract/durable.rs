use crate::{source::*, support::*};
use stage_producers::{
    durable::{Delivery, DurableProducer, DurableQueue},
    publish::Publisher,
};
use std::path::Path;

pub struct Durable(DurableQueue<Vec<u8>>);

impl Source for Durable {
    type Data = Delivery<Vec<u8>>;
    type Producer = DurableProducer<Vec<u8>>;

    // It has no lease. The tests that would wait for one only wait a little.
    const FACTS: Facts = Facts { prefetch: Some(0), lease: MS, needs_text: false, server: None };

    fn shared_address() -> String {
        let folder = std::env::var("STAGE_BROKERS_DIR");
        folder.unwrap_or_else(|_| env!("CARGO_TARGET_TMPDIR").into())
    }

    async fn open(address: &str, name: &str) -> Self {
        Self(DurableQueue::open(Path::new(address).join(name)).await.unwrap())
    }

    fn producer(&self) -> Self::Producer {
        self.0.producer()
    }

    fn producer_with(&self, policy: Policy) -> Self::Producer {
        with_policy!(self.0.producer(), policy)
    }

    fn body(data: &Self::Data) -> Vec<u8> {
        data.item.clone()
    }

    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>> {
        let found = async || self.0.set_aside(0, count).await.unwrap();
        eventually("they are set aside", async || found().await.len() == count).await;
        found().await.into_iter().filter_map(|it| it.item).collect()
    }

    /// A producer is made from a queue that is open, so it cannot be wrong.
    fn misconfigured(&self) -> Vec<(Self::Producer, &'static str)> {
        Vec::new()
    }

    fn publisher(&self) -> Option<Publisher> {
        None
    }

    async fn publish(&self, bodies: Vec<Vec<u8>>) {
        self.0.push_many(bodies).await.unwrap();
    }
}

contract!(Durable);

#[tokio::test]
async fn a_wrong_path_is_named() {
    let error = DurableQueue::<u8>::open("no-such-folder/queue.db").await.unwrap_err();
    assert!(error.to_string().contains("no-such-folder"), "{error}");
}
