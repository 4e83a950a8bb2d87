//! The lines of several logs, one log after another, each line with where it came from.

mod gzip;
mod reader;

pub use gzip::GZIP;

use parking_lot::Mutex;
use reader::Reader;
use stage_broadway::{Emitter, Failure, Flow, Message, Producer, StageContext};
use stage_producers::{Line, Lines};
use std::{
    collections::VecDeque,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

pub struct Entry {
    pub position: Position,
    pub line: Line,
}

#[derive(Clone, Default)]
pub struct Position {
    /// The line's number, counted on through all the logs.
    pub line: u64,
    pub file: Arc<str>,
    pub file_line: u64,
    /// With `--follow`, which of the files that have had that name it is.
    pub file_id: Option<i64>,
}

/// Fails if the log cannot be read. Gives its size, unless it is a pipe.
pub fn check(path: &Path) -> Result<Option<u64>, String> {
    reader::check(path).map_err(|error| format!("cannot open {}: {error}", path.display()))
}

/// How far the logs have been read.
#[derive(Default)]
pub struct Reading {
    file: Mutex<Arc<str>>,
    /// Bytes as they are on disk, so before any decompression.
    bytes: AtomicU64,
    /// Unknown if any log is a pipe.
    total_bytes: Option<u64>,
}

impl Reading {
    pub fn fraction(&self) -> Option<f64> {
        let total = self.total_bytes.filter(|&total| total > 0)?;
        Some(self.bytes.load(Ordering::Relaxed) as f64 / total as f64)
    }
}

pub struct Logs {
    unread: VecDeque<PathBuf>,
    current: Option<Lines>,
    reading: Arc<Reading>,
}

impl Logs {
    /// Checks every log now, so that a mistyped name fails the run before it changes anything.
    pub fn open(paths: &[PathBuf]) -> Result<Self, String> {
        let sizes = paths.iter().map(|path| check(path));
        let total_bytes = sizes.collect::<Result<Vec<_>, _>>()?.into_iter().sum();
        let reading = Arc::new(Reading { total_bytes, ..Reading::default() });
        Ok(Self { unread: paths.to_vec().into(), current: None, reading })
    }

    pub fn reading(&self) -> Arc<Reading> {
        self.reading.clone()
    }

    pub fn into_producer(self) -> impl Producer<Event = Message<Entry>> {
        let (reading, mut position) = (self.reading(), Position::default());
        self.map(move |line: Line| {
            if line.number() == 1 {
                position.file = reading.file.lock().clone();
            }
            (position.line, position.file_line) = (position.line + 1, line.number());
            Message::new(Entry { position: position.clone(), line })
        })
    }

    async fn next_log(&mut self, context: &StageContext) -> Result<(), Failure> {
        self.current = None;
        let Some(path) = self.unread.pop_front() else { return Ok(()) };
        *self.reading.file.lock() = path.to_string_lossy().into();
        let lines = Lines::from_reader(Reader::spawn(path, self.reading())?);
        self.current.insert(lines).init(context).await
    }
}

impl Producer for Logs {
    type Event = Line;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        self.next_log(context).await
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Line>,
    ) -> Result<Flow, Failure> {
        let Some(lines) = &mut self.current else { return Ok(Flow::Done) };
        if lines.handle_demand(demand, out).await? == Flow::Done {
            // The last lines must get their position while their log is still the current one.
            out.flush();
            // Another call would go on without that log.
            self.next_log(out.context()).await.map_err(Failure::permanent)?;
        }
        Ok(if self.current.is_some() { Flow::Continue } else { Flow::Done })
    }

    async fn prepare_for_draining(&mut self, out: &mut Emitter<Line>) -> Result<(), Failure> {
        match &mut self.current {
            Some(lines) => lines.prepare_for_draining(out).await,
            None => Ok(()),
        }
    }
}
