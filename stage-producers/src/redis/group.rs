use super::{
    Delivery,
    connection::Connection,
    due::Due,
    error::Error,
    holds::{Entry, Hold, Holds},
    id::Id,
    plan::Plan,
    reply,
};
use crate::broker::status::Status;
use redis::{Cmd, Value, cmd};
use stage_core::{Backoff, Failure, StageContext};
use std::time::Duration;

/// The most entries in one request. The server does nothing else while it answers.
pub(super) const MOST_PER_REQUEST: usize = 1000;

/// Between tries of a request that someone waits for.
pub(super) const BETWEEN_TRIES: Backoff =
    Backoff::exponential(Duration::from_millis(100), Duration::from_secs(1));

/// A delay is cut to a century, which a script can count in milliseconds.
const LONGEST_DELAY: Duration = Duration::from_secs(100 * 365 * 86_400);

macro_rules! script {
    ($name:literal) => {
        concat!(include_str!("scripts/prelude.lua"), include_str!(concat!("scripts/", $name)))
    };
}

/// This consumer's requests to its group. They keep `holds` and `due` in step with the server.
pub(super) struct Group {
    pub(super) plan: Plan,
    pub(super) status: Status,
    pub(super) holds: Holds,
    pub(super) due: Due,
    context: StageContext,
    consumer: String,
    /// Two, so that no ack or renewal waits behind a large reply.
    reads: Connection,
    pub(super) writes: Connection,
}

/// What a sweep makes of entries that are pending under this consumer's name, but not held.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Strays {
    /// An earlier process has left them.
    Inherited,
    /// The reply that brought them was lost.
    Missed,
    /// None is expected, so they get as long as any other consumer's.
    Unexpected,
}

pub(super) struct Swept {
    pub(super) last_delivered: Id,
    pub(super) is_complete: bool,
}

/// An entry to hand back.
#[derive(Clone, Copy)]
pub(super) struct Parking {
    pub(super) hold: Hold,
    /// Those that count against it.
    pub(super) deliveries: u32,
    /// `None` for a release, which goes ahead of all new entries.
    pub(super) delay: Option<Duration>,
}

impl Group {
    pub(super) fn new(plan: Plan, context: &StageContext) -> Self {
        let consumer = match (&plan.consumer, context.index()) {
            (Some(name), 0) => name.clone(),
            (Some(name), index) => format!("{name}#{index}"),
            (None, _) => format!("stage-{}-{:016x}", std::process::id(), fastrand::u64(..)),
        };
        Self {
            // The reader has a back-off of its own.
            reads: Connection::new(plan.endpoint.clone(), Backoff::stop()),
            writes: Connection::new(plan.endpoint.clone(), BETWEEN_TRIES),
            status: Status::new(context.clone()),
            holds: Holds::default(),
            due: Due::default(),
            context: context.clone(),
            consumer,
            plan,
        }
    }

    /// The name of the entry with this id.
    pub(super) fn origin(&self, id: Id) -> String {
        format!("{}@{id}", self.plan.stream)
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.context.is_stopping()
    }

    /// Creates the group after this id, or else at the end, unless another has just done so.
    pub(super) async fn create(&self, after: Option<Id>) -> Result<(), Failure> {
        let mut create = cmd("XGROUP");
        create.arg("CREATE").arg(&self.plan.stream).arg(&self.plan.group);
        create.arg(after.map_or("$".into(), |id| id.to_string())).arg("MKSTREAM");
        match self.reads.call(&create).await {
            Err(failure) if Error::code_of(&failure) != "BUSYGROUP" => Err(failure),
            _ => Ok(()),
        }
    }

    /// Fails if the key is not the user's, or holds something other than a stream.
    pub(super) async fn check_key(&self, setting: &str, key: &str) -> Result<(), Failure> {
        match self.reads.call(cmd("XLEN").arg(key)).await {
            Err(failure) if matches!(Error::code_of(&failure), "WRONGTYPE" | "NOPERM") => {
                Err(Failure::permanent(format!("`{setting}` is `{key}`: {failure}")))
            }
            result => result.map(drop),
        }
    }

    /// Parks what consumers have abandoned. Gives `None` if there is no group. No fetch may be
    /// under way, since what that brings is not held yet.
    pub(super) async fn sweep(&self, strays: Strays) -> Result<Option<Swept>, Failure> {
        let claim_after = millis(self.plan.claim_after);
        let mut sweep = self.eval(script!("sweep.lua"));
        sweep.arg(claim_after).arg(if strays == Strays::Unexpected { claim_after } else { 0 });
        sweep.arg(u8::from(strays == Strays::Inherited));
        self.holds.all().iter().for_each(|hold| _ = sweep.arg(hold.id));
        reply::parse(self.reads.call(&sweep).await?, |swept| {
            if swept == Value::Nil {
                return Some(None);
            }
            let [last, trimmed, more, wait] = reply::tuple(swept)?;
            self.note_parked(trimmed, wait)?;
            let is_complete = reply::count(more)? == 0;
            Some(Some(Swept { last_delivered: reply::id(last)?, is_complete }))
        })
    }

