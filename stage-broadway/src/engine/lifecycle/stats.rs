//! Stats, gathered from the parts one after the other.

use super::{
    bottleneck::{self, Pressure, mostly},
    running::Parts,
};
use crate::{FlattenStats, Stats, Status, Step, config::Config};
use tokio::time::Instant;

pub(super) fn gather<T>(config: &Config, status: Status, parts: &Parts<T>) -> Stats {
    let (sources, links, usage) = (parts.inlet.source_stats(), &parts.links, parts.budget.usage());
    let (report, now) = (&usage.report, Instant::now());
    let mut steps = Vec::from_iter(links.steps.iter().map(|step| step.stats()));
    // The first step's part includes `prepare`.
    steps[0].in_flight = usage.in_first;
    steps[0].released += usage.turned_back;
    if let Some(prepare) = &links.prepare {
        prepare.add_to(&mut steps[0]);
    }
    let batchers = Vec::from_iter(links.batchers.iter().map(|batcher| batcher.stats()));
    let flattens = links.flattens.iter().zip(&usage.levels[1..]).map(|(flatten, &level)| {
        let ((parts, waiting), (in_flight, max_in_flight)) = (flatten.counts(), level);
        FlattenStats { parts, waiting, in_flight, max_in_flight }
    });
    let stream = links.stream.as_ref().map(|stream| stream.quota());
    let unread = stream.map_or(0, |quota| quota.held());
    let in_batchers: usize = batchers.iter().map(|batcher| batcher.in_flight).sum();
    let beyond_steps = if config.has_parts() { usage.in_parts } else { in_batchers };

    let since_progress = now.saturating_duration_since(usage.last_progress);
    let diagnosis =
        parts.policy.diagnose(config.stall_timeout, usage.is_blocked.then_some(since_progress));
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
        max_in_flight: usage.total,
        max_waiting: config.max_waiting(),
        in_flight_weight: usage.weight,
        max_in_flight_weight: config.max_in_flight_weight,
        processing: usage.in_steps,
        awaiting_retry: steps.iter().map(|step| step.awaiting_retry).sum(),
        in_parts: usage.in_parts,
        awaiting_turn: links.reorders.iter().map(|reorder| reorder.waiting()).sum(),
        unread,
        settling: usage.unsettled.saturating_sub(usage.in_steps + beyond_steps),
        live_keys: parts.order.live_keys(),
        dead_letters: diagnosis.dead_letters,
        failing: diagnosis.failing,
        kept: diagnosis.kept,
        oldest_unsettled: usage.oldest.map(|at| now.saturating_duration_since(at)),
        since_progress,
        bottleneck: Step::Source,
        stalled: None,
        sources,
        steps,
        flattens: flattens.collect(),
        batchers,
        diagnosis,
    };
    let taken = usage.in_parts.saturating_sub(usage.levels.iter().map(|level| level.0).sum());
    let pressure = Pressure {
        is_spent: usage.is_spent,
        stream_is_full: stream.is_some_and(|quota| mostly(unread, quota.limit())),
        with_reader: stream.map_or(0, |_| unread + taken),
    };
    let (bottleneck, heaviest) = bottleneck::find(config, &stats, pressure);
    stats.bottleneck = bottleneck;
    stats.stalled = heaviest.filter(|_| stats.since_progress >= config.stall_timeout);
    stats
}
