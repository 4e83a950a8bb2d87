//! From a send to the handler, at 10,000 messages a second.

use stage_benches::race::{is_tiny, runtime};
use stage_broadway::{Message, Pipeline};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

type Samples = Arc<Mutex<Vec<Duration>>>;

/// Sends the time, from a thread of its own, as tokio's timer is too coarse. Gives p50 and p99.
fn measure(samples: &Samples, send: impl Fn(Instant)) -> [Duration; 2] {
    let (began, count) = (Instant::now(), if is_tiny() { 100 } else { 10_000 });
    for n in 0..count {
        std::thread::sleep((Duration::from_micros(100) * n).saturating_sub(began.elapsed()));
        send(Instant::now());
    }
    while samples.lock().unwrap().len() < count as usize {
        std::thread::yield_now();
    }
    let mut samples = Vec::from_iter(samples.lock().unwrap().drain(..));
    samples.sort();
    [50, 99].map(|percent| samples[samples.len() * percent / 100])
}

pub fn report() {
    let (runtime, samples) = (runtime().build().unwrap(), Samples::default());
    let (to_stage, producer) = stage_producers::channel::<Message<Instant>>(10_000);
    let log = samples.clone();
    let pipeline = Pipeline::builder("latency").producer(producer).process(async move |message| {
        log.lock().unwrap().push(message.data.elapsed());
        Ok(())
    });
    let _pipeline = runtime.block_on(pipeline.start()).unwrap();
    let ((to_task, mut times), log) =
        (tokio::sync::mpsc::channel::<Instant>(10_000), samples.clone());
    runtime.spawn(async move {
        while let Some(sent) = times.recv().await {
            log.lock().unwrap().push(sent.elapsed());
        }
    });

    let round = |_| {
        let stage = measure(&samples, |now| to_stage.try_send(Message::new(now)).unwrap());
        [stage, measure(&samples, |now| to_task.try_send(now).unwrap())]
    };
    let rounds = Vec::from_iter((0..if is_tiny() { 1 } else { 7 }).map(round));
    for (index, name) in ["p50", "p99"].into_iter().enumerate() {
        let [stage, peer] = [0, 1].map(|contender| {
            let mut figures = Vec::from_iter(rounds.iter().map(|round| round[contender][index]));
            figures.sort();
            figures[figures.len() / 2]
        });
        println!(
            "latency {name}: stage {stage:.1?}, tokio-mpsc {peer:.1?}, ratio {:.2}",
            stage.div_duration_f64(peer)
        );
    }
}