    /// Claims up to `count` parked entries that are due, of which at most `retries` were requeued.
    pub(super) async fn take_due(
        &self,
        count: usize,
        retries: usize,
    ) -> Result<Vec<Entry>, Failure> {
        let entry = |taken| {
            let [entry, deliveries, was_abandoned] = reply::tuple(taken)?;
            let deliveries = reply::count(deliveries)?.try_into().unwrap_or(u32::MAX);
            Some((reply::entry(entry, deliveries)?, reply::count(was_abandoned)? == 1))
        };
        self.due.clear();
        let mut take = self.eval(script!("take.lua"));
        reply::parse(self.reads.call(take.arg(count).arg(retries)).await?, |reply| {
            let [taken, trimmed, wait] = reply::tuple(reply)?;
            self.note_parked(trimmed, wait)?;
            let taken: Option<Vec<(Delivery, bool)>> =
                reply::list(taken)?.into_iter().map(entry).collect();
            Some(self.holds.begin(taken?))
        })
    }

    /// Reads entries that no consumer has had. It does not wait for any.
    pub(super) async fn read_new(&self, count: usize) -> Result<Vec<Entry>, Failure> {
        let mut read = cmd("XREADGROUP");
        read.arg("GROUP").arg(&self.plan.group).arg(&self.consumer).arg("COUNT").arg(count);
        read.arg("STREAMS").arg(&self.plan.stream).arg(">");
        let deliveries = reply::parse(self.reads.call(&read).await?, reply::entries)?;
        Ok(self.holds.begin(deliveries.into_iter().map(|delivery| (delivery, false))))
    }

    /// Keeps these from being claimed for another `claim_after`, or finds that they are lost.
    pub(super) async fn renew(&self, holds: &[Hold]) -> Result<(), Failure> {
        for holds in holds.chunks(MOST_PER_REQUEST) {
            let mut renew = self.eval(script!("renew.lua"));
            holds.iter().for_each(|hold| _ = renew.arg(hold.id));
            let kept = match self.write(&renew).await? {
                Some(kept) => reply::parse(kept, reply::list)?,
                None => vec![Value::Int(0); holds.len()],
            };
            let kept = kept.into_iter().map(|it| it == Value::Int(1));
            self.holds.note_renewal(holds.iter().copied().zip(kept));
        }
        Ok(())
    }

    /// Acknowledges those that are still held. After a failure it can be repeated.
    pub(super) async fn ack(&self, mut holds: Vec<Hold>) -> Result<(), Failure> {
        self.holds.retain_held(&mut holds, |&hold| hold);
        for holds in holds.chunks(MOST_PER_REQUEST) {
            let mut ack = cmd("XACK");
            ack.arg(&self.plan.stream).arg(&self.plan.group);
            holds.iter().for_each(|hold| _ = ack.arg(hold.id));
            self.write(&ack).await?;
            self.holds.end(holds.iter().copied());
        }
        Ok(())
    }

    /// Hands back those that are still held. After a failure it can be repeated.
    pub(super) async fn park(&self, mut entries: Vec<Parking>) -> Result<(), Failure> {
        self.holds.retain_held(&mut entries, |entry| entry.hold);
        for entries in entries.chunks(MOST_PER_REQUEST) {
            let mut park = self.eval(script!("park.lua"));
            for Parking { hold, deliveries, delay } in entries {
                let delay = delay.map_or(-1, |delay| millis(delay.min(LONGEST_DELAY)) as i64);
                park.arg(hold.id).arg(deliveries).arg(delay);
            }
            let parked = self.write(&park).await?;
            self.holds.end(entries.iter().map(|entry| entry.hold));
            if let Some(parked) = parked {
                let [trimmed, wait] = reply::parse(parked, reply::tuple)?;
                self.note_parked(trimmed, wait);
            }
        }
        Ok(())
    }

    /// Removes this consumer from the group, if nothing is pending under its name.
    pub(super) async fn leave(&self) -> Result<(), Failure> {
        self.write(&self.eval(script!("leave.lua"))).await.map(drop)
    }

    /// Gives `None` if the group is gone, and with it whatever was to be settled.
    async fn write(&self, command: &Cmd) -> Result<Option<Value>, Failure> {
        match self.writes.call(command).await {
            Err(failure) if Error::code_of(&failure) == "NOGROUP" => Ok(None),
            result => result.map(Some),
        }
    }

    fn eval(&self, script: &str) -> Cmd {
        let mut eval = cmd("EVAL");
        eval.arg(script).arg(1).arg(&self.plan.stream).arg(&self.plan.group).arg(&self.consumer);
        eval
    }

    /// Takes what a script has said of the parked entries.
    fn note_parked(&self, trimmed: Value, wait: Value) -> Option<()> {
        self.due.note(reply::wait(wait));
        let trimmed = reply::count(trimmed)?;
        if trimmed > 0 {
            let stream = &self.plan.stream;
            tracing::warn!(
                stream,
                count = trimmed,
                "entries were trimmed before they were handled"
            );
            self.context.report_discarded(trimmed);
        }
        Some(())
    }
}

/// Rounded up.
pub(super) fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}
