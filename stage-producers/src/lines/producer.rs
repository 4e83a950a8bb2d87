use super::{Line, LineSource, Position, Splitter, source::Input};
use crate::MAX_PER_CALL;
use stage_core::{Emitter, Failure, Flow, Producer, SettingError, StageContext};
use std::fmt;
use tokio::io::AsyncRead;

/// A producer of the [`Line`]s of a file, given its path, or of [`Stdin`](super::Stdin).
///
/// It reads only as far as demand needs, 64 KiB at a time. Lines end at LF or CRLF, or at a lone CR
/// if the first does. A byte-order mark is dropped, and UTF-16 becomes UTF-8. A file that cannot be
/// opened fails `start()`, and an error while reading is a permanent failure.
///
/// ```no_run
/// let from_file = stage_producers::lines("access.log").max_length(4096);
/// let from_stdin = stage_producers::lines(stage_producers::Stdin);
/// let from_memory = stage_producers::Lines::from_reader(&b"one\ntwo"[..]);
/// ```
pub fn lines(source: impl Into<LineSource>) -> Lines {
    let splitter = Splitter::new(1 << 20, Position::default());
    Lines { input: source.into().0, splitter, chunk: Vec::new() }
}

/// The producer that [`lines`] makes.
pub struct Lines {
    input: Input,
    splitter: Splitter,
    chunk: Vec<u8>,
}

impl Lines {
    /// Like [`lines`], for any reader.
    pub fn from_reader(reader: impl AsyncRead + Send + 'static) -> Self {
        lines(LineSource(Input::Reader(Box::pin(reader))))
    }

    /// The longest line, in bytes. 1 MiB by default.
    ///
    /// A longer one is skipped without being held in memory, and emitted with its number and no
    /// content: see [`LineError::TooLong`](super::LineError::TooLong).
    pub fn max_length(mut self, bytes: usize) -> Self {
        self.splitter.max_length = bytes;
        self
    }
}

impl Producer for Lines {
    type Event = Line;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        SettingError::check_count("max_length", self.splitter.max_length, usize::MAX)?;
        self.input.open().await
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Line>,
    ) -> Result<Flow, Failure> {
        loop {
            let mut count = 0;
            out.extend(
                self.splitter.by_ref().take(demand.min(MAX_PER_CALL)).inspect(|_| count += 1),
            );
            if self.splitter.is_finished() {
                return Ok(Flow::Done);
            }
            if count > 0 {
                return Ok(Flow::Continue);
            }
            match out.until_interrupted(self.input.read(&mut self.chunk)).await {
                Some(Ok(())) => self.splitter.feed(&self.chunk),
                // A reader that has failed may go on after a gap, or pretend that it has ended.
                Some(Err(error)) => return Err(Failure::permanent(error)),
                None => return Ok(Flow::Continue),
            }
            // One endless line from a reader that is always ready must not hog the thread.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// What a pipe has given cannot be read again, so the lines in hand are not left behind.
    async fn prepare_for_draining(&mut self, out: &mut Emitter<Line>) -> Result<(), Failure> {
        if !self.input.is_file() {
            out.extend(self.splitter.by_ref());
        }
        Ok(())
    }
}

impl fmt::Debug for Lines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lines").field(&self.input).finish()
    }
}
