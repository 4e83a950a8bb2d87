//! Stage with logs, metrics, a timeout and retries on, beside hand-written code with none of them.
//! See `docs/performance.md`.

mod peers;
mod pipelines;
mod work;

use stage_benches::{
    race::{self, Contender, Workload},
    service,
};
use work::{AllSteps, Arithmetic, Json, Trivial, Work};

fn workload(name: &'static str, contenders: impl Into<Vec<Contender>>) -> Workload {
    Workload { name, events: None, contenders: contenders.into() }
}

fn against_pool(name: &'static str, work: impl Work<work::Body>) -> Workload {
    let stage = Contender::new("stage", move |events| pipelines::one_step(events, work, 10));
    let pool = Contender::new("pool", move |events| peers::pool(events, work));
    workload(name, [stage, pool.target(1.0)])
}

fn wide(name: &'static str, work: impl Work<work::Body>, targets: [Option<f64>; 2]) -> Workload {
    let stage = Contender::new("stage", move |events| pipelines::one_step(events, work, 100));
    let chunked = Contender::new("chunked", move |events| peers::chunked(events, work));
    let limit = Contender::new("limit", move |events| peers::limit(events, work));
    workload(name, [stage, chunked.target(targets[0]), limit.target(targets[1])])
}

fn main() {
    service::install_subscriber_and_recorder();
    let two_micros = Arithmetic::lasting(std::time::Duration::from_micros(2));
    let keyed = [
        Contender::new("stage", |events| pipelines::keyed(events, Json)),
        Contender::new("pool", |events| peers::pool(events, Json)).target(0.9),
    ];
    let steps = [
        Contender::new("stage", move |events| pipelines::steps(events, two_micros)),
        Contender::new("pools", move |events| peers::three_pools(events, two_micros)).target(1.25),
        Contender::new("limit", move |events| peers::limit(events, AllSteps(two_micros))),
    ];
    let split = [
        Contender::new("stage", pipelines::split),
        Contender::new("pools", peers::split).target(1.25),
    ];
    let ordered = [
        Contender::new("stage", move |events| pipelines::ordered(events, two_micros)),
        Contender::new("spawn", move |events| peers::ordered(events, two_micros)).target(1.5),
        Contender::new("limit", move |events| peers::limit(events, two_micros)),
    ];
    race::run(vec![
        against_pool("trivial", Trivial),
        against_pool("json", Json),
        against_pool("2us", two_micros),
        workload("json-keyed", keyed),
        wide("json-wide", Json, [Some(0.75), None]),
        wide("2us-wide", two_micros, [None, Some(0.85)]),
        workload("steps", steps),
        workload("split", split),
        workload("ordered", ordered),
    ]);
}
