//! Runs contenders in turn, and prints their median rates.

use futures::future::BoxFuture;
use std::time::{Duration, Instant};
use tokio::runtime::{Builder, Runtime};

/// Short rounds are noisier, so there are more of them.
const SHORT_ROUNDS: usize = 9;
const LONG_ROUNDS: usize = 5;
const ROUND_TIME: Duration = Duration::from_millis(400);

/// Whether this is only a check that the benchmark works. `cargo bench` passes `--bench`, and
/// `cargo test --benches` does not.
pub fn is_tiny() -> bool {
    !std::env::args().any(|arg| arg == "--bench")
}

/// The runtime that everything is measured on.
pub fn runtime() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_all();
    builder
}

/// One way to do a workload. Given a number of events, it says how many arrived, and how long
/// that took.
pub struct Contender {
    name: &'static str,
    run: Box<dyn Fn(u64) -> BoxFuture<'static, (u64, Duration)>>,
    /// The least that the first contender's rate should be, as a multiple of this one's.
    target: Option<f64>,
}

impl Contender {
    /// A contender that is timed from start to end.
    pub fn new<F: Future<Output = u64> + Send + 'static>(
        name: &'static str,
        run: impl Fn(u64) -> F + 'static,
    ) -> Self {
        Self::self_timed(name, move |events| timed(run(events)))
    }

    /// A contender that has something to prepare first.
    pub fn self_timed<F>(name: &'static str, run: impl Fn(u64) -> F + 'static) -> Self
    where
        F: Future<Output = (u64, Duration)> + Send + 'static,
    {
        Self { name, run: Box::new(move |events| Box::pin(run(events))), target: None }
    }

    /// Stage should be this many times as fast.
    pub fn target(self, ratio: impl Into<Option<f64>>) -> Self {
        Self { target: ratio.into(), ..self }
    }

    fn rate(&self, runtime: &Runtime, events: u64) -> f64 {
        let (arrived, took) =
            runtime.block_on(runtime.spawn((self.run)(events))).expect("it does not panic");
        assert_eq!(arrived, events, "{} lost or repeated events", self.name);
        events as f64 / took.as_secs_f64()
    }

    /// How many events fill a round.
    fn calibrate(&self, runtime: &Runtime) -> u64 {
        let next = |events| (self.rate(runtime, events) * ROUND_TIME.as_secs_f64()) as u64;
        next(next(20_000) / 4).next_multiple_of(1000)
    }
}

/// Gives the output of `work`, and how long it took.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    (work.await, began.elapsed())
}

/// Contenders for the same work. The first is the one that the others are compared with.
pub struct Workload {
    /// Its name on the command line and in the output.
    pub name: &'static str,
    /// The events in a round. By default each contender gets as many as take it 0.4 s.
    pub events: Option<u64>,
    /// They run in this order, in every round.
    pub contenders: Vec<Contender>,
}

/// Runs the workloads named on the command line, or all.
pub fn run(workloads: Vec<Workload>) {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|arg| !arg.starts_with('-')));
    let names = Vec::from_iter(workloads.iter().map(|workload| workload.name));
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no workload `{unknown}`; choose from: {}", names.join(", "));
        std::process::exit(2);
    }
    let (runtime, mut table) = (runtime().build().expect("a runtime starts"), Vec::new());
    for Workload { name, events, contenders } in workloads {
        if !chosen.is_empty() && !chosen.iter().any(|it| it == name) {
            continue;
        }
        let size = |it: &Contender| {
            if is_tiny() { 200 } else { events.unwrap_or_else(|| it.calibrate(&runtime)) }
        };
        let mut results = Vec::from_iter(contenders.iter().map(|it| (size(it), Vec::new())));
        let rounds =
            std::env::var("BENCH_ROUNDS").ok().and_then(|it| it.parse().ok()).filter(|&it| it > 0);
        let rounds = rounds.unwrap_or(if events.is_some() { LONG_ROUNDS } else { SHORT_ROUNDS });
        for _ in 0..if is_tiny() { 1 } else { rounds } {
            for (contender, (events, rates)) in contenders.iter().zip(&mut results) {
                rates.push(contender.rate(&runtime, *events));
            }
        }
        let mut first = None;
        for (contender, (_, mut rates)) in contenders.iter().zip(results) {
            rates.sort_by(f64::total_cmp);
            let rate = rates[rates.len() / 2];
            println!("{name} {} {rate:.0}", contender.name);
            table.extend(
                first.map(|first: f64| (name, contender.name, first / rate, contender.target)),
            );
            first.get_or_insert(rate);
        }
    }
    println!("\n| workload          | against        |  ratio | target      |\n|---|---|--:|---|");
    for (workload, peer, ratio, target) in table {
        let verdict =
            |target| format!("{target:.2} {}", if ratio >= target { "met" } else { "missed" });
        println!(
            "| {workload:<17} | {peer:<14} | {ratio:>6.2} | {:<11} |",
            target.map(verdict).unwrap_or_default()
        );
    }
}

impl std::fmt::Debug for Contender {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

impl std::fmt::Debug for Workload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple(self.name).field(&self.contenders).finish()
    }
}
