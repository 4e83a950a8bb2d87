//! The task that reads ahead, watches for rotations and saves the checkpoint.

use super::{
    backlog::{Backlog, Shared},
    checkpoint::Store,
    directory,
    log::{Log, Progress},
    producer::Plan,
};
use futures::future::{Either, select};
use stage_core::{Failure, PartitionStats, StageContext};
use std::{io, pin::pin, sync::Arc};
use tokio::{
    sync::oneshot,
    task::spawn_blocking,
    time::{Instant, timeout},
};

pub(super) struct Worker {
    plan: Plan,
    shared: Arc<Shared>,
    log: Log,
    store: Store,
    saved_at: Instant,
    /// The saved checkpoint does not have every file that is open.
    must_save: bool,
    save_error: Option<String>,
    has_seen_log: bool,
}

/// What the worker does after a step.
enum Next {
    Step,
    Wait,
}

impl Worker {
    /// Blocks. It writes the checkpoint only once it has found nothing wrong.
    pub(super) fn open(plan: Plan, shared: Arc<Shared>, now: Instant) -> Result<Self, String> {
        let path = plan.path.display();
        let refused = |error: io::Error| format!("cannot open {path}: {error}");
        if directory::current(&plan.path).map_err(refused)?.is_none() {
            let is_awaited = plan.follow || plan.checkpoint.exists();
            let needed = if is_awaited { directory::parent(&plan.path) } else { &plan.path };
            needed.metadata().map_err(refused)?;
        }
        if std::path::absolute(&plan.path).ok() == std::path::absolute(&plan.checkpoint).ok() {
            return Err(format!("{path} cannot be its own checkpoint; name another file"));
        }
        let mut store = Store::open(&plan.checkpoint)?;
        let saved = store.saved().cloned().unwrap_or_default();
        let mut log = Log::new(plan.clone(), shared.clone(), &saved);
        log.look(now).map_err(refused)?;
        let is_known = saved.files.iter().any(|it| Some(it.id) == log.current());
        if store.saved().is_some() && saved.name != directory::name(&plan.path) && !is_known {
            return Err(format!(
                "the checkpoint {} belongs to {:?}, and {path} is another file; give each log a \
                 checkpoint of its own",
                plan.checkpoint.display(),
                saved.name,
            ));
        }
        store.save(log.checkpoint())?;
        let (must_save, save_error, has_seen_log) = (false, None, !saved.files.is_empty());
        Ok(Self { plan, shared, log, store, saved_at: now, must_save, save_error, has_seen_log })
    }

    /// Works until `running` is dropped, and then saves the checkpoint.
    pub(super) async fn run(
        mut self,
        context: StageContext,
        mut running: oneshot::Receiver<()>,
    ) -> Result<(), Failure> {
        let mut reported = None;
        while running.try_recv() == Err(oneshot::error::TryRecvError::Empty) {
            let now = Instant::now();
            let (next, problem);
            ((next, problem), self) = spawn_blocking(move || (self.step(now), self)).await?;
            for warning in self.log.take_warnings() {
                context.report_error(&warning.into());
                reported = Some(String::new());
            }
            match problem.clone() {
                _ if problem == reported => {}
                Some(problem) => context.report_error(&problem.into()),
                None => context.report_recovered(),
            }
            reported = problem;
            context.report_partitions(vec![self.stats(now)]);
            if let Next::Wait = next {
                let wait = self.plan.interval.min(self.plan.checkpoint_interval);
                let room = pin!(timeout(wait, self.shared.room.notified()));
                if let Either::Right(_) = select(room, &mut running).await {
                    break;
                }
            }
        }
        Ok(spawn_blocking(move || self.store.save(self.log.checkpoint())).await??)
    }

    /// One problem must not keep the rest from being done. Gives the first.
    fn step(&mut self, now: Instant) -> (Next, Option<String>) {
        let looked = self.log.look(now);
        self.must_save |= matches!(looked, Ok(true));
        if self.must_save || now - self.saved_at >= self.plan.checkpoint_interval {
            (self.save_error, self.saved_at) = (self.store.save(self.log.checkpoint()).err(), now);
            self.must_save &= self.save_error.is_some();
        }
        let read = (!self.must_save && self.shared.lock().has_room()).then(|| self.log.read(now));
        let next = match read {
            Some(Ok(Progress::Some)) if self.shared.lock().has_room() => Next::Step,
            _ => Next::Wait,
        };
        if !self.plan.follow && looked.is_ok() && matches!(read, Some(Ok(Progress::AtEnd))) {
            self.shared.update(Backlog::complete);
        }
        self.has_seen_log |= self.log.current().is_some();
        let path = self.plan.path.display();
        let error = looked.err().or(read.and_then(Result::err));
        let problem = (error.map(|error| format!("cannot read {path}: {error}")))
            .or(self.save_error.clone())
            .or((!self.has_seen_log).then(|| format!("{path} does not exist yet")));
        (next, problem)
    }

    fn stats(&self, now: Instant) -> PartitionStats {
        let (backlog, mut stats) = (self.shared.lock(), PartitionStats::default());
        let oldest = backlog.oldest_of_all();
        stats.topic = self.plan.path.display().to_string();
        stats.offset = oldest.map(|it| it.0.offset()).or(self.log.offset()).map(|it| it as i64);
        stats.oldest_unsettled = oldest.map(|it| now - it.1);
        stats.blocked = backlog.is_blocked();
        stats
    }
}
