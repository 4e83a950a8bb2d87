use crate::fixtures::*;
use async_nats::{ConnectOptions, jetstream};

async fn create_stream(node: &Node, login: ConnectOptions) -> Options {
    let context = jetstream::new(login.connect(node.address("nats")).await.unwrap());
    context.create_stream("s").await.unwrap();
    Options::new().url(node.address("nats")).stream("s").subject("s").consumer("c").create(true)
}

async fn assert_works(options: Options) {
    nats::publisher(options.clone()).unwrap().publish("x").await.unwrap();
    let (_stage, mut probe) = probed(Nats::new(options.consumer(unique()))).await;
    assert_eq!(texts(&take(&mut probe, 1).await), ["x"]);
}

async fn assert_refused(options: Options, cause: &str) {
    let error = refusal_of(Nats::new(options)).await;
    assert!(error.contains(cause), "{cause}: {error}");
}

#[tokio::test]
async fn a_user_logs_in_by_options_or_by_url_and_is_told_what_it_may_not_do() {
    let users = r#"authorization { users: [
        { user: all, password: "s3cret/@" }
        { user: some, password: s3cret, permissions: { publish: { deny: ["no", "$JS.ACK.>"] } } }
    ] }"#;
    let node = Node::start("nats", users).await;
    let login = ConnectOptions::with_user_and_password("all".into(), "s3cret/@".into());
    let options = create_stream(&node, login).await;
    let log = logged(async {
        assert_works(options.clone().username("all").password("s3cret/@")).await;
        assert_works(options.clone().url(format!("all:s3cret%2F%40@{}", node.address("nats"))))
            .await;
        assert_refused(options.clone().username("all").password("s3cret"), "authorization").await;
    });
    assert!(!log.await.contains("s3cret"));

    let limited = options.username("some").password("s3cret");
    assert_refused(limited.clone(), "may not publish to `$JS.ACK.s.c").await;
    let messages = [Outgoing::new("x").with_destination("no"), "x".into()];
    let publisher = nats::publisher(limited).unwrap();
    let results = publisher.publish_many(messages).await;
    assert!(matches!(&results[..], [Err(it), Ok(())] if it.is_permanent()), "{results:?}");
    let many = publisher.publish_many(vec![Outgoing::new("x").with_destination("no"); 1000]).await;
    assert!(many.into_iter().all(|it| it.unwrap_err().is_permanent()));
}

#[tokio::test]
async fn a_user_who_may_not_read_advisories_still_finds_that_the_consumer_is_deleted() {
    let users = r#"authorization { users: [
        { user: u, password: p, permissions: { subscribe: "_INBOX.>" } }
    ] }"#;
    let node = Node::start("nats", users).await;
    let login = || ConnectOptions::with_user_and_password("u".into(), "p".into());
    let options = create_stream(&node, login()).await.username("u").password("p");
    nats::publisher(options.clone()).unwrap().publish("x").await.unwrap();
    let (_stage, mut probe) = probed(Nats::new(options)).await;
    let old = take(&mut probe, 1).await;
    let context = jetstream::new(login().connect(node.address("nats")).await.unwrap());
    context.delete_consumer_from_stream("c", "s").await.unwrap();
    assert_eq!(texts(&take(&mut probe, 1).await), ["x"]);
    assert!(old[0].is_lost());
}

#[tokio::test]
async fn a_token_logs_in_at_whichever_server_is_up() {
    let (node, down) = tokio::join!(
        Node::start("nats", "authorization { token: s3cret }"),
        Node::start("nats", "")
    );
    down.kill().await;
    let options = create_stream(&node, ConnectOptions::with_token("s3cret".into())).await;
    assert_works(options.clone().token("s3cret")).await;
    let urls = format!("nats://{}, nats://s3cret@{}", down.address("nats"), node.address("nats"));
    assert_works(options.clone().url(urls)).await;
    assert_refused(options.token("not-s3cret"), "authorization").await;
}

#[tokio::test]
async fn tls_checks_both_certificates() {
    let tls = "tls { cert_file: server.pem, key_file: server.key, ca_file: ca.pem, verify: true, timeout: 30 }";
    let node = Node::start("nats", tls).await;
    let [ca, cert, key] = ["ca.pem", "client.pem", "client.key"].map(|it| node.dir.join(it));
    let login = ConnectOptions::new().add_root_certificates(ca.clone());
    let options =
        create_stream(&node, login.add_client_certificate(cert.clone(), key.clone())).await;
    assert_works(options.clone().ca_file(&ca).cert_file(&cert).key_file(&key)).await;
    assert_refused(options.cert_file(cert).key_file(key), "certificate").await;
}

#[tokio::test]
async fn a_credentials_file_logs_in() {
    let node = Node::start("nats", include_str!("data/operator.conf")).await;
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/nats/data/user.creds");
    let login = ConnectOptions::with_credentials_file(file).await.unwrap();
    let options = create_stream(&node, login).await;
    assert_works(options.clone().credentials_file(file)).await;
    assert_refused(options, "authorization").await;
}
