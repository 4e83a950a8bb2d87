//! Stage beside the code that its users would otherwise write. See `docs/performance.md`.

mod chain;
mod pools;
mod queues;
mod waiting;

fn main() {
    let groups =
        [chain::workloads(), pools::workloads(), waiting::workloads(), queues::workloads()];
    stage_benches::race::run(groups.into_iter().flatten().collect());
}
