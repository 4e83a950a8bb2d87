use super::{
    Delivery,
    acks::{Acks, Place},
    backlog::Shared,
    directory,
    worker::Worker,
};
use crate::{MAX_PER_CALL, policy_methods::policy_methods};
use futures::future::{Either, select};
use stage_core::{
    Acker, Action, Backoff, Emitter, Ending, Failure, FailurePolicy, Flow, Message, Producer,
    SettingError, StageContext,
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
/// It has no dead-letter place: a reject skips the line. A message's origin names the log, the file
/// among its rotations and the offset, as in `access.log/5d41402a@1207`.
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
        on_success: Action::Ack,
        policy: FailurePolicy::new().has_dead_letters(false),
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
    on_success: Action,
    policy: FailurePolicy,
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

    /// What becomes of a line that succeeded. By default it is acked.
    pub fn on_success(mut self, action: Action) -> Self {
        self.plan.on_success = action;
        self
    }

    policy_methods!();

    /// Sets [`requeue_min`](Self::requeue_min) and [`requeue_max`](Self::requeue_max) to the
    /// bounds of a back-off.
    pub fn requeue_backoff(self, backoff: Backoff) -> Self {
        self.requeue_min(backoff.min_delay()).requeue_max(backoff.max_delay())
    }

    fn change_policy(mut self, change: impl FnOnce(FailurePolicy) -> FailurePolicy) -> Self {
        self.plan.policy = change(self.plan.policy);
        self
    }
}

impl Plan {
    fn check(&self) -> Result<(), SettingError> {
        SettingError::check_count("max_length", self.max_length, usize::MAX)?;
        SettingError::check_duration("interval", self.interval)?;
        SettingError::check_duration("checkpoint_interval", self.checkpoint_interval)?;
        self.policy.check()
    }
}

impl Producer for Tail {
    type Event = Message<Delivery>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        self.plan.check().map_err(Failure::permanent)?;
        let (plan, shared, now) = (self.plan.clone(), Arc::<Shared>::default(), Instant::now());
        let acker = Acker::new(Acks { shared: shared.clone(), name: directory::name(&plan.path) });
        let acker = acker.on_success(plan.on_success).with_failure_policy(plan.policy);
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
        let Started { acker, worker, .. } = self
            .started
            .as_mut()
            .ok_or_else(|| Failure::permanent("the producer is not running"))?;
        let shared = &acker.acknowledger().shared;
        loop {
            let (now, mut count, mut bytes) = (Instant::now(), 0, 0);
            let (is_done, is_exhausted, due) = shared.update(|backlog| {
                let lines = iter::from_fn(|| backlog.take(now)).take(demand.min(MAX_PER_CALL));
                for (line, token) in lines {
                    count += 1;
                    bytes += line.size();
                    let (offset, deliveries) = (line.offset(), line.receive_count());
                    out.push(
                        acker.message(line, Place { token, offset }).with_deliveries(deliveries),
                    );
                }
                (backlog.is_done(), backlog.is_exhausted(), backlog.next_due())
            });
            if let Some(mean) = bytes.checked_div(count) {
                out.context().report_message_size(mean);
            }
            if !self.plan.follow {
                out.flush();
                out.context().set_exhausted(is_exhausted);
            }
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
                    let ended = ended.unwrap_or_else(|error| Err(error.into()));
                    return ended.map(|()| Flow::Done).map_err(Failure::permanent);
                }
                None => return Ok(Flow::Continue),
            }
        }
    }

    fn failure_policy(&self) -> FailurePolicy {
        self.plan.policy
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
