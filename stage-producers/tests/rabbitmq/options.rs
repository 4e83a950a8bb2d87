use crate::{fixtures::*, proxy::Proxy};
use stage_broadway::{Batch, Batcher, Pipeline, SettingsLoader, Trigger};
use stage_producers::rabbitmq::{
    Binding, Connection, Consume, Declare, Options, RabbitMq, Value,
    lapin::{
        BasicProperties, ExchangeKind,
        types::{AMQPValue, FieldTable},
        uri::AMQPUri,
    },
};

pub async fn refusal(options: Options) -> String {
    assert!(!format!("{options:?}").contains("s3cret"));
    refusal_of(RabbitMq::new(options)).await
}

#[tokio::test]
async fn bad_options_and_refusals_fail_the_start_with_the_cause_and_no_password() {
    let queue = TestQueue::new().await;
    let good = || queue.options();
    let at = |connection: Connection| good().merge(Options::new().connection(connection));
    for (options, cause) in [
        (Options::new().connection(url()), "`queue`"),
        (Options::new().queue("q"), "`connection`"),
        (good().queue(""), "`declare`"),
        (good().queue("q".repeat(256)), "255 bytes"),
        (good().prefetch_count(0), "`buffer_size`"),
        (good().buffer_size(9).declare(Declare::new().auto_delete(true)), "`prefetch_count`"),
        (good().backoff_min(MS * 900), "`backoff_min`"),
        (good().connection("http://u:s3cret@127.0.0.1"), "`connection.uri`"),
        (good().connection("amqp://127.0.0.1:1/s3cret@127.0.0.1"), "percent-encode"),
        (at(Connection::new().heartbeat(MS * 500)), "`connection.heartbeat`"),
        (at(Connection::new().ca_file("no-such.pem")), "no-such.pem"),
        (good().connection("amqps://127.0.0.1:1?cacertfile=no+such%2epem"), "no+such.pem"),
        (good().connection("amqps://127.0.0.1:1?keyfile=k&password=s3cret"), "`certfile`"),
        (good().connection("amqps://127.0.0.1:1?verify=no"), "`verify_peer`"),
        (at(Connection::new().cert_file("client.pem")), "`key_file`"),
        (at(Connection::new().password("s3cret")), "ACCESS_REFUSED"),
        (at(Connection::new().virtual_host("nowhere")), "NOT_ALLOWED"),
        (good().queue(unique()), "NOT_FOUND"),
        (good().queue(unique()).declare(Declare::new().passive(true)), "NOT_FOUND"),
        (good().binding(Binding::new(unique(), "")), "no exchange"),
        (good().declare(Declare::new().durable(true).auto_delete(true)), "PRECONDITION_FAILED"),
    ] {
        let error = refusal(options).await;
        assert!(error.contains(cause), "{cause} is not in: {error}");
    }
}

#[tokio::test]
async fn a_server_named_queue_is_bound_after_the_hook_and_every_field_arrives() {
    let (client, exchange) = (TestQueue::new().await, unique());
    let binding = Binding::new(&exchange, "").argument("x-match", "all").argument("tenant", "a");
    let options =
        client.options().queue("").declare(Declare::new().exclusive(true)).binding(binding);
    let name = exchange.clone();
    let producer = RabbitMq::new(options.consume(Consume::new().consumer_tag("mine")))
        .after_connect(move |channel| {
            let (name, kind) = (name.as_str().into(), ExchangeKind::Headers);
            async move {
                Ok(channel
                    .exchange_declare(name, kind, Default::default(), Default::default())
                    .await?)
            }
        });
    let (_stage, mut probe) = probed(producer).await;

    let mut headers = FieldTable::default();
    headers.insert("tenant".into(), AMQPValue::LongString("a".into()));
    headers.insert("list".into(), AMQPValue::FieldArray(vec![AMQPValue::ShortInt(-2)].into()));
    let properties = (BasicProperties::default().with_headers(headers).with_delivery_mode(2))
        .with_content_type("a".into())
        .with_content_encoding("b".into())
        .with_correlation_id("c".into())
        .with_reply_to("d".into())
        .with_expiration("900000".into())
        .with_message_id("e".into())
        .with_type("f".into())
        .with_app_id("g".into())
        .with_cluster_id("h".into())
        .with_priority(3)
        .with_timestamp(17);
    client.publish_to(&exchange, "", "unmatched".into(), Default::default()).await.unwrap();
    client.publish_to(&exchange, "key", "7".into(), properties).await.unwrap();
    let it = take(&mut probe, 1).await[0].data.clone();
    assert_eq!(
        (&*it.body, it.exchange, &*it.routing_key, &*it.consumer_tag),
        (&b"7"[..], exchange, "key", "mine")
    );
    assert_eq!(
        (it.delivery_tag, it.persistent, it.priority, it.timestamp),
        (1, true, Some(3), Some(17))
    );
    assert_eq!(
        (it.headers["tenant"].as_str(), &it.headers["list"]),
        (Some("a"), &Value::List(vec![(-2).into()]))
    );
    let texts = [
        it.content_type,
        it.content_encoding,
        it.correlation_id,
        it.reply_to,
        it.expiration,
        it.message_id,
        it.kind,
        it.app_id,
        it.cluster_id,
    ];
    assert_eq!(texts.map(Option::unwrap).concat(), "abcd900000efgh");
}

