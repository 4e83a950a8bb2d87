//! What the worker can be asked to do.

use super::{
    DurableError,
    items::{Fate, Table},
    storage::Backup,
};
use std::path::PathBuf;
use tokio::sync::oneshot;

pub(super) type Reply<T = ()> = oneshot::Sender<Result<T, DurableError>>;

pub(super) enum Command {
    Run(Box<dyn Request>),
    Backup(PathBuf, Reply<Backup>),
    Shutdown,
}

pub(super) trait Request: Send {
    /// May be called again, if its transaction was rolled back.
    fn run(&mut self, table: &mut Table<'_>) -> rusqlite::Result<()>;

    /// The last run was committed. Says whether it takes another to finish.
    fn advance(&mut self) -> bool {
        false
    }

    /// Whether items stay out if it fails.
    fn settles(&self) -> bool {
        false
    }

    fn answer(self: Box<Self>, committed: Result<(), DurableError>);
}

/// Does `work` in one transaction, and gives `answer` the result.
pub(super) struct Call<F, R, A> {
    work: F,
    output: Option<R>,
    answer: A,
}

impl<F, R, A> Call<F, R, A> {
    pub(super) fn new(work: F, answer: A) -> Self {
        Self { work, output: None, answer }
    }
}

impl<F, R: Send, A: FnOnce(Result<R, DurableError>) + Send> Request for Call<F, R, A>
where
    F: FnMut(&mut Table<'_>) -> rusqlite::Result<R> + Send,
{
    fn run(&mut self, table: &mut Table<'_>) -> rusqlite::Result<()> {
        (self.work)(table).map(|output| self.output = Some(output))
    }

    fn answer(self: Box<Self>, committed: Result<(), DurableError>) {
        let Self { output, answer, .. } = *self;
        if let Some(result) = committed.map(|()| output).transpose() {
            answer(result);
        }
    }
}

/// Settles items, in as many transactions as the room on the disk calls for.
pub(super) struct Settle {
    ids: Vec<u64>,
    fate: Fate,
    /// The ids before `committed` are done. The last run went up to `reached`.
    committed: usize,
    reached: usize,
    reply: Reply,
}

impl Settle {
    pub(super) fn new(ids: Vec<u64>, fate: Fate, reply: Reply) -> Self {
        Self { ids, fate, committed: 0, reached: 0, reply }
    }
}

impl Request for Settle {
    fn run(&mut self, table: &mut Table<'_>) -> rusqlite::Result<()> {
        self.reached = self.ids.len().min(self.committed.saturating_add(table.max_rows()));
        table.settle(&self.ids[self.committed..self.reached], &self.fate)
    }

    fn advance(&mut self) -> bool {
        self.committed = self.reached;
        self.committed < self.ids.len()
    }

    fn settles(&self) -> bool {
        true
    }

    fn answer(self: Box<Self>, committed: Result<(), DurableError>) {
        let _ = self.reply.send(committed);
    }
}
