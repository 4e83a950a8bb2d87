//! A whole job with no setting changed: it reads, filters, publishes, and keeps what is malformed.

use crate::fixtures::*;
use rdkafka::producer::FutureRecord;
use stage_broadway::{Batcher, Pipeline};
use stage_producers::{
    Record,
    kafka::{self, Kafka},
    publish::Outgoing,
};
use std::{collections::BTreeSet, ops::Range};

#[derive(serde::Deserialize, serde::Serialize)]
struct Order {
    customer: String,
    status: String,
    amount: f64,
}

async fn bill(options: kafka::Options) -> Result<(), Box<dyn std::error::Error>> {
    let pipeline = Pipeline::builder("orders")
        .producer(Kafka::new(options.clone().group("billing").topic("orders")))
        .process(async |message| {
            let order: Order = message.data.json()?;
            let copy = Outgoing::json(&order)?.with_key(order.customer);
            Ok((order.status != "cancelled").then_some(copy))
        })
        .flatten()
        .batcher(Batcher::sink("paid", kafka::publisher(options.clone().topic("paid"))?))
        .dead_letters(kafka::publisher(options.topic("orders-dead"))?)
        .stop_on_signal()
        .start()
        .await?;

    pipeline.join().await?;
    Ok(())
}

fn is_malformed(number: &usize) -> bool {
    number % 100 == 13
}

fn is_paid(number: &usize) -> bool {
    !is_malformed(number) && !number.is_multiple_of(7)
}

fn customer(number: usize) -> String {
    format!("c{}", number % 20)
}

fn body(number: usize) -> String {
    if is_malformed(&number) {
        return format!("{{\"amount\": {number}");
    }
    let status = if is_paid(&number) { "paid" } else { "cancelled" };
    let order = Order { customer: customer(number), status: status.into(), amount: number as f64 };
    serde_json::to_string(&order).unwrap()
}

struct Shop {
    orders: Topic,
    paid: Topic,
    dead: Topic,
}

impl Shop {
    async fn open(brokers: &str) -> Self {
        let topic = async |name, partitions| Topic::at(brokers, name, partitions, &[]).await;
        let orders = topic("orders", 2).await.read_by("billing");
        Self { orders, paid: topic("paid", 3).await, dead: topic("orders-dead", 1).await }
    }

    /// A number's remainder by 2 is its partition, and so its half is its offset.
    async fn order(&self, numbers: Range<usize>) {
        let send = |number: usize| {
            let (key, body) = (customer(number), body(number));
            let record = FutureRecord::to("orders").partition(number as i32 % 2);
            self.orders.producer.send_result(record.key(&key).payload(&body)).unwrap()
        };
        for confirm in Vec::from_iter(numbers.map(send)) {
            confirm.await.unwrap().unwrap();
        }
    }

    /// Gives the numbers of the outputs and of the dead letters, once the orders are committed.
    async fn results(&self, count: usize) -> (Vec<usize>, Vec<usize>) {
        for partition in 0..2 {
            self.orders.until_committed(partition, count as i64 / 2).await;
        }
        let mut paid = Vec::new();
        for record in self.paid.records().await {
            let number = record.json::<Order>().unwrap().amount as usize;
            assert_eq!(record.text().unwrap(), body(number));
            assert_eq!(record.key(), Some(customer(number).as_bytes()));
            paid.push(number);
        }
        let mut dead = Vec::new();
        for letter in self.dead.records().await {
            let number = letter.text().unwrap().rsplit_once(' ').unwrap().1.parse().unwrap();
            assert_eq!(letter.text().unwrap(), body(number));
            assert_eq!(letter.key(), Some(customer(number).as_bytes()));
            assert_eq!(header(&letter, "stage-origin"), format!("orders/1@{}", number / 2));
            assert!(header(&letter, "stage-reason").contains("not the expected JSON"));
            dead.push(number);
        }
        (paid, dead)
    }
}

/// The numbers in the order in which each first came.
fn without_repeats(mut numbers: Vec<usize>) -> Vec<usize> {
    let mut seen = BTreeSet::new();
    numbers.retain(|&number| seen.insert(number));
    numbers
}

fn assert_right((mut paid, mut dead): (Vec<usize>, Vec<usize>), count: usize) {
    assert!((0..20).all(|key| paid.iter().filter(|&it| it % 20 == key).is_sorted()), "{paid:?}");
    paid.sort();
    dead.sort();
    assert_eq!(paid, Vec::from_iter((0..count).filter(is_paid)));
    assert_eq!(dead, Vec::from_iter((0..count).filter(is_malformed)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_job_gets_past_malformed_records_and_through_an_outage() {
    let node = Node::start("kafka", "").await;
    let shop = Shop::open(&node.address("kafka")).await;
    let check = async {
        shop.order(0..1000).await;
        assert_right(shop.results(1000).await, 1000);

        // The last of these are in the job, and not committed, when the broker dies.
        shop.order(1000..11_000).await;
        node.kill().await;
        // Longer than a publisher waits for a confirm.
        let_pass(11_000).await;
        node.revive().await;
        shop.order(11_000..12_000).await;
        let (paid, dead) = shop.results(12_000).await;
        assert_right((without_repeats(paid), without_repeats(dead)), 12_000);
    };
    tokio::select! {
        () = check => {}
        result = bill(kafka::Options::new().brokers(&shop.orders.brokers)) => {
            panic!("the job has ended with {result:?}")
        }
    }
}