#[tokio::test]
async fn a_delivery_has_the_user_id_only_if_its_publisher_gave_one() {
    let queue = TestQueue::new().await;
    let user = url().parse::<AMQPUri>().unwrap().authority.userinfo.username;
    let signed = BasicProperties::default().with_user_id(user.as_str().into());
    queue.publish_to("", &queue.name, "0".into(), signed).await.unwrap();
    queue.publish(1..2).await;
    let (_stage, mut probe) = probed(RabbitMq::new(queue.options())).await;
    let got = take(&mut probe, 2).await;
    assert_eq!((&got[0].data.user_id, &got[1].data.user_id), (&Some(user), &None));
}

#[tokio::test]
async fn a_consumer_with_a_priority_argument_is_served_first() {
    let queue = TestQueue::new().await;
    let (_plain, mut plain) = probed(RabbitMq::new(queue.options())).await;
    let options = queue.options().consume(Consume::new().argument("x-priority", 5));
    let (_preferred, mut preferred) = probed(RabbitMq::new(options.prefetch_count(4))).await;
    queue.until_consumers(2).await;
    queue.publish(0..6).await;
    let (first, rest) = (take(&mut preferred, 4).await, take(&mut plain, 2).await);
    assert_eq!(Vec::from_iter(first.iter().chain(&rest).map(number)), [0, 1, 2, 3, 4, 5]);
}

#[tokio::test]
async fn settings_override_the_code_and_reach_the_broker() {
    let (queue, dir) =
        (TestQueue::undeclared(&url(), &unique()).await, tempfile::tempdir().unwrap());
    let (proxy, broker) = (Proxy::start(&url()).await, url().parse::<AMQPUri>().unwrap());
    let path = dir.path().join("rabbitmq.toml");
    let file = "prefetch_count = '2'\non_failure = 'Requeue-Once'\nconsume.exclusive = true\n\
        declare.arguments.x-max-length = 5\n[connection]\nhost = '127.0.0.1'\nname = 'from a file'\n";
    std::fs::write(&path, file).unwrap();
    let variables = [
        ("MQ_CONNECTION__PORT", proxy.port.to_string()),
        ("MQ_CONNECTION__USERNAME", broker.authority.userinfo.username),
        ("MQ_CONNECTION__PASSWORD", broker.authority.userinfo.password),
        ("MQ_CONNECTION__VIRTUAL_HOST", broker.vhost),
    ];
    let loaded = SettingsLoader::new().file(&path).env_from("MQ", variables).load().unwrap();
    let code =
        Options::new().queue(&queue.name).prefetch_count(99).declare(Declare::new().durable(true));
    let _running = probed(RabbitMq::new(code.merge(loaded))).await;
    queue.publish(0..2).await;
    queue.until_ready(0).await;
    queue.publish(2..10).await;
    assert_eq!(queue.drain().await, [5, 6, 7, 8, 9]);
    assert!(proxy.has_carried("from a file"));
    assert!(refusal(queue.options()).await.contains("exclusive use"));
}

