use crate::fixtures::*;
use anyhow::Context;
use stage_broadway::{Batch, Batcher, Failure, FailureClass, Retry};
use std::{error::Error, time::Duration};
use tokio::time::Instant;

#[derive(Debug, PartialEq, thiserror::Error)]
enum ApiError {
    #[error("not found")]
    NotFound,
    #[error("too many requests")]
    TooMany(Duration),
    #[error("unavailable")]
    Unavailable,
}

fn call(n: u64) -> Result<(), ApiError> {
    Err(match n {
        404 => ApiError::NotFound,
        429 => ApiError::TooMany(HOUR),
        _ => ApiError::Unavailable,
    })
}

fn classify(failure: &Failure) -> FailureClass {
    match failure.downcast_ref() {
        Some(ApiError::NotFound) => FailureClass::Permanent,
        Some(&ApiError::TooMany(delay)) => FailureClass::RetryAfter(delay),
        _ => FailureClass::Transient,
    }
}

#[tokio::test(start_paused = true)]
async fn the_failure_handler_reaches_the_original_error_however_it_was_wrapped() {
    let failures = Log::new();
    let log = failures.clone();
    let builder = Recorder::new().pipeline(0..6).concurrency(1).process(async |message| {
        match message.data {
            0 => call(404)?,
            1 => call(404).map_err(Box::<dyn Error + Send + Sync>::from)?,
            2 => call(404).context("fetching").context("enriching")?,
            3 => call(404).map_err(anyhow::Error::from)?,
            4 => call(404).map_err(anyhow::Error::from).map_err(Failure::permanent)?,
            _ => call(404).map_err(Box::<dyn Error>::from).map_err(|it| it.to_string())?,
        }
        Ok(())
    });
    let builder = builder.failure_handler(async move |_, failure| {
        Ok(log.push((failure.to_string(), failure.downcast_ref() == Some(&ApiError::NotFound))))
    });
    builder.start().await.unwrap().join().await.unwrap();
    let mut expected = [true, true, true, true, true, false]
        .map(|found| ("step `processors`: not found".to_owned(), found));
    expected[2].0 = "step `processors`: enriching: fetching: not found".into();
    assert_eq!(failures.all(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_step_or_a_batcher_classes_its_failures_in_one_place() {
    for place in ["step", "batch", "item"] {
        let (tries, began) = (Log::new(), Instant::now());
        let log = tries.clone();
        let call = move |n: u64| {
            log.push((n, began.elapsed().as_secs()));
            if n == 1 { Err(Failure::permanent(ApiError::Unavailable)) } else { Ok(call(n)?) }
        };
        let builder = Recorder::new().pipeline([1, 404, 429, 503]).concurrency(1).process(pass);
        let builder = match place {
            "step" => {
                let builder = builder.then("call", async move |it| call(it.data).map(|()| 0));
                builder.concurrency(1).retry(Retry::attempts(2)).classify(classify)
            }
            _ => {
                let batcher =
                    Batcher::new("b", async move |batch: &mut Batch<u64>| match call(batch[0]) {
                        Err(failure) if place == "item" => Ok(batch.fail(0, failure)),
                        result => result,
                    });
                builder.batcher(batcher.size(1).retry(Retry::attempts(2)).classify(classify))
            }
        };
        builder.start().await.unwrap().join().await.unwrap();
        assert_eq!(
            tries.all(),
            [(1, 0), (404, 0), (429, 0), (503, 0), (503, 0), (429, 3600)],
            "{place}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_classifier_that_panics_leaves_the_failure_as_it_is() {
    let builder = Recorder::new().pipeline([404]).process(async |it| Ok(call(it.data)?));
    let builder = builder.retry(Retry::attempts(2)).classify(|_| panic!("oops"));
    let report = builder.start().await.unwrap().join().await.unwrap();
    assert_eq!((report.retried, report.failed), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_failure_and_a_pipeline_s_error_pass_through_anyhow_with_their_cause() {
    let through = || -> anyhow::Result<()> { Ok(Err(Failure::permanent(ApiError::NotFound))?) };
    let failure = Failure::from(through().context("loading").unwrap_err());
    assert!(failure.is_permanent() && failure.downcast_ref() == Some(&ApiError::NotFound));

    let error =
        Recorder::new().pipeline(0..1).process(pass).concurrency(0).start().await.unwrap_err();
    assert!(error.source().unwrap().is::<stage_broadway::SettingError>());
}
