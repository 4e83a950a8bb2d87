use crate::fixtures::*;
use stage_core::{
    CallError, Demand, Emitter, Failure, FailureKind, Flow, Producer, consumer, producer,
    testing::ConsumerProbe,
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

struct Waiting {
    input: mpsc::UnboundedReceiver<u8>,
    offset: u8,
    makes_way: bool,
}

impl Producer for Waiting {
    type Event = u8;

    async fn handle_demand(&mut self, _: usize, out: &mut Emitter<u8>) -> Result<Flow, Failure> {
        let next = match self.makes_way {
            true => out.until_interrupted(self.input.recv()).await,
            false => out.until_stopped(self.input.recv()).await,
        };
        out.extend(next.flatten().map(|n| n + self.offset));
        Ok(Flow::Continue)
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_interrupts_a_producer_that_makes_way_and_times_out_on_one_that_does_not() {
    for (makes_way, reply, waited, event) in
        [(true, Ok(0), 0, 11), (false, Err(CallError::Busy), 5, 1)]
    {
        let (sender, input) = mpsc::unbounded_channel();
        let source = producer(Waiting { input, offset: 0, makes_way }).start().await.unwrap();
        let mut probe = ConsumerProbe::with_options(&source, Demand::default()).unwrap();
        sleep(SECOND).await;
        let start = Instant::now();
        assert_eq!(source.call(|state| std::mem::replace(&mut state.offset, 10)).await, reply);
        for _ in 0..2 {
            sender.send(1).unwrap();
            probe.expect([event]).await;
        }
        assert_eq!(start.elapsed(), waited * SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn control_answers_while_a_callback_waits() {
    let (_sender, input) = mpsc::unbounded_channel();
    let source = producer(Waiting { input, offset: 0, makes_way: false }).start().await.unwrap();
    let first = ConsumerProbe::with_options(&source, Demand::up_to(5)).unwrap();
    quiesce().await;
    let mut second = ConsumerProbe::new(&source);
    second.ask(2);
    first.cancel();
    assert_eq!((source.stats().subscribers, source.stats().demand), (1, 2));
    source.try_push(9).unwrap();
    second.expect([9]).await;
}

#[tokio::test(start_paused = true)]
async fn casts_run_in_order_and_are_bounded() {
    let sink = consumer(Collect::default()).start().await.unwrap();
    let cast = |n| sink.cast(move |state| state.0.push(vec![n]));
    assert!((0..10_000).all(|n| cast(n).is_ok()));
    assert_eq!(cast(0), Err(CallError::Full));
    quiesce().await;
    assert_eq!(sink.call(|state| state.0.concat()).await.unwrap(), Vec::from_iter(0..10_000));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_call_ends_the_stage_and_later_calls_say_so() {
    let sink = consumer(Collect::default()).start().await.unwrap();
    assert_eq!(sink.call(|state| state.0[3].len()).await, Err(CallError::Ended));
    assert_eq!(sink.ended().await.unwrap_err().failure().kind(), FailureKind::Panic);
    assert_eq!(sink.call(|_| ()).await, Err(CallError::Ended));
}

#[tokio::test(start_paused = true)]
async fn a_call_emits_before_it_replies_and_within_demand() {
    let (sender, input) = mpsc::unbounded_channel();
    let source = producer(Waiting { input, offset: 5, makes_way: true }).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&source);
    probe.ask(2);
    sender.send(0).unwrap();
    quiesce().await;
    let reply = source.call_emitting(|state, out| {
        out.extend([state.offset + 1, state.offset + 2]);
        "sent"
    });
    assert_eq!((reply.await, source.buffered()), (Ok("sent"), 1));
    source.cast_emitting(|_, out| out.push(8)).unwrap();
    probe.expect([5, 6]).await;
    probe.expect_silence().await;
    probe.ask(2);
    probe.expect([7, 8]).await;
}

#[tokio::test(start_paused = true)]
async fn a_call_emits_while_the_stage_drains_and_up_to_its_panic() {
    let last = stage_core::producer_fn(|_, out| {
        out.extend([1, 2]);
        Ok(Flow::Done)
    });
    let source = producer(last).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&source);
    probe.ask(1);
    probe.expect([1]).await;
    source.call_emitting(|_, out| out.push(3)).await.unwrap();
    probe.ask(2);
    probe.expect([2, 3]).await;

    let source = producer(stage_core::Buffer::new()).start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&source, Demand::default()).unwrap();
    let panicked = source.call_emitting(|_, out| {
        out.push(4);
        panic!("after emitting");
    });
    assert_eq!(panicked.await, Err::<(), _>(CallError::Ended));
    probe.expect([4]).await;
}
