use crate::Report;
use slab::Slab;
use stage_core::host::Tally;
use tokio::time::Instant;

/// What has come in, when, and what has become of it.
pub(super) struct Ledger {
    report: Report,
    arrivals: Slab<Arrival>,
    last_progress: Instant,
}

/// Messages that were received together. One that has been weighed is alone.
struct Arrival {
    at: Instant,
    unsettled: usize,
    weight: usize,
}

impl Ledger {
    pub(super) fn new() -> Self {
        Self { report: Report::default(), arrivals: Slab::new(), last_progress: Instant::now() }
    }

    pub(super) fn report(&self) -> &Report {
        &self.report
    }

    pub(super) fn oldest(&self) -> Option<Instant> {
        self.arrivals.iter().map(|(_, arrival)| arrival.at).min()
    }

    /// When a message was last settled, or work came to an empty pipeline.
    pub(super) fn last_progress(&self) -> Instant {
        self.last_progress
    }

    /// Gives the number of their arrival.
    #[inline]
    pub(super) fn receive(&mut self, count: usize, weight: usize, now: Instant) -> u32 {
        if self.arrivals.is_empty() {
            self.last_progress = now;
        }
        self.report.received += count as u64;
        self.arrivals.insert(Arrival { at: now, unsettled: count, weight }) as u32
    }

    /// `arrivals` has how many there were of each. Gives the weight that this frees.
    #[inline]
    pub(super) fn settle(
        &mut self,
        tally: &Tally,
        arrivals: &[(u32, usize)],
        now: Instant,
    ) -> usize {
        self.report.succeeded += tally.succeeded;
        self.report.failed += tally.failed;
        self.report.released += tally.released;
        self.report.lost_leases += tally.lost;
        self.report.ack_failures += tally.ack_failures;
        self.last_progress = now;
        let mut weight = 0_usize;
        for &(arrival, count) in arrivals {
            let left = &mut self.arrivals[arrival as usize].unsettled;
            *left -= count;
            if *left == 0 {
                weight = weight.saturating_add(self.arrivals.remove(arrival as usize).weight);
            }
        }
        weight
    }

    pub(super) fn count_retries(&mut self, count: usize) {
        self.report.retried += count as u64;
    }

    /// Counts all that are unsettled as released, and gives their number.
    pub(super) fn write_off(&mut self) -> usize {
        let rest: usize = self.arrivals.drain().map(|arrival| arrival.unsettled).sum();
        self.report.released += rest as u64;
        rest
    }
}
