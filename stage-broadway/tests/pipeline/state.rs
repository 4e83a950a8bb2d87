use crate::fixtures::*;
use stage_broadway::{Batch, Batcher, Failure, Message, Retry};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};
use tokio::time::sleep;

/// Makes states, and counts them.
#[derive(Clone, Default)]
struct Factory {
    made: Arc<AtomicUsize>,
    alive: Arc<()>,
}

struct State {
    calls: u64,
    _alive: Arc<()>,
}

impl Factory {
    fn get(&self) -> impl FnOnce() -> std::future::Ready<Result<State, Failure>> + Clone + use<> {
        let (made, alive) = (self.made.clone(), Arc::downgrade(&self.alive));
        move || {
            made.fetch_add(1, SeqCst);
            std::future::ready(Ok(State { calls: 0, _alive: alive.upgrade().unwrap() }))
        }
    }

    /// How many were made, and how many are left.
    fn counts(&self) -> (usize, usize) {
        (self.made.load(SeqCst), Arc::strong_count(&self.alive) - 1)
    }
}

/// Counts the call, and then errs for good on 1, panics on 3 and runs too long on 5.
async fn misbehave(state: &mut State, n: u64, calls: &Log<u64>) -> Result<(), Failure> {
    state.calls += 1;
    calls.push(state.calls);
    assert!(n != 3, "three");
    sleep(HOUR * u32::from(n == 5)).await;
    if n == 1 { Err(Failure::permanent("one")) } else { Ok(()) }
}

#[tokio::test(start_paused = true)]
async fn a_state_outlasts_a_permanent_error_and_is_made_again_after_a_panic_or_a_timeout() {
    for place in ["first", "later", "batcher"] {
        let (factory, calls) = (Factory::default(), Log::new());
        let (builder, log) = (Recorder::new().pipeline(0..8).concurrency(1), calls.clone());
        let handler = async move |state: &mut State, it: &mut Message<u64>| {
            misbehave(state, it.data, &log).await
        };
        let log = calls.clone();
        let started = match place {
            "first" => {
                builder.process_with_state(factory.get(), handler).timeout(SECOND).start().await
            }
            "later" => {
                let builder =
                    builder.process(pass).then_with_state("later", factory.get(), handler);
                builder.concurrency(1).timeout(SECOND).start().await
            }
            _ => {
                let batcher = Batcher::with_state(
                    "b",
                    factory.get(),
                    async move |state, it: &mut Batch<u64>| misbehave(state, it[0], &log).await,
                );
                builder.process(pass).batcher(batcher.size(1).handler_timeout(SECOND)).start().await
            }
        };
        let pipeline = started.unwrap();
        assert_eq!(pipeline.join().await.unwrap().failed, 3);
        assert_eq!(
            (calls.all(), factory.counts()),
            (vec![1, 2, 3, 4, 1, 2, 1, 2], (3, 0)),
            "{place}"
        );
    }
}

#[tokio::test]
async fn blocking_handlers_have_states_too() {
    let (factory, sums) = (Factory::default(), Log::new());
    let count = |state: &mut State, it: &mut Message<u64>| {
        assert!(it.data != 7, "seven");
        state.calls += 1;
        Ok(state.calls)
    };
    let log = sums.clone();
    let batcher =
        Batcher::blocking_with_state("b", factory.get(), move |state, batch: &mut Batch<u64>| {
            state.calls += batch[0];
            Ok(log.push(state.calls))
        });
    let builder =
        Recorder::new().pipeline([0, 0, 7, 0]).process_blocking_with_state(factory.get(), count);
    let builder = builder.concurrency(1).then_blocking_with_state("later", factory.get(), count);
    builder.concurrency(1).batcher(batcher.size(1)).start().await.unwrap().join().await.unwrap();
    assert_eq!((sums.all(), factory.counts()), (vec![1, 3, 6], (4, 0)));
}

#[tokio::test(start_paused = true)]
async fn there_are_as_many_states_as_workers_also_when_those_become_fewer() {
    let factory = Factory::default();
    let builder = Recorder::new().pipeline(0..).concurrency(8);
    let pipeline = builder
        .process_with_state(factory.get(), async |_, it| slow(it).await)
        .start()
        .await
        .unwrap();
    sleep(SECOND * 10).await;
    assert_eq!(factory.counts(), (8, 8));
    pipeline.set_concurrency(5).unwrap();
    sleep(SECOND * 10).await;
    assert_eq!(factory.counts(), (8, 5));

    pipeline.pause();
    sleep(HOUR).await;
    pipeline.set_concurrency(2).unwrap();
    quiesce().await;
    assert_eq!(factory.counts(), (8, 2));
}

#[tokio::test(start_paused = true)]
async fn a_factory_that_fails_fails_that_try() {
    let tries = Log::new();
    let log = tries.clone();
    let factory = async move || {
        log.push(());
        if log.len() < 3 { Err("refused".into()) } else { Ok(()) }
    };
    let builder = Recorder::new().pipeline([1]).process_with_state(factory, async |(), _| Ok(()));
    let report = builder.retry(Retry::attempts(3)).start().await.unwrap().join().await.unwrap();
    assert_eq!((report.succeeded, report.retried, tries.len()), (1, 2, 3));
}

#[tokio::test(start_paused = true)]
async fn a_factory_that_fails_for_good_stops_the_pipeline_and_fails_no_message() {
    let factory = async || Err::<(), _>(Failure::permanent("wrong password"));
    for in_batcher in [false, true] {
        let source = Recorder::new();
        let builder = source.pipeline(0..).process(pass);
        let builder = match in_batcher {
            true => builder.batcher(Batcher::with_state("b", factory, async |(), _| Ok(()))),
            false => builder.then_with_state("store", factory, async |(), _| Ok(0)),
        };
        let error = builder.start().await.unwrap().join().await.unwrap_err();
        assert!(error.to_string().contains("wrong password"), "{error}");
        assert_eq!(source.tokens(Told::Release).len() as u64, error.report().received);
    }
}
