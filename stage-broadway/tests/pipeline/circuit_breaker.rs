use crate::fixtures::*;
use stage_broadway::{
    Backoff, Batch, Batcher, CircuitBreaker, Failure, Message, Pipeline, PipelineBuilder, Retry,
    Step,
};
use std::{ops::Range, time::Duration};
use tokio::time::{Instant, sleep};

const MINUTE: Duration = Duration::from_secs(60);

/// A service that is down for a while, and never takes the `poison`. It writes down each call.
#[derive(Clone)]
struct Service {
    down: Range<Instant>,
    poison: Option<u64>,
    calls: Log<u64>,
}

impl Service {
    fn down_for(outage: Duration) -> Self {
        let from = Instant::now() + SECOND;
        Self { down: from..from + outage, poison: None, calls: Log::new() }
    }

    async fn call(&self, items: &[u64]) -> Result<(), Failure> {
        self.calls.push(items[0]);
        sleep(SECOND / 100).await;
        let is_poisoned = self.poison.is_some_and(|poison| items.contains(&poison));
        if self.down.contains(&Instant::now()) || is_poisoned {
            Err("refused".into())
        } else {
            Ok(())
        }
    }

    /// Calls it from a step, or from a batcher of ten, which is named `calls` either way.
    fn behind(
        &self,
        breaker: CircuitBreaker,
        in_batcher: bool,
        attempts: u32,
        builder: PipelineBuilder<u64>,
    ) -> PipelineBuilder<u64, u64> {
        let (service, builder, retry) =
            (self.clone(), builder.process(pass), Retry::attempts(attempts));
        if in_batcher {
            let batcher = Batcher::new("calls", async move |batch: &mut Batch<u64>| {
                service.call(batch).await
            });
            return builder
                .batcher(batcher.size(10).concurrency(2).retry(retry).circuit_breaker(breaker));
        }
        let builder =
            builder.then("calls", async move |it| service.call(&[it.data]).await.map(|()| 0));
        builder.concurrency(8).retry(retry).circuit_breaker(breaker)
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_fails_no_more_than_the_few_that_opened_the_breaker() {
    for (in_batcher, attempts, ordered) in
        [(false, 1, false), (false, 3, true), (true, 1, true), (true, 4, false)]
    {
        let (source, service) = (Recorder::new(), Service::down_for(MINUTE * 10));
        let builder = source.pipeline(0..10_000);
        let builder = if ordered { builder.ordered_by(|it| it.data % 7) } else { builder };
        let pipeline = service
            .behind(CircuitBreaker::after(3), in_batcher, attempts, builder)
            .start()
            .await
            .unwrap();
        sleep(SECOND * 10).await;
        let calls = service.calls.len();
        sleep(MINUTE * 9).await;
        let stats = pipeline.stats();
        // A batch that fails as a probe is searched, with up to five more calls.
        let (calls, most) = (service.calls.len() - calls, if in_batcher { 50 * 6 } else { 50 });
        assert!((15..most).contains(&calls), "{calls}");
        assert_eq!(stats.bottleneck, Step::CircuitBreaker("calls".into()));
        assert!(
            stats
                .health()
                .problems
                .iter()
                .any(|it| it.starts_with("the circuit breaker of `calls` is open, after"))
        );

        let report = pipeline.join().await.unwrap();
        let most = if attempts > 1 {
            0
        } else if in_batcher {
            30
        } else {
            3
        };
        assert!(report.failed <= most && report.succeeded + report.failed == 10_000, "{report:?}");
        assert!(
            report.retried <= 30 && !pipeline.stats().steps.iter().any(|it| it.circuit_open),
            "{in_batcher}: {report:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_poison_message_does_not_keep_it_open() {
    for (in_batcher, has_one_key) in [(false, false), (true, false), (false, true), (true, true)] {
        let (source, began) = (Recorder::new(), Instant::now());
        let service = Service { poison: Some(20), ..Service::down_for(Duration::ZERO) };
        let builder = source.pipeline(0..500);
        let builder = if has_one_key { builder.ordered_by(|_| ()) } else { builder };
        let pipeline =
            service.behind(CircuitBreaker::after(1), in_batcher, 2, builder).start().await.unwrap();
        let report = tokio::time::timeout(HOUR, pipeline.join()).await.unwrap().unwrap();
        assert!(source.tokens(Told::Reject).contains(&20) && report.failed <= 10, "{report:?}");
        assert_eq!(
            began.elapsed() > MINUTE * 15,
            has_one_key,
            "{in_batcher}: {:?}",
            began.elapsed()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_hangs_does_not_keep_it_open() {
    let calls = Log::new();
    let builder =
        Recorder::new().pipeline(0..10).concurrency(2).circuit_breaker(CircuitBreaker::after(1));
    let builder = builder.process(async move |_: &mut Message<u64>| {
        calls.push(());
        match calls.len() {
            1 => Err("down".into()),
            2 => Ok(sleep(HOUR).await),
            _ => Ok(()),
        }
    });
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 5).await;
    assert_eq!(pipeline.stats().succeeded, 8);
}

#[tokio::test(start_paused = true)]
async fn permanent_and_scattered_failures_do_not_open_it() {
    let (builder, began) = (Recorder::new().pipeline(0..1000).concurrency(1), Instant::now());
    let builder =
        builder.circuit_breaker(CircuitBreaker::after(2)).process(async |it| match it.data {
            100..200 => Err(Failure::permanent("bad")),
            n if n % 2 == 1 && n > 200 => Err("unlucky".into()),
            _ => Ok(()),
        });
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().failed, 500);
    assert!(began.elapsed().is_zero());
}

#[tokio::test(start_paused = true)]
async fn a_stop_releases_what_it_holds_and_tries_those_that_have_no_source() {
    for (in_batcher, has_source) in [(false, true), (true, true), (false, false), (true, false)] {
        let builder = match has_source {
            true => Recorder::new().pipeline(0..),
            false => Pipeline::builder("test").producer(paced(0, 1000)),
        };
        let builder =
            Service::down_for(HOUR).behind(CircuitBreaker::after(1), in_batcher, 1, builder);
        let pipeline = builder.start().await.unwrap();
        sleep(MINUTE).await;
        let (began, report) = (Instant::now(), pipeline.shutdown().await.unwrap());
        assert!(began.elapsed() < SECOND * 2 && !report.deadline_reached);
        assert_eq!(
            (report.released > 0, report.failed > 10),
            (has_source, !has_source),
            "{report:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn settings_that_cannot_work_fail_the_start() {
    let cases = [
        (CircuitBreaker::after(0), "`circuit_breaker.failures` is 0"),
        (CircuitBreaker::after(1).backoff(Backoff::stop()), "would never close"),
        (
            CircuitBreaker::after(1).lone_probe_timeout(Duration::ZERO),
            "`circuit_breaker.lone_probe_timeout`",
        ),
    ];
    for (breaker, expected) in cases {
        let error = Pipeline::builder("test")
            .process(pass)
            .circuit_breaker(breaker)
            .start()
            .await
            .unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_poison_batch_does_not_keep_it_open_although_the_others_share_its_keys() {
    let (source, stored, began) = (Recorder::new(), Log::new(), Instant::now());
    let (service, log) =
        (Service { poison: Some(250), ..Service::down_for(MINUTE) }, stored.clone());
    let batcher = Batcher::new("b", async move |batch: &mut Batch<u64>| {
        sleep(SECOND / 2).await;
        service.call(batch).await?;
        Ok(batch.iter().for_each(|&n| log.push(n)))
    });
    let batcher = batcher.retry(Retry::attempts(3)).circuit_breaker(CircuitBreaker::after(1));
    let builder =
        source.pipeline(0..3000).ordered_by(|it| fastrand::Rng::with_seed(it.data).u64(..300));
    builder.process(pass).batcher(batcher).start().await.unwrap().join().await.unwrap();
    assert!(began.elapsed() < MINUTE * 5, "{:?}", began.elapsed());
    let mut told = [source.tokens(Told::Ack), stored.all()];
    told.iter_mut().for_each(|it| it.sort_unstable());
    assert!(told[0] == told[1] && told[0].len() >= 2900);
}
