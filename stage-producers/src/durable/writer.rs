//! The way to a queue's worker, which ends when the last of these is dropped, or on `shutdown`.

use super::{
    DurableError, DurableErrorKind,
    items::{Fate, Now, Table},
    request::{Call, Command, Request, Settle},
    worker::{Level, Worker},
};
use stage_core::{AckError, Acknowledger, Failure, async_trait};
use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::sync::{mpsc, oneshot, watch};

/// How many characters of a failure are stored with its item.
const LONGEST_REASON: usize = 1000;

#[derive(Clone)]
pub(super) struct Writer {
    pub(super) path: Arc<Path>,
    pub(super) level: watch::Receiver<Level>,
    commands: mpsc::UnboundedSender<Command>,
}

impl Writer {
    pub(super) async fn open(path: PathBuf) -> Result<Self, DurableError> {
        let (commands, inbox) = mpsc::unbounded_channel();
        let (publish, level) = watch::channel(Level::default());
        let writer = Self { path: path.into(), level, commands };
        let (worker, now) = (Worker::new(writer.path.clone(), inbox, publish), Now::read());
        let (opened, opening) = oneshot::channel();
        writer.spawn(move || worker.run(now, opened))?;
        writer.receive(opening).await?;
        Ok(writer)
    }

    fn spawn(&self, work: impl FnOnce() + Send + 'static) -> Result<(), DurableError> {
        let spawned = std::thread::Builder::new().name("stage-durable".into()).spawn(work);
        spawned
            .map(drop)
            .map_err(|error| DurableError::new(DurableErrorKind::Storage, &self.path, error))
    }

    pub(super) fn closed(&self) -> DurableError {
        DurableError::new(DurableErrorKind::Closed, &self.path, "the queue is closed")
    }

    fn send(&self, request: impl Request + 'static) {
        let _ = self.commands.send(Command::Run(Box::new(request)));
    }

    async fn receive<V>(
        &self,
        result: oneshot::Receiver<Result<V, DurableError>>,
    ) -> Result<V, DurableError> {
        result.await.map_err(|_| self.closed())?
    }

    /// Sends `work` at once. The future gives its result when that is on disk.
    pub(super) fn call<R, F>(&self, work: F) -> impl Future<Output = Result<R, DurableError>>
    where
        R: Send + 'static,
        F: FnMut(&mut Table<'_>) -> rusqlite::Result<R> + Send + 'static,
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
        F: FnMut(&mut Table<'_>) -> rusqlite::Result<R> + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        let answer = move |output: Result<R, _>| drop(reply.send(output.map(committed)));
        self.send(Call::new(work, answer));
        self.receive(result)
    }

    /// Like `call`, for items that are out. A failure also shows in the level, before the answer.
    pub(super) fn settle(
        &self,
        ids: Vec<u64>,
        fate: Fate,
    ) -> impl Future<Output = Result<(), DurableError>> {
        let (reply, result) = oneshot::channel();
        self.send(Settle::new(ids, fate, reply));
        self.receive(result)
    }

    pub(super) async fn backup(&self, path: PathBuf) -> Result<(), DurableError> {
        let (reply, copied) = oneshot::channel();
        let _ = self.commands.send(Command::Backup(path.clone(), reply));
        let backup = self.receive(copied).await?;
        // Syncing a large copy takes long, so the worker does not do it.
        let (reply, finished) = oneshot::channel();
        self.spawn(move || drop(reply.send(backup.finish().map_err(|it| it.explain(&path)))))?;
        self.receive(finished).await
    }

    pub(super) async fn shutdown(&self) {
        let _ = self.commands.send(Command::Shutdown);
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
        self.settle(ids, Fate::Rejected(HashMap::new())).await.map_err(AckError::new)
    }

    async fn reject_with(&self, rejected: Vec<(u64, Option<Failure>)>) -> Result<(), AckError> {
        let (mut ids, mut reasons) = (Vec::new(), HashMap::new());
        for (id, failure) in rejected {
            ids.push(id);
            if let Some(failure) = failure {
                reasons.insert(id, format!("{failure:.LONGEST_REASON$}"));
            }
        }
        self.settle(ids, Fate::Rejected(reasons)).await.map_err(AckError::new)
    }

    async fn requeue(&self, ids: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        self.settle(ids, Fate::Requeued(delay, Now::read())).await.map_err(AckError::new)
    }

    async fn release(&self, ids: Vec<u64>) -> Result<(), AckError> {
        self.settle(ids, Fate::Released).await.map_err(AckError::new)
    }

    fn origin(&self, id: &u64) -> Option<String> {
        Some(format!("{}@{id}", self.path.file_name()?.display()))
    }
}
