//! What repeats is logged a few times in ten seconds, with a count of the rest.

use crate::fixtures::*;
use stage_core::{
    Backoff, Buffer, Emitter, Ending, Failure, Flow, Keep, Producer, Restart, contain, producer,
    producer_from, testing::ConsumerProbe,
};
use std::time::Duration;
use tokio::time::sleep;

const BRIEF: Backoff = Backoff::exponential(Duration::from_millis(1), Duration::from_millis(1));

/// The `suppressed` field of each line that has `text`.
fn suppressed(log: &str, text: &str) -> Vec<u64> {
    let field = |line: &str| {
        let (_, rest) = line.split_once("suppressed").expect("the line has a count");
        // A colour code, if there is one, ends in `m`.
        let value = rest.split_once('=').unwrap().1.rsplit('m').next().unwrap();
        value.parse().unwrap()
    };
    log.lines().filter(|line| line.contains(text)).map(field).collect()
}

/// Fails before each event that it emits, and in `terminate`.
struct Flapping {
    failed: bool,
}

impl Producer for Flapping {
    type Event = u8;

    async fn handle_demand(&mut self, _: usize, out: &mut Emitter<u8>) -> Result<Flow, Failure> {
        self.failed = !self.failed;
        if self.failed {
            return Err("down".into());
        }
        out.push(0);
        Ok(Flow::Continue)
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        Err("stuck".into())
    }
}

/// Takes 20 events, and one more when the limit has been renewed.
async fn take_20_and_1(mut probe: ConsumerProbe<u8>) {
    probe.ask(20);
    sleep(11 * SECOND).await;
    probe.ask(1);
    sleep(SECOND).await;
    probe.expect([0; 21]).await;
}

#[tokio::test(start_paused = true)]
async fn panics_in_destructors_do_not_flood_the_log() {
    let log = logged(async {
        contain::discard_each((0..100).map(|_| PanicsOnDrop));
        sleep(10 * SECOND).await;
        contain::discard(PanicsOnDrop);
    });
    assert_eq!(suppressed(&log.await, "a destructor panicked"), [0, 0, 0, 0, 0, 95]);
}

#[tokio::test(start_paused = true)]
async fn recoveries_neither_flood_the_log_nor_crowd_out_the_errors() {
    let log = logged(async {
        let source = producer(Flapping { failed: false }).backoff(BRIEF).start().await.unwrap();
        take_20_and_1(ConsumerProbe::new(&source)).await;
    });
    let log = log.await;
    for text in ["stage recovered", "stage will try again"] {
        assert_eq!(suppressed(&log, text), [0, 0, 0, 0, 0, 15], "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn restarts_and_their_failed_terminations_do_not_flood_the_log() {
    let log = logged(async {
        let mut made = 0;
        let source = producer_from(move || {
            made += 1;
            Flapping { failed: made > 1 }
        });
        let source = source.restart(Restart::limit(100, SECOND).backoff(BRIEF));
        take_20_and_1(ConsumerProbe::new(&source.start().await.unwrap())).await;
    });
    let log = log.await;
    for text in ["stage restarted", "`terminate` failed"] {
        assert_eq!(suppressed(&log, text), [0, 0, 0, 0, 0, 15], "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_buffer_that_sheds_says_how_many_warnings_it_left_out() {
    let log = logged(async {
        let source = producer(Buffer::new()).buffer_size(1).buffer_keep(Keep::Last);
        let source = source.start().await.unwrap();
        (0..21).for_each(|n| source.try_push(n).unwrap());
        sleep(10 * SECOND).await;
        source.try_push(21).unwrap();
    });
    assert_eq!(suppressed(&log.await, "events discarded"), [0, 19]);
}
