use crate::fixtures::*;
use stage_broadway::{Batcher, FailureKind, Retry};
use std::task::{Context, Poll};
use tokio::time::{Instant, sleep};
use tower::{BoxError, Service, ServiceBuilder};

#[tokio::test(start_paused = true)]
async fn waiting_until_a_service_is_ready_slows_intake_and_is_outside_the_timeout() {
    let failures = Log::new();
    let log = failures.clone();
    let service = ServiceBuilder::new().rate_limit(1, HOUR).service_fn(async |n: u64| {
        sleep(SECOND * if n == 2 { 3 } else { 1 }).await;
        Ok::<_, BoxError>(n * 2)
    });
    let builder =
        Recorder::new().pipeline(0..50).process_service(service).concurrency(2).timeout(SECOND * 2);
    let builder =
        builder.failure_handler(async move |it, failure| Ok(log.push((it.data, failure.kind()))));
    let pipeline = builder.start().await.unwrap();
    sleep(HOUR / 2).await;
    assert!(pipeline.stats().succeeded == 1 && pipeline.stats().received <= 21);
    assert_eq!(pipeline.join().await.unwrap().succeeded, 49);
    assert_eq!(failures.all(), [(2, FailureKind::Timeout)]);
}

#[tokio::test(start_paused = true)]
async fn calls_of_a_service_overlap_and_are_retried_in_steps_and_batchers() {
    let (calls, began) = (Log::new(), Instant::now());
    let log = calls.clone();
    let double =
        tower::service_fn(async |n: u64| Ok::<_, BoxError>((sleep(SECOND).await, n * 2).1));
    let store =
        ServiceBuilder::new().rate_limit(1, SECOND * 5).service_fn(move |mut items: Vec<u64>| {
            items.sort_unstable();
            log.push(items);
            std::future::ready(if log.len() == 1 { Err("busy") } else { Ok(()) })
        });
    let store = Batcher::service("store", store).handler_timeout(SECOND).retry(Retry::attempts(2));
    let builder = Recorder::new().pipeline(0..3).process(pass).then_service("double", double);
    let report = builder.concurrency(3).batcher(store).start().await.unwrap().join().await.unwrap();
    assert_eq!((report.succeeded, calls.all()), (3, vec![vec![0, 2, 4]; 2]));
    assert_eq!(began.elapsed().as_secs(), 6);
}

/// Takes three calls, and then fails to get ready.
struct Fragile(u32);

impl Service<u64> for Fragile {
    type Response = ();
    type Error = &'static str;
    type Future = std::future::Ready<Result<(), &'static str>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0 += 1;
        Poll::Ready(if self.0 == 4 { Err("closed") } else { Ok(()) })
    }

    fn call(&mut self, _: u64) -> Self::Future {
        std::future::ready(Ok(()))
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_cannot_get_ready_stops_the_pipeline_and_fails_no_message() {
    let source = Recorder::new();
    let pipeline = source.pipeline(0..).process_service(Fragile(0)).start().await.unwrap();
    let error = pipeline.join().await.unwrap_err();
    assert!(error.to_string().contains("closed"), "{error}");
    assert_eq!((source.tokens(Told::Ack), error.report().failed), (vec![0, 1, 2], 0));
}
