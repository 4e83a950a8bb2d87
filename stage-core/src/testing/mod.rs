//! Probes for testing stages (feature `testing`).
//!
//! Their `expect_` methods panic when the expectation fails, as `assert!` does. They wait on
//! tokio's clock, so under `#[tokio::test(start_paused = true)]` they take no real time.

mod check;
mod consumer_probe;
mod producer_probe;

pub use check::check_producer;
pub use consumer_probe::ConsumerProbe;
pub use producer_probe::ProducerProbe;

use std::time::Duration;

/// How long a probe waits for something that is expected.
const PATIENCE: Duration = Duration::from_secs(5);

/// How long nothing must happen to count as silence. Longer than the default poll interval.
const SILENCE: Duration = Duration::from_millis(500);
