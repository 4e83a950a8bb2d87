//! The thread that owns a queue's files. The requests that have gathered share one commit.

use super::{
    items::Now,
    request::{Command, Reply, Request},
    storage::{self, Backup, Fault, Store},
};
use std::{
    collections::VecDeque,
    path::{Path, PathBuf},
    sync::Arc,
};
use tokio::sync::{mpsc, watch};

const REQUESTS_PER_COMMIT: usize = 1024;

/// How things stand after the latest change.
#[derive(Clone, Copy, Default)]
pub(super) struct Level {
    pub(super) live: usize,
    pub(super) closed: bool,
    /// An item could not be settled, and so stays out until the file is opened again.
    pub(super) stranded: bool,
}

pub(super) struct Worker {
    path: Arc<Path>,
    inbox: mpsc::UnboundedReceiver<Command>,
    level: watch::Sender<Level>,
    backups: VecDeque<(PathBuf, Reply<Backup>)>,
}

impl Worker {
    pub(super) fn new(
        path: Arc<Path>,
        inbox: mpsc::UnboundedReceiver<Command>,
        level: watch::Sender<Level>,
    ) -> Self {
        Self { path, inbox, level, backups: VecDeque::new() }
    }

    /// Opens the queue and serves it. The level's channel closes after the files do.
    pub(super) fn run(mut self, now: Now, opened: Reply) {
        let mut opened = Some(opened);
        let served = storage::open(&self.path).and_then(|database| {
            let mut store = Store::new(&database, now)?;
            self.publish(&store);
            opened.take().map(|opened| opened.send(Ok(())));
            self.serve(&mut store);
            store.close();
            Ok(())
        });
        if let (Err(fault), Some(opened)) = (served, opened) {
            let _ = opened.send(Err(fault.explain(&self.path)));
        }
        self.level.send_modify(|level| level.closed = true);
    }

    fn serve(&mut self, store: &mut Store<'_>) {
        loop {
            if let Some((path, reply)) = self.backups.pop_front() {
                self.back_up(store, path, reply);
            } else if store.shrink_step() {
                self.serve_gathered(store, None);
            } else if let Some(first) = self.inbox.blocking_recv() {
                self.serve_gathered(store, Some(first));
            } else {
                return;
            }
        }
    }

    /// Serves `first`, and the commands that are waiting already.
    fn serve_gathered(&mut self, store: &mut Store<'_>, mut first: Option<Command>) {
        let mut requests = Vec::new();
        while requests.len() < REQUESTS_PER_COMMIT {
            match first.take().or_else(|| self.inbox.try_recv().ok()) {
                Some(Command::Run(request)) => requests.push(request),
                Some(Command::Backup(path, reply)) => self.backups.push_back((path, reply)),
                Some(Command::Shutdown) => self.inbox.close(),
                None => break,
            }
        }
        if requests.len() > 1 && self.commit_together(store, &mut requests).is_ok() {
            requests.into_iter().for_each(|request| request.answer(Ok(())));
            return;
        }
        // One at a time, so that a push which does not fit cannot fail the acks that make room.
        for mut request in requests {
            let committed = self.commit_alone(store, &mut *request);
            if committed.is_err() && request.settles() {
                // A producer that waits for an item to be settled must hear that it was not.
                self.level.send_modify(|level| level.stranded = true);
            }
            request.answer(committed.map_err(|fault| fault.explain(&self.path)));
        }
    }

    fn commit_together(
        &self,
        store: &mut Store<'_>,
        requests: &mut [Box<dyn Request>],
    ) -> Result<(), Fault> {
        let changes = store.changes();
        store.try_commit(|table| requests.iter_mut().try_for_each(|request| request.run(table)))?;
        self.publish_if_changed(store, changes);
        Ok(())
    }

    fn commit_alone(&self, store: &mut Store<'_>, request: &mut dyn Request) -> Result<(), Fault> {
        loop {
            let changes = store.changes();
            store.commit(|table| request.run(table))?;
            self.publish_if_changed(store, changes);
            if !request.advance() {
                return Ok(());
            }
        }
    }

    fn publish_if_changed(&self, store: &Store<'_>, changes: u64) {
        if store.changes() != changes || store.items().is_closed() != self.level.borrow().closed {
            self.publish(store);
        }
    }

    fn publish(&self, store: &Store<'_>) {
        let (live, closed) = (store.items().live(), store.items().is_closed());
        self.level.send_modify(|level| *level = Level { live, closed, ..*level });
    }

    fn back_up(&mut self, store: &mut Store<'_>, path: PathBuf, reply: Reply<Backup>) {
        let copied = Backup::copy(store, &path, |store| self.serve_gathered(store, None));
        let _ = reply.send(copied.map_err(|fault| fault.explain(&path)));
    }
}
