use crate::fixtures::*;
use std::time::Duration;

async fn assert_refused(options: Options, cause: &str) {
    assert!(!format!("{options:?} {:?}", publisher(options.clone())).contains("s3cret"));
    let error = refusal_of(Redis::new(options)).await;
    assert!(error.contains(cause), "{cause} is not in: {error}");
}

#[tokio::test]
async fn a_bad_setting_is_named() {
    let stream = Stream::filled(0..0).await;
    let text = format!("{}-text", stream.key);
    stream.call::<()>(cmd("SET").arg(&[&text, "no stream"])).await;
    let good = || stream.options();
    let cases = [
        (Options::new(), "`url` is missing"),
        (good().url("http://:s3cret@127.0.0.1"), "`url` is not valid"),
        (good().url("redis://user:s3cret"), "`url` is not valid"),
        (good().url("redis://127.0.0.1:1#s3cret@127.0.0.1"), "percent-encoded"),
        (good().url("rediss://127.0.0.1:1/#insecure"), "ca_file"),
        (good().username("user"), "`password` is missing"),
        (good().ca_file("/nowhere.pem"), "`ca_file` is /nowhere.pem"),
        (good().stream(""), "`stream` is missing"),
        (good().group(""), "`group` is missing"),
        (good().consumer("stage:due:0"), "`consumer`"),
        (good().timeout(Duration::ZERO), "`timeout`"),
        (good().claim_after(Duration::MAX), "`claim_after`"),
        (good().prefetch(usize::MAX), "`prefetch`"),
        (good().max_deliveries(0), "`max_deliveries`"),
        (good().requeue_min(MS * 2).requeue_max(MS), "`requeue_min`"),
        (good().dead_letter_stream(&stream.key), "`dead_letter_stream` is the stream"),
        (good().stream(&text), "name a key that is a stream"),
        (good().dead_letter_stream(&text), "`dead_letter_stream` is `"),
    ];
    for (options, cause) in cases {
        assert_refused(options, cause).await;
    }
    assert_eq!(publisher(good().max_len(0)).unwrap_err().setting(), "max_len");
    assert_eq!(publisher(Options::new().url(&stream.url)).unwrap_err().setting(), "stream");
}

#[tokio::test]
async fn a_user_needs_only_the_commands_that_the_guide_lists() {
    let settings = "requirepass s3cret\nuser app on >s3cret ~stage-* +@stream +eval +exists +time";
    let node = Node::start("redis", settings).await;
    let address = node.address("redis");
    let stream = Stream::at(format!("redis://app:s3cret@{address}"));
    let (stage, mut probe) = probed(Redis::new(stream.options().requeue_min(MS))).await;
    stream.add(0..1).await;
    take(&mut probe, 1).await[0].fail("once").await.unwrap();
    ack_all(take(&mut probe, 1).await).await;
    assert_eq!(stage.stats().last_error, None);

    assert_refused(stream.options().stream("not-mine"), "ACL").await;
    assert_refused(stream.options().password("not-s3cret"), "check `username`").await;
    assert_refused(stream.options().url(format!("redis://{address}")), "check `username`").await;
    let publisher = publisher(stream.options()).unwrap();
    let foreign = stage_producers::publish::Outgoing::new("").with_destination("not-mine");
    assert!(publisher.publish(foreign).await.unwrap_err().is_permanent());
}

#[tokio::test]
async fn tls_checks_the_server_and_presents_the_clients_certificate() {
    let node = Node::start("redis", "tls-auth-clients yes").await;
    let stream = Stream::at(format!("rediss://{}", node.address("rediss")));
    let file = |name| node.dir.join(name);
    let known = stream.options().cert_file(file("client.pem")).key_file(file("client.key"));
    assert_refused(known.clone(), "check `ca_file`").await;
    let options = known.ca_file(file("ca.pem"));
    let plain = format!("redis://{}", node.address("redis"));
    assert_refused(options.clone().url(plain), "begin it with rediss").await;
    publisher(options.clone()).unwrap().publish("7").await.unwrap();
    let (_stage, mut probe) = probed(Redis::new(options)).await;
    assert_eq!(numbers(&take(&mut probe, 1).await), [7]);
}

#[tokio::test]
async fn a_cluster_is_refused_by_name() {
    let bus = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let node = Node::start("redis", &format!("cluster-enabled yes\ncluster-port {bus}")).await;
    let stream = Stream::at(format!("redis://{}", node.address("redis")));
    assert_refused(stream.options(), "Cluster is not supported").await;
}
