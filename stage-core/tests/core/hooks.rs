use crate::fixtures::*;
use stage_core::{
    CancelReason, Demand, Emitter, Ending, Events, Failure, Flow, Producer, ProducerConsumer,
    StageContext, Subscription, SubscriptionId, producer, producer_consumer,
    testing::{ConsumerProbe, ProducerProbe},
};
use tokio::time::Instant;

struct Noting(Log<&'static str>, &'static str);

impl Noting {
    fn note(&self, hook: &'static str) -> Result<(), Failure> {
        self.0.push(hook);
        if hook == self.1 { Err(format!("{hook} failed").into()) } else { Ok(()) }
    }
}

impl Producer for Noting {
    type Event = u8;

    async fn handle_demand(&mut self, _: usize, out: &mut Emitter<u8>) -> Result<Flow, Failure> {
        out.until_interrupted(std::future::pending::<()>()).await;
        Ok(Flow::Continue)
    }
    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.set_timer(SECOND);
        self.note("init")
    }
    async fn handle_subscribe(&mut self, _: SubscriptionId) -> Result<(), Failure> {
        self.note("subscribe")
    }
    async fn handle_cancel(&mut self, _: SubscriptionId, _: &CancelReason) -> Result<(), Failure> {
        self.note("cancel")
    }
    async fn handle_timer(&mut self, out: &mut Emitter<u8>) -> Result<(), Failure> {
        out.push(1);
        self.note("timer")
    }
    async fn handle_pause(&mut self) -> Result<(), Failure> {
        self.note("pause")
    }
    async fn handle_resume(&mut self) -> Result<(), Failure> {
        self.note("resume")
    }
    async fn prepare_for_draining(&mut self, out: &mut Emitter<u8>) -> Result<(), Failure> {
        out.push(2);
        self.note("drain")
    }
    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        self.note("terminate")
    }
}

#[tokio::test(start_paused = true)]
async fn a_producers_hooks_run_in_order_also_through_map() {
    let log = Log::new();
    let source = producer(Noting(log.clone(), "").map(|n| n * 10)).start().await.unwrap();
    assert_eq!(source.name(), "Noting");
    drop(ConsumerProbe::new(&source));
    let mut probe = ConsumerProbe::with_options(&source, Demand::default()).unwrap();
    probe.expect([10]).await;
    source.pause();
    quiesce().await;
    source.resume();
    quiesce().await;
    source.shutdown().await.unwrap();
    probe.expect([20]).await;
    let order = "init subscribe cancel subscribe timer pause resume drain terminate";
    assert_eq!(log.take().join(" "), order);
}

#[tokio::test(start_paused = true)]
async fn a_failing_hook_is_the_stages_cause() {
    let log = Log::new();
    let error = producer(Noting(log.clone(), "init")).start().await.unwrap_err();
    assert_eq!((error.failure().to_string(), log.take()), ("init failed".into(), vec!["init"]));
    for hook in ["drain", "terminate"] {
        let source = producer(Noting(log.clone(), hook)).start().await.unwrap();
        let error = source.shutdown().await.err().unwrap();
        assert_eq!(error.failure().to_string(), format!("{hook} failed"));
        assert_eq!(log.take(), ["init", "drain", "terminate"]);
    }
}

/// Sums events, and emits the sum a second after the first of them.
#[derive(Default)]
struct Window {
    sum: Option<u64>,
    endings: Vec<Ending>,
}

impl ProducerConsumer for Window {
    type In = u64;
    type Out = u64;

    async fn handle_events(
        &mut self,
        events: Events<'_, u64>,
        out: &mut Emitter<u64>,
    ) -> Result<(), Failure> {
        if self.sum.is_none() {
            out.context().set_timer(SECOND);
        }
        *self.sum.get_or_insert(0) += events.sum::<u64>();
        Ok(())
    }
    async fn handle_timer(&mut self, out: &mut Emitter<u64>) -> Result<(), Failure> {
        out.extend(self.sum.take());
        Ok(())
    }
    async fn handle_cancel(&mut self, _: &Subscription, ending: &Ending) -> Result<(), Failure> {
        self.endings.push(ending.clone());
        Ok(())
    }
    async fn prepare_for_draining(&mut self, out: &mut Emitter<u64>) -> Result<(), Failure> {
        self.handle_timer(out).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_is_flushed_by_its_timer_and_at_the_end() {
    let source = ProducerProbe::start().await;
    let window = producer_consumer(Window::default()).subscribe_to(&source, Demand::default());
    let window = window.start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&window, Demand::default()).unwrap();
    let start = Instant::now();
    source.emit([1, 2]);
    probe.expect([3]).await;
    source.emit([4]);
    source.finish();
    probe.expect([4]).await;
    assert_eq!(start.elapsed(), SECOND);
    assert!(matches!(window.join().await.unwrap().endings[..], [Ending::Finished]));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_timer_does_not_fire() {
    struct Alarm(Option<StageContext>, u32);

    impl Producer for Alarm {
        type Event = ();

        async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
            context.set_timer(SECOND);
            self.0 = Some(context.clone());
            Ok(())
        }
        async fn handle_demand(&mut self, _: usize, _: &mut Emitter<()>) -> Result<Flow, Failure> {
            Ok(Flow::Continue)
        }
        async fn handle_timer(&mut self, _: &mut Emitter<()>) -> Result<(), Failure> {
            self.1 += 1;
            Ok(())
        }
    }

    for (cancels, rings) in [(false, 1), (true, 0)] {
        let stage = producer(Alarm(None, 0)).start().await.unwrap();
        let context = stage.call(|alarm| alarm.0.take()).await.unwrap().unwrap();
        if cancels {
            context.cancel_timer();
        }
        tokio::time::sleep(SECOND * 5).await;
        assert_eq!(stage.call(|alarm| alarm.1).await.unwrap(), rings);
    }
}
