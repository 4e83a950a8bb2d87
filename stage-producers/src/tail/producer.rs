use super::{
    Delivery,
    backlog::{Acks, Shared},
    worker::Worker,
};
use crate::MAX_PER_CALL;
use futures::future::{Either, select};
use stage_core::{
    Acker, Action, Backoff, Emitter, Ending, Failure, Flow, Message, Producer, SettingError,
    StageContext,
};
use std::{fmt, iter, path::PathBuf, pin::pin, sync::Arc, time::Duration};
use tokio::{
    sync::oneshot,
    task::{JoinHandle, coop::cooperative, spawn_blocking},
    time::{Instant, timeout_at},
};

/// A producer of the lines of the file at `path`, which it follows as `tail -F` does.
///
/// It reads a new file from its beginning. The `checkpoint` is a small file that says how far the
/// lines are finished, so that the next start goes on from there. It never passes a line that is
/// unfinished.
///
/// ```no_run
/// use stage_broadway::Pipeline;
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let pipeline = Pipeline::builder("shipper")
///     .producer(stage_producers::tail("access.log", "access.checkpoint"))
///     .process(async |message| Ok(message.data.line().number()))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
pub fn tail(path: impl Into<PathBuf>, checkpoint: impl Into<PathBuf>) -> Tail {
    let second = Duration::from_secs(1);
    let plan = Plan {
        path: path.into(),
        checkpoint: checkpoint.into(),
        follow: true,
        max_length: 1 << 20,
        interval: Duration::from_millis(200),
        checkpoint_interval: second,
        rotation_wait: second * 5,
        requeue: Backoff::exponential(second, second * 60),
        on_success: Action::Ack,
        on_failure: Action::Requeue,
    };
    Tail { plan, started: None }
}

/// The producer that [`tail`] makes.
pub struct Tail {
    plan: Plan,
    started: Option<Started>,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) path: PathBuf,
    pub(super) checkpoint: PathBuf,
    pub(super) follow: bool,
    pub(super) max_length: usize,
    pub(super) interval: Duration,
    pub(super) checkpoint_interval: Duration,
    pub(super) rotation_wait: Duration,
    requeue: Backoff,
    on_success: Action,
    on_failure: Action,
}

struct Started {
    acker: Acker<Acks>,
    /// The worker ends when this is dropped.
    running: oneshot::Sender<()>,
    worker: JoinHandle<Result<(), Failure>>,
}

impl Tail {
    /// Whether to wait for more at the end of the file. True by default.
    ///
    /// With false, the producer ends once every line is finished. A last line with no ending then
    /// counts as whole.
    pub fn follow(mut self, follow: bool) -> Self {
        self.plan.follow = follow;
        self
    }

    /// The longest line, in bytes, as for [`lines`](crate::Lines::max_length). 1 MiB by default.
    pub fn max_length(mut self, bytes: usize) -> Self {
        self.plan.max_length = bytes;
        self
    }

    /// How often to look for new lines and for a rotation. 200 ms by default.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.plan.interval = interval;
        self
    }

    /// How often to save the checkpoint, if it has changed. 1 s by default.
    pub fn checkpoint_interval(mut self, interval: Duration) -> Self {
        self.plan.checkpoint_interval = interval;
        self
    }

    /// How long a rotated file must stay unchanged before it is closed. 5 s by default. The wait
    /// begins once the new file has something in it.
    pub fn rotation_wait(mut self, wait: Duration) -> Self {
        self.plan.rotation_wait = wait;
        self
    }

    /// The delays before a requeued line comes again. They double from 1 s to 1 minute by default.
    pub fn requeue_backoff(mut self, backoff: Backoff) -> Self {
        self.plan.requeue = backoff;
        self
    }

    /// What becomes of a line that succeeded. By default it is acked.
    pub fn on_success(mut self, action: Action) -> Self {
        self.plan.on_success = action;
        self
    }

    /// What becomes of a line that failed. By default it is requeued. `Reject` skips it.
    pub fn on_failure(mut self, action: Action) -> Self {
        self.plan.on_failure = action;
        self
    }
}

impl Plan {
    fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("max_length", self.max_length, usize::MAX)?;
        SettingError::check_duration("interval", self.interval)?;
        SettingError::check_duration("checkpoint_interval", self.checkpoint_interval)?;
        self.requeue.check("requeue_backoff")?;
        if self.requeue.delay(1).is_none() {
            let problem = "never tries again; give it delays, or skip failures with `Reject`";
            return Err(SettingError::new("requeue_backoff", problem));
        }
        Ok(())
    }
}

impl Producer for Tail {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        self.plan.check().map_err(Failure::permanent)?;
        let (plan, shared, now) = (self.plan.clone(), Arc::<Shared>::default(), Instant::now());
        let acker = Acker::new(Acks { shared: shared.clone(), requeue: plan.requeue });
        let acker = acker.on_success(plan.on_success).on_failure(plan.on_failure);
        let worker = spawn_blocking(move || Worker::open(plan, shared, now)).await?;
        let (running, is_running) = oneshot::channel();
        let work = worker.map_err(Failure::permanent)?.run(context.clone(), is_running);
        self.started = Some(Started { acker, running, worker: tokio::spawn(work) });
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        let Started { acker, worker, .. } = self.started.as_mut().ok_or("`init` was not called")?;
        let shared = &acker.acknowledger().shared;
        loop {
            let (now, mut count) = (Instant::now(), 0);
            let (is_done, due) = shared.update(|backlog| {
                let lines = iter::from_fn(|| backlog.take(now)).take(demand.min(MAX_PER_CALL));
                for (line, token) in lines {
                    let is_again = line.receive_count() > 1;
                    out.push(acker.message(line, token).with_redelivered(is_again));
                    count += 1;
                }
                (backlog.is_done(), backlog.next_due())
            });
            if count > 0 || is_done {
                return Ok(if is_done { Flow::Done } else { Flow::Continue });
            }
            let changed = async {
                match due {
                    Some(due) => drop(timeout_at(due, shared.changed.notified()).await),
                    None => shared.changed.notified().await,
                }
            };
            let wait = async {
                match select(pin!(changed), &mut *worker).await {
                    Either::Left(_) => None,
                    Either::Right((ended, _)) => Some(ended),
                }
            };
            match out.until_interrupted(cooperative(wait)).await {
                Some(None) => {}
                Some(Some(ended)) => {
                    self.started = None;
                    return ended?.map(|()| Flow::Done);
                }
                None => return Ok(Flow::Continue),
            }
        }
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        let Some(Started { acker, running, worker }) = self.started.take() else { return Ok(()) };
        acker.settled().await;
        drop(running);
        worker.await?
    }
}

impl fmt::Debug for Tail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tail").field(&self.plan).finish()
    }
}
