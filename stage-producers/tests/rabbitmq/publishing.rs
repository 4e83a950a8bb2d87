use crate::fixtures::*;
use stage_broadway::Failure;
use stage_core::Action;
use stage_producers::{
    publish::Outgoing,
    rabbitmq::{
        self, Binding, Options, RabbitMq, Value,
        lapin::{
            BasicProperties,
            types::{AMQPValue, FieldTable},
        },
    },
};

/// For each: nothing for a success, and otherwise whether it is permanent.
fn kinds(results: &[Result<(), Failure>]) -> Vec<Option<bool>> {
    results.iter().map(|it| it.as_ref().err().map(Failure::is_permanent)).collect()
}

#[tokio::test]
async fn what_can_never_be_published_fails_alone() {
    let queue = TestQueue::with(&url(), &[("x-queue-type", "quorum")]).await;
    let publisher = rabbitmq::publisher(queue.options()).unwrap();
    let expiring = BasicProperties::default().with_expiration("soon".into());
    let bad = |number: usize| match Outgoing::new(number.to_string()) {
        it if number == 3 => it.with_destination("nowhere"),
        it if number == 5 => it.with_destination("x".repeat(256)),
        it if number == 7 => it.with_header("large", vec![0; 200_000]),
        it if number == 19 => it.with_amqp_properties(expiring.clone()),
        it => it,
    };
    // The quorum queue confirms later than the return comes.
    for numbers in [0..10, 10..20] {
        let expected =
            Vec::from_iter(numbers.clone().map(|it| [3, 5, 7, 19].contains(&it).then_some(true)));
        assert_eq!(kinds(&publisher.publish_many(numbers.map(bad)).await), expected);
    }
    let arrived = std::collections::BTreeSet::from_iter(queue.drain().await);
    assert!(arrived.into_iter().eq((0..19).filter(|it| ![3, 5, 7].contains(it))));

    let missing = rabbitmq::publisher(queue.options().exchange(unique())).unwrap();
    let results = missing.publish_many(["a", "b"]).await;
    assert!(results.iter().all(|it| {
        it.as_ref().is_err_and(|it| it.is_permanent() && it.to_string().contains("no exchange"))
    }));
}

#[tokio::test]
async fn a_full_queue_is_transient_and_no_message_overtakes_its_key() {
    let queue =
        TestQueue::with(&url(), &[("x-max-length-bytes", "4"), ("x-overflow", "reject-publish")])
            .await;
    let publisher = rabbitmq::publisher(queue.options()).unwrap();
    let results =
        publisher.publish_many(["1111", "2", "3"].map(|it| Outgoing::new(it).with_key("k"))).await;
    assert_eq!(
        (kinds(&results), queue.drain().await),
        (vec![None, Some(false), Some(false)], vec![1111])
    );
}

#[tokio::test]
async fn a_failure_handler_can_dead_letter_a_message_with_its_properties() {
    let (queue, dead) = (TestQueue::new().await, TestQueue::new().await);
    let options = queue.options().binding(Binding::new("amq.direct", "paid")).routing_key("paid");
    assert_eq!(rabbitmq::publisher(options.clone()).unwrap_err().setting(), "routing_key");
    let options = options.exchange("amq.direct");
    let mut typed = FieldTable::default();
    typed.insert("count".into(), AMQPValue::LongInt(3));
    let properties = BasicProperties::default().with_correlation_id("c".into()).with_headers(typed);
    let message = Outgoing::new("7")
        .with_id("id")
        .with_header("tenant", "a")
        .with_amqp_properties(properties);
    rabbitmq::publisher(options).unwrap().publish(message).await.unwrap();

    let dead_letters = rabbitmq::publisher(dead.options()).unwrap();
    let pipeline = pipeline(queue.options()).process(async |_| Err::<(), _>("no".into()));
    let pipeline = pipeline.failure_handler(async move |message, failure| {
        dead_letters
            .publish(
                Outgoing::from(&message.data).with_header("reason", failure.as_error().to_string()),
            )
            .await?;
        message.on_failure(Action::Ack);
        Ok(())
    });
    let pipeline = pipeline.start().await.unwrap();
    let (_stage, mut probe) = probed(RabbitMq::new(dead.options())).await;
    let it = take(&mut probe, 1).await.remove(0).data;
    assert_eq!(
        (it.message_id.as_deref(), it.correlation_id.as_deref(), it.persistent),
        (Some("id"), Some("c"), true)
    );
    assert_eq!(Vec::from_iter(it.headers.into_values()), [Value::Int(3), "no".into(), "a".into()]);
    pipeline.shutdown().await.unwrap();
    assert!(queue.drain().await.is_empty());
}

#[tokio::test]
async fn a_resource_alarm_is_named_and_holds_up_no_consumer() {
    let node = Node::start("rabbitmq", "disk_free_limit.absolute = 1000000GB\n").await;
    let queue = TestQueue::with(&format!("amqp://{}", node.address("amqp")), &[]).await;
    let patience = Options::new().connection(rabbitmq::Connection::new().timeout(MS * 2000));
    let publisher = rabbitmq::publisher(queue.options().merge(patience)).unwrap();
    eventually("it is blocked", async || {
        publisher
            .publish("0")
            .await
            .is_err_and(|it| !it.is_permanent() && it.to_string().contains("blocks"))
    })
    .await;
    probed(RabbitMq::new(queue.options())).await;
}

#[tokio::test]
async fn a_forbidden_routing_key_fails_its_message_alone_unless_it_is_the_publishers_own() {
    let definitions = tempfile::NamedTempFile::new().unwrap();
    let json = serde_json::json!({
        "vhosts": [{"name": "/"}],
        "users": [{"name": "guest", "password": "guest", "tags": ""}],
        "permissions": [{"user": "guest", "vhost": "/", "configure": ".*", "write": ".*", "read": ".*"}],
        "topic_permissions":
            [{"user": "guest", "vhost": "/", "exchange": "amq.topic", "write": "^open", "read": ".*"}],
    });
    std::fs::write(&definitions, json.to_string()).unwrap();
    let settings = format!("load_definitions = {}\n", definitions.path().display());
    let node = Node::start("rabbitmq", &settings).await;
    let queue = TestQueue::with(&format!("amqp://{}", node.address("amqp")), &[]).await;
    let options = queue.options().exchange("amq.topic").binding(Binding::new("amq.topic", "#"));
    let publisher = rabbitmq::publisher(options.routing_key("own")).unwrap();
    let to = |key| Outgoing::new("1").with_destination(key);
    let results = publisher.publish_many([to("closed"), to("open"), Outgoing::new("2")]).await;
    assert_eq!(
        (kinds(&results), queue.drain().await),
        (vec![Some(true), None, Some(false)], vec![1])
    );
}
