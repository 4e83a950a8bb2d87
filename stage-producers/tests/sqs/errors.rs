//! Which errors are tried again.

use crate::script::*;
use tokio::time::sleep;

const EXPIRED: &str = "Signature expired: 20260101T000000Z is now earlier than 20260101T001000Z";
const EARLY: &str =
    "Signature not yet current: 20260101T002000Z is still later than 20260101T001000Z";
const WRONG_KEY: Fault = Fault::Forbidden(
    "SignatureDoesNotMatch",
    "The request signature we calculated does not match the signature you provided.\n\n\
     The Canonical String for this request should have been\n'x-amz-security-token:SECRET'",
);

/// Receives a message and acks it, while the first two requests of `action` meet `fault`.
async fn gets_past(action: &'static str, fault: Fault) -> bool {
    let script = Script::new();
    let (_stage, mut probe) =
        script.add(["a"], 1).fail(action, &[fault; 2]).probed(options(), 1).await;
    let mut message = probe.receive(1, SECOND * 60).await.unwrap().remove(0);
    sleep(SECOND * 100).await;
    message.ack().await.is_ok() && script.requests(action).len() > 2
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_off_is_waited_out_in_every_request() {
    for fault in [
        Fault::Forbidden("SignatureDoesNotMatch", EXPIRED),
        Fault::Forbidden("InvalidSignatureException", EXPIRED),
        Fault::Forbidden("SignatureDoesNotMatch", EARLY),
        Fault::Error(403, "RequestTimeTooSkewed"),
        Fault::Error(400, "RequestExpired"),
        Fault::Error(400, "RequestInTheFuture"),
        Fault::Error(400, "RequestTimeoutException"),
    ] {
        for action in ["GetQueueUrl", "GetQueueAttributes", RECEIVE, HIDE, DELETE] {
            assert!(gets_past(action, fault).await, "{action} {fault:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn bad_credentials_fail_the_start_but_are_waited_out_once_they_have_worked() {
    for fault in
        [WRONG_KEY, Fault::Error(403, "ExpiredToken"), Fault::Error(403, "InvalidClientTokenId")]
    {
        let producer = Script::new().fail("GetQueueUrl", &[fault]).producer(options());
        assert!(stage_core::producer(producer).start().await.is_err(), "{fault:?}");
        assert!(gets_past(RECEIVE, fault).await && gets_past(DELETE, fault).await, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_throttled_entry_is_tried_again_whoever_is_blamed() {
    assert!(gets_past(DELETE, Fault::FirstEntryWith("RequestThrottled")).await);
}

#[tokio::test(start_paused = true)]
async fn an_error_leaves_out_the_session_token_that_aws_quotes() {
    let producer = Script::new().fail("GetQueueUrl", &[WRONG_KEY]).producer(options());
    let error = stage_core::producer(producer).start().await.unwrap_err();
    let text = format!("{error} {error:?}");
    assert!(text.contains("does not match") && !text.contains("SECRET"), "{text}");
}
