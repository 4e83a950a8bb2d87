//! What Stage costs besides throughput. See `docs/performance.md`.

mod idle;
mod latency;
mod memory;

fn main() {
    if !memory::serve_as_child() {
        latency::report();
        memory::report_allocations();
        memory::report_peaks();
        idle::report();
    }
}
