//! Stats, gathered from the nodes one after the other.

use super::{
    bottleneck::{Pressure, find_bottleneck, mostly},
    controls::Controls,
};
use crate::{Stats, Status, Step, config::Config, engine::node::Snapshot};
use tokio::time::Instant;

pub(super) fn gather<T>(config: &Config, status: Status, controls: &Controls<T>) -> Stats {
    let (sources, usage) = (controls.inlet.source_stats(), controls.budget.usage());
    let (report, now, mut snapshot) = (&usage.report, Instant::now(), Snapshot::default());
    controls.nodes.iter().for_each(|node| node.report(&mut snapshot));
    let Snapshot { mut steps, mut flattens, stream, with_policy, .. } = snapshot;
    let levels = Vec::from_iter(controls.part_rooms.iter().map(|room| room.usage()));
    // A handler that cannot be cancelled may keep its message beyond the end.
    let has_ended = matches!(status, Status::Finished | Status::Failed);
    if has_ended {
        flattens.iter_mut().for_each(|flatten| flatten.in_flight = 0);
    }
    // The first step's part includes `prepare`.
    steps[0].in_flight = usage.in_first_step;
    steps[0].released += usage.turned_back;
    let batchers = Vec::from_iter(snapshot.batchers.into_values());
    let (unread, in_parts) =
        (stream.map_or(0, |it| it.unread), snapshot.in_parts.min(usage.unsettled));
    let in_batchers: usize = batchers.iter().map(|batcher| batcher.in_flight).sum();
    let beyond_steps = if config.has_parts() { in_parts + with_policy } else { in_batchers };

    let last_progress =
        snapshot.last_progress.unwrap_or(usage.last_progress).max(usage.last_progress);
    let since_progress = now.saturating_duration_since(last_progress);
    let mut diagnosis =
        controls.policy.diagnose(config.stall_timeout, usage.is_blocked.then_some(since_progress));
    (diagnosis.notes, diagnosis.with_policy) = (snapshot.notes, with_policy);
    let mut stats = Stats {
        name: config.name.to_string(),
        status,
        received: report.received,
        succeeded: report.succeeded,
        failed: report.failed,
        released: report.released,
        retried: report.retried,
        discarded: sources.iter().map(|source| source.discarded).sum(),
        ack_failures: report.ack_failures,
        lost_leases: report.lost_leases + sources.iter().map(|it| it.lost_leases).sum::<u64>(),
        in_flight: usage.unsettled,
        max_in_flight: usage.capacity,
        max_waiting: config.max_waiting(),
        in_flight_weight: usage.weight as u64,
        max_in_flight_weight: config.max_in_flight_weight,
        processing: usage.in_steps,
        awaiting_retry: steps.iter().map(|step| step.awaiting_retry).sum(),
        in_parts,
        awaiting_turn: snapshot.awaiting_turn,
        unread,
        settling: usage.unsettled.saturating_sub(usage.in_steps + beyond_steps),
        live_keys: if has_ended { 0 } else { controls.order.live_keys() },
        dead_letters: diagnosis.dead_letters,
        failing: diagnosis.failing,
        kept: diagnosis.kept,
        oldest_unsettled: usage.oldest.map(|at| now.saturating_duration_since(at)),
        since_progress,
        bottleneck: Step::Source,
        stalled: None,
        sources,
        steps,
        flattens,
        batchers,
        diagnosis,
    };
    let taken = in_parts.saturating_sub(levels.iter().map(|level| level.parts).sum());
    let pressure = Pressure {
        is_spent: usage.is_spent || levels.iter().any(|level| level.has_overflow),
        stream_is_full: stream.is_some_and(|it| mostly(unread, it.capacity)),
        with_reader: stream.map_or(0, |_| unread + taken),
    };
    let (bottleneck, heaviest) = find_bottleneck(config, &stats, pressure);
    stats.bottleneck = bottleneck;
    stats.stalled = heaviest.filter(|_| stats.since_progress >= config.stall_timeout);
    stats
}
