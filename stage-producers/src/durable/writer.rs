//! The thread that owns a queue's file. The requests that have gathered share one commit.

use super::{
    DurableError, DurableErrorKind, file,
    table::{Fate, Table, count_live},
};
use rusqlite::Connection;
use stage_core::{AckError, Acknowledger, async_trait};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::sync::{mpsc, oneshot, watch};

const REQUESTS_PER_COMMIT: usize = 1024;

/// How things stand after the latest change.
#[derive(Clone, Copy, Default)]
pub(super) struct Level {
    pub(super) live: usize,
    pub(super) closed: bool,
    /// An item could not be settled, and so stays out until the file is opened again.
    pub(super) stranded: bool,
}

trait Request: Send {
    /// May be called again, if the transaction that it shared was rolled back.
    fn run(&mut self, table: &mut Table<'_>, closed: &mut bool) -> rusqlite::Result<()>;
    fn answer(self: Box<Self>, committed: Result<(), DurableError>);
    /// Whether items stay out if it fails.
    fn settles(&self) -> bool;
}

struct Call<F, R, A> {
    work: F,
    output: Option<R>,
    answer: A,
    settles: bool,
}

impl<F, R: Send, A: FnOnce(Result<R, DurableError>) + Send> Request for Call<F, R, A>
where
    F: FnMut(&mut Table<'_>, &mut bool) -> rusqlite::Result<R> + Send,
{
    fn run(&mut self, table: &mut Table<'_>, closed: &mut bool) -> rusqlite::Result<()> {
        (self.work)(table, closed).map(|output| self.output = Some(output))
    }

    fn answer(self: Box<Self>, committed: Result<(), DurableError>) {
        let Self { output, answer, .. } = *self;
        if let Some(result) = committed.map(|()| output).transpose() {
            answer(result);
        }
    }

    fn settles(&self) -> bool {
        self.settles
    }
}

/// A way to the thread, which ends when the last is dropped, or on `None`.
#[derive(Clone)]
pub(super) struct Writer {
    pub(super) path: Arc<Path>,
    pub(super) level: watch::Receiver<Level>,
    requests: mpsc::UnboundedSender<Option<Box<dyn Request>>>,
}

impl Writer {
    pub(super) async fn open(path: PathBuf) -> Result<Self, DurableError> {
        let (requests, inbox) = mpsc::unbounded_channel();
        let (publish, level) = watch::channel(Level::default());
        let writer = Self { path: path.clone().into(), level, requests };
        let (opened, opening) = oneshot::channel();
        let thread = move || {
            let counted = file::open(&path).and_then(|db| {
                let live = count_live(&db).map_err(|error| DurableError::sqlite(&path, &error))?;
                publish.send_modify(|level| level.live = live);
                Ok(db)
            });
            let _ = opened.send(counted.as_ref().map(drop).map_err(Clone::clone));
            if let Ok(db) = counted {
                serve(db, &path, inbox, &publish);
            }
            publish.send_modify(|level| level.closed = true);
        };
        let spawned = std::thread::Builder::new().name("stage-durable".into()).spawn(thread);
        spawned
            .map_err(|error| DurableError::new(DurableErrorKind::Storage, &writer.path, error))?;
        opening.await.map_err(|_| writer.closed())??;
        Ok(writer)
    }

    pub(super) fn closed(&self) -> DurableError {
        DurableError::new(DurableErrorKind::Closed, &self.path, "the queue is closed")
    }

    /// Sends `work` at once. The future gives its result when that is on disk.
    pub(super) fn call<R, F>(&self, work: F) -> impl Future<Output = Result<R, DurableError>>
    where
        R: Send + 'static,
        F: FnMut(&mut Table<'_>, &mut bool) -> rusqlite::Result<R> + Send + 'static,
    {
        self.call_then(work, |output| output)
    }

    /// Like `call`, and passes the result through `committed`, whether anyone still waits or not.
    pub(super) fn call_then<R, V, F>(
        &self,
        work: F,
        committed: impl FnOnce(R) -> V + Send + 'static,
    ) -> impl Future<Output = Result<V, DurableError>>
    where
        R: Send + 'static,
        V: Send + 'static,
        F: FnMut(&mut Table<'_>, &mut bool) -> rusqlite::Result<R> + Send + 'static,
    {
        self.send(work, committed, false)
    }

    /// Like `call`, for items that are out. A failure also shows in the level, before the answer.
    pub(super) fn settle(
        &self,
        ids: Vec<u64>,
        fate: Fate,
    ) -> impl Future<Output = Result<(), DurableError>> {
        self.send(move |table, _| table.settle(&ids, &fate), |()| (), true)
    }

    fn send<R, V, F>(
        &self,
        work: F,
        committed: impl FnOnce(R) -> V + Send + 'static,
        settles: bool,
    ) -> impl Future<Output = Result<V, DurableError>>
    where
        R: Send + 'static,
        V: Send + 'static,
        F: FnMut(&mut Table<'_>, &mut bool) -> rusqlite::Result<R> + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        let answer = move |output: Result<R, _>| drop(reply.send(output.map(committed)));
        let _ = self.requests.send(Some(Box::new(Call { work, output: None, answer, settles })));
        async { result.await.map_err(|_| self.closed())? }
    }

    pub(super) async fn shutdown(&self) {
        let _ = self.requests.send(None);
        let _ = self.level.clone().wait_for(|_| false).await;
    }
}

#[async_trait]
impl Acknowledger for Writer {
    type Token = u64;

    async fn ack(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Acked).await.map_err(AckError::new)
    }

    async fn reject(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Rejected).await.map_err(AckError::new)
    }

    async fn requeue(&self, ids: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        self.settle(ids, Fate::Requeued(delay)).await.map_err(AckError::new)
    }

    async fn release(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Released).await.map_err(AckError::new)
    }
}

fn serve(
    mut db: Connection,
    path: &Path,
    mut inbox: mpsc::UnboundedReceiver<Option<Box<dyn Request>>>,
    publish: &watch::Sender<Level>,
) {
    let mut gathered = Vec::new();
    while inbox.blocking_recv_many(&mut gathered, REQUESTS_PER_COMMIT) > 0 {
        if gathered.iter().any(Option::is_none) {
            inbox.close();
        }
        let mut requests: Vec<_> = gathered.drain(..).flatten().collect();
        if requests.len() > 1 && commit(&mut db, &mut requests, publish).is_ok() {
            requests.into_iter().for_each(|request| request.answer(Ok(())));
            continue;
        }
        // One at a time, so that a push which does not fit cannot fail the acks that make room.
        for mut request in requests {
            let committed = commit(&mut db, std::slice::from_mut(&mut request), publish);
            if committed.is_err() && request.settles() {
                // A producer that waits for an item to be settled must hear that it was not.
                publish.send_modify(|level| level.stranded = true);
            }
            request.answer(committed.map_err(|error| DurableError::sqlite(path, &error)));
        }
    }
}

fn commit(
    db: &mut Connection,
    requests: &mut [Box<dyn Request>],
    publish: &watch::Sender<Level>,
) -> rusqlite::Result<()> {
    let (before, changes) = (*publish.borrow(), db.total_changes());
    let transaction = db.transaction()?;
    let (mut table, mut closed) = (Table { db: &transaction, live: before.live }, before.closed);
    requests.iter_mut().try_for_each(|request| request.run(&mut table, &mut closed))?;
    let live = table.live;
    transaction.commit()?;
    if db.total_changes() != changes || closed != before.closed {
        publish.send_replace(Level { live, closed, ..before });
    }
    Ok(())
}
