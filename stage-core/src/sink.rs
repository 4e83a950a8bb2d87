use crate::Failure;
use std::time::Duration;

/// Writes batches somewhere, and knows the shape of batch that suits that best.
///
/// A pipeline's `Batcher::sink` takes its defaults from it. Every broker's publisher is one.
///
/// ```
/// use stage_core::{Failure, Sink, SinkShape};
///
/// struct Printer;
///
/// impl Sink<String> for Printer {
///     async fn write(&self, lines: &[String]) -> Result<Vec<(usize, Failure)>, Failure> {
///         println!("{}", lines.join("\n"));
///         Ok(Vec::new())
///     }
///
///     fn shape(&self) -> SinkShape {
///         SinkShape::new().size(500)
///     }
/// }
/// ```
pub trait Sink<T>: Send + Sync + 'static {
    /// Writes the items, and gives the index and the failure of each that is not stored. An error
    /// fails them all. It must be safe to write an item again.
    fn write(
        &self,
        items: &[T],
    ) -> impl Future<Output = Result<Vec<(usize, Failure)>, Failure>> + Send;

    /// How it should be called. Asked once.
    fn shape(&self) -> SinkShape {
        SinkShape::new()
    }

    /// How many bytes an item takes, for [`SinkShape::bytes`]. 0 by default.
    fn size_of(&self, item: &T) -> usize {
        let _ = item;
        0
    }
}

/// How a [`Sink`] should be called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct SinkShape {
    /// The most items in one write. 1,000 by default.
    pub size: usize,
    /// The most bytes in one write. A larger item is written alone. 4 MiB by default.
    pub bytes: usize,
    /// How many writes may be in flight. 1 by default.
    pub concurrency: usize,
    /// A write that takes longer has failed. 2 minutes by default.
    pub timeout: Duration,
}

impl SinkShape {
    /// The default shape.
    pub const fn new() -> Self {
        Self { size: 1000, bytes: 4 << 20, concurrency: 1, timeout: Duration::from_secs(120) }
    }

    /// Sets the [`size`](Self#structfield.size).
    pub const fn size(self, size: usize) -> Self {
        Self { size, ..self }
    }

    /// Sets the [`bytes`](Self#structfield.bytes).
    pub const fn bytes(self, bytes: usize) -> Self {
        Self { bytes, ..self }
    }

    /// Sets the [`concurrency`](Self#structfield.concurrency).
    pub const fn concurrency(self, concurrency: usize) -> Self {
        Self { concurrency, ..self }
    }

    /// Sets the [`timeout`](Self#structfield.timeout).
    pub const fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

impl Default for SinkShape {
    fn default() -> Self {
        Self::new()
    }
}