#[test]
fn a_connection_loads_as_one_uri_or_several() {
    let load =
        |name, value| SettingsLoader::new().env_from("MQ", [(name, value)]).load::<Options>();
    let two =
        Options::new().connection(Connection::new().uri("amqp://u:a,b@one").uri("amqp://two"));
    for name in ["MQ_CONNECTION", "MQ_CONNECTION__URI"] {
        assert_eq!(load(name, "amqp://u:a,b@one,amqp://two").unwrap(), two);
    }
    let error = load("MQ_PREFETCH_CUONT", "1").unwrap_err().to_string();
    assert!(error.contains("prefetch_count"), "{error}");
}

#[tokio::test]
async fn merge_options_shards_queues_by_index() {
    let queues = [TestQueue::new().await, TestQueue::new().await];
    let names = queues.each_ref().map(|queue| queue.name.clone());
    let pipeline = Pipeline::builder("shards").producers(2, move |_| {
        let names = names.clone();
        RabbitMq::new(Options::new().connection(url()))
            .merge_options(move |index| Options::new().queue(&names[index]))
    });
    let pipeline = pipeline.process(async |_| Ok(())).start().await.unwrap();
    for queue in &queues {
        queue.publish(0..3).await;
    }
    eventually("both are consumed", async || pipeline.stats().succeeded == 6).await;
}

#[tokio::test]
async fn the_default_prefetch_is_50_or_lets_batches_fill() {
    let queue = TestQueue::new().await;
    queue.publish(0..500).await;
    let (stage, probe) = probed(RabbitMq::new(queue.options())).await;
    queue.until_ready(450).await;
    drop(probe);
    stage.shutdown().await.unwrap();

    let batcher = Batcher::new("all", async |_: &mut Batch<()>| Ok(())).timeout(MS * 3_600_000);
    let pipeline =
        pipeline(queue.options()).process(async |_| Ok(())).batcher(batcher).start().await.unwrap();
    eventually("all are batched", async || pipeline.stats().succeeded == 500).await;
    assert_eq!(pipeline.stats().batchers[0].triggers[&Trigger::Size], 5);
}

#[tokio::test]
async fn a_prefetch_too_small_for_a_batch_is_warned_of() {
    let queue = TestQueue::new().await;
    let text = logged(async {
        for prefetch in [99, 100] {
            let batcher = Batcher::new("all", async |_: &mut Batch<()>| Ok(()));
            let pipeline =
                pipeline(queue.options().prefetch_count(prefetch)).process(async |_| Ok(()));
            pipeline.batcher(batcher).start().await.unwrap().shutdown().await.unwrap();
        }
    });
    let text = text.await;
    assert_eq!(text.matches("too small to fill a batch").count(), 1, "{text}");
}

#[tokio::test]
async fn parameters_of_a_uri_that_have_no_effect_are_named_without_their_values() {
    let queue = TestQueue::new().await;
    let uri = format!("{}?heartbeat=5&cacertfile=no-such.pem&password=s3cret&depth=2", url());
    let text = logged(async { drop(probed(RabbitMq::new(queue.options().connection(uri))).await) });
    let text = text.await;
    assert!(
        text.contains(r#""cacertfile, depth, password""#) && !text.contains("s3cret"),
        "{text}"
    );
}

#[test]
fn only_a_port_that_is_left_out_follows_tls() {
    for (uri, tls, port) in [
        ("amqp://u:p@127.0.0.1:5672", true, 5672),
        ("amqp://u:p@127.0.0.1/%2f?x=a:b", true, 5671),
        ("amqp://[::1]", true, 5671),
        ("amqp://[::1]:5672/", true, 5672),
        ("amqps://127.0.0.1:5671", false, 5671),
        ("amqps://127.0.0.1", false, 5672),
    ] {
        let options = Options::new().queue("q").connection(Connection::new().uri(uri).tls(tls));
        let shown = format!("{:?}", RabbitMq::new(options));
        assert!(shown.contains(&format!("port: {port}")), "{uri}: {shown}");
    }
}
