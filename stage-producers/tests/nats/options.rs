use crate::fixtures::*;
use std::time::Duration;

#[tokio::test]
async fn a_bad_option_is_named_with_no_secret() {
    let url = variable("STAGE_NATS_URL").replace("://", "://user:s3cret@");
    let good = || Options::new().url(&url).stream("s").consumer("c");
    let cases = [
        (Options::new(), "url"),
        (Options::new().url(&url), "stream"),
        (good().url("nats://user:s3cret"), "url"),
        (good().url("nats://user:s3cret%zz@127.0.0.1"), "url"),
        (good().url("nats://s3cret,more@127.0.0.1"), "after a comma"),
        (good().url(""), "url"),
        (good().consumer("a.b"), "consumer"),
        (good().stream("a\r\nPING"), "stream"),
        (good().password("s3cret"), "username"),
        (good().token("s3cret").credentials_file("x"), "only one login"),
        (good().credentials_file("/missing.creds"), "/missing.creds"),
        (good().ca_file("/missing.pem"), "/missing.pem"),
        (good().ca_file("x").tls(false), "tls"),
        (good().cert_file("x"), "key_file"),
        (good().timeout(Duration::ZERO), "timeout"),
        (good().ack_wait(Duration::MAX), "ack_wait"),
        (good().max_ack_pending(0), "max_ack_pending"),
        (good().prefetch(usize::MAX), "prefetch"),
        (good().filter_subject("a..b"), "filter_subject"),
        (good().dead_letter_subject("a.>"), "dead_letter_subject"),
        (good().requeue_min(MS * 2).requeue_max(MS), "requeue_min"),
    ];
    for (options, cause) in cases {
        assert!(!format!("{options:?}").contains("s3cret"));
        let error = refusal_of(Nats::new(options)).await;
        assert!(error.contains(cause), "{cause}: {error}");
    }
    assert_eq!(nats::publisher(good().subject("a b")).unwrap_err().setting(), "subject");
    assert!(!format!("{:?}", nats::publisher(good())).contains("s3cret"));
}

#[test]
fn loaded_options_override_those_of_the_code() {
    let loaded = serde_json::from_str(r#"{"consumer": "b", "ack_wait": "5s", "token": "t"}"#);
    let merged = Options::new().stream("s").consumer("a").merge(loaded.unwrap());
    assert_eq!(merged, Options::new().stream("s").consumer("b").ack_wait(MS * 5000).token("t"));
}
