use super::{
    Delivery,
    fetcher::{Backlog, Fetched, Fetcher},
    group::{Group, MOST_PER_REQUEST},
    holds::Entry,
    plan::Plan,
    settler::Settler,
    watch::Watch,
};
use crate::{
    broker::{prefetch::Prefetch, round_trip::RoundTrip},
    pace::Pace,
};
use futures::{FutureExt, future::join_all};
use stage_core::{AckError, Acker, Acknowledger, Emitter, Failure, Message, StageContext};
use std::{collections::VecDeque, future::pending, mem, sync::Arc, time::Duration};
use tokio::{
    sync::{Mutex, oneshot},
    task::{JoinHandle, JoinSet},
    time::{Instant, sleep, sleep_until, timeout},
};

/// What was read ahead goes back to the group if it is not demanded within this time.
const LONGEST_BUFFERED: Duration = Duration::from_secs(1);

/// Reads what is demanded. It is the producer once that has started.
pub(super) struct Reader {
    context: StageContext,
    group: Arc<Group>,
    acker: Acker<Settler>,
    fetcher: Arc<Mutex<Fetcher>>,
    /// A task, so that it is never abandoned: the server may be handing it entries.
    fetch: Option<JoinHandle<Fetched>>,
    watch: Arc<Watch>,
    /// At most one wait. It outlives a call, since its connection stays blocked.
    watching: JoinSet<Result<bool, Failure>>,
    /// Settlements of entries that were never emitted. If one fails, that shows in the status, and
    /// a sweep finds the entries.
    settling: JoinSet<Result<(), AckError>>,
    /// Each is closed when a release has ended. The next fetch waits for that, or it could read
    /// newer entries ahead of those.
    releases: Vec<oneshot::Receiver<()>>,
    buffer: VecDeque<Entry>,
    prefetch: Prefetch,
    emitted: u64,
    backlog: Backlog,
    next_sweep: Instant,
    /// The last call has left demand unmet.
    is_awaited: bool,
    has_worked: bool,
    pace: Pace,
}

enum Event {
    Fetched(Fetched),
    Watched(Result<bool, Failure>),
    /// It is time to fetch.
    Due,
}

impl Reader {
    /// A server that is out of reach is no error here, and `produce` tries again.
    pub(super) async fn start(plan: Plan, context: &StageContext) -> Result<Self, Failure> {
        let group = Arc::new(Group::new(plan.clone(), context));
        let acker = Acker::new(Settler::start(group.clone()));
        let acker = acker.on_success(plan.on_success).with_failure_policy(plan.policy);
        let mut fetcher = Fetcher::new(group.clone(), RoundTrip::new(context.clone()));
        let opened = fetcher.fetch(0, Backlog::Likely).await;
        let mut reader = Self {
            context: context.clone(),
            group,
            acker,
            fetcher: Arc::new(Mutex::new(fetcher)),
            fetch: None,
            prefetch: Prefetch::new(plan.prefetch, Duration::from_millis(20), Instant::now()),
            emitted: 0,
            watch: Arc::new(Watch::new(plan)),
            watching: JoinSet::new(),
            settling: JoinSet::new(),
            releases: Vec::new(),
            buffer: VecDeque::new(),
            backlog: Backlog::Likely,
            next_sweep: opened.next_sweep,
            is_awaited: false,
            has_worked: false,
            pace: Pace::default(),
        };
        reader.conclude(opened).map(|()| reader)
    }

    pub(super) async fn produce(
        &mut self,
        demand: usize,
        out: &mut Emitter<Message<Delivery>>,
    ) -> Result<(), Failure> {
        loop {
            if let Some(fetch) = self.fetch.take_if(|fetch| fetch.is_finished()) {
                self.conclude(fetch.await?)?;
            }
            let emitted = self.emit(demand, out);
            self.is_awaited = emitted < demand;
            self.begin_fetch(demand - emitted);
            if emitted > 0 {
                return Ok(());
            }
            match out.until_interrupted(self.next_event()).await.transpose()? {
                Some(Event::Fetched(fetched)) => self.conclude(fetched)?,
                Some(Event::Watched(Ok(true))) => self.backlog = Backlog::Likely,
                Some(Event::Watched(Err(failure))) => self.back_off(failure)?,
                Some(Event::Watched(Ok(false)) | Event::Due) => {}
                None => return Ok(()),
            }
            // A pause may have come at the same time. What is emitted then is stuck in the stage.
            if out.until_interrupted(pending::<()>()).now_or_never().is_some() {
                return Ok(());
            }
        }
    }

    fn emit(&mut self, demand: usize, out: &mut Emitter<Message<Delivery>>) -> usize {
        let (mut emitted, mut lapsed) = (0, Vec::new());
        while emitted < demand
            && let Some(entry) = self.buffer.pop_front()
        {
            if entry.lease.is_lost() {
                lapsed.push(entry);
                continue;
            }
            let token = self.acker.acknowledger().token(&entry);
            let count = entry.delivery.receive_count;
            let message = self.acker.message(entry.delivery, token).with_deliveries(count);
            out.push(
                message.with_redelivered(entry.was_abandoned || count > 1).with_lease(entry.lease),
            );
            emitted += 1;
        }
        if !lapsed.is_empty() {
            self.context.report_lost_leases(lapsed.len());
            self.release(lapsed, None);
        }
        self.emitted += emitted as u64;
        emitted
    }

    /// Begins a fetch if one is called for, and there may be something to get.
    fn begin_fetch(&mut self, demand: usize) {
        if self.fetch.is_some() || !self.pace.rest_left().is_zero() {
            return;
        }
        let (now, backlog) = (Instant::now(), self.backlog);
        let ahead = self.prefetch.update(self.emitted, now);
        let is_needed = self.buffer.len() < demand.saturating_add(ahead / 2);
        if is_needed
            && (backlog == Backlog::Likely || self.next_sweep <= now || self.group.due.has_come())
        {
            let count = (demand.saturating_add(ahead) - self.buffer.len()).min(MOST_PER_REQUEST);
            let (fetcher, releases) = (self.fetcher.clone(), mem::take(&mut self.releases));
            let fetch = async move {
                join_all(releases).await;
                fetcher.lock().await.fetch(count, backlog).await
            };
            self.fetch = Some(tokio::spawn(fetch));
            if ahead > 0 {
                self.context.set_timer(LONGEST_BUFFERED);
            }
        }
    }

    /// Cancelling it loses nothing.
    async fn next_event(&mut self) -> Result<Event, Failure> {
        if let Some(fetch) = &mut self.fetch {
            let fetched = fetch.await;
            self.fetch = None;
            return Ok(Event::Fetched(fetched?));
        }
        let Backlog::Empty(after) = self.backlog else {
            sleep(self.pace.rest_left()).await;
            return Ok(Event::Due);
        };
        if self.watching.is_empty() {
            let watch = self.watch.clone();
            self.watching.spawn(async move { watch.wait(after).await });
        }
        tokio::select! {
            Some(watched) = self.watching.join_next() => Ok(Event::Watched(watched?)),
            () = self.group.due.wait() => Ok(Event::Due),
            () = sleep_until(self.next_sweep) => Ok(Event::Due),
        }
    }

    fn conclude(&mut self, fetched: Fetched) -> Result<(), Failure> {
        let Fetched { mut entries, backlog, next_sweep, failure } = fetched;
        self.reject_spent(&mut entries);
        let bytes: usize = entries.iter().map(|it| it.delivery.size()).sum();
        self.prefetch.note_fetched(entries.len(), bytes);
        if let Some(size) = bytes.checked_div(entries.len()) {
            self.context.report_message_size(size);
        }
        self.buffer.extend(entries);
        (self.backlog, self.next_sweep) = (backlog, next_sweep);
        if let Some(failure) = failure {
            return self.back_off(failure);
        }
        self.has_worked = true;
        self.pace.note_success();
        self.group.status.note("read", None);
        Ok(())
    }

    /// A refusal ends the producer only while it has never worked: the setup is wrong then.
    fn back_off(&mut self, failure: Failure) -> Result<(), Failure> {
        self.backlog = Backlog::Likely;
        let is_hopeless = failure.is_permanent() && !self.has_worked;
        if is_hopeless || self.pace.back_off(&self.group.plan.backoff).is_none() {
            return Err(failure);
        }
        self.group.status.note("read", Some(&failure));
        Ok(())
    }

    /// What was read ahead has waited long enough, unless it is only the server that is slow.
    pub(super) fn handle_timer(&mut self) {
        if !self.is_awaited {
            self.hand_back();
        } else if self.fetch.is_some() || !self.buffer.is_empty() {
            self.context.set_timer(LONGEST_BUFFERED);
        }
    }

    /// Releases what is buffered, and what the fetch under way brings.
    pub(super) fn hand_back(&mut self) {
        let (buffered, fetch) = (mem::take(&mut self.buffer), self.fetch.take());
        if !buffered.is_empty() || fetch.is_some() {
            self.release(buffered.into(), fetch);
        }
    }

    fn release(&mut self, mut entries: Vec<Entry>, fetch: Option<JoinHandle<Fetched>>) {
        let (acker, (under_way, ended)) = (self.acker.clone(), oneshot::channel());
        self.releases.push(ended);
        self.settle(async move {
            let _under_way = under_way;
            if let Some(fetch) = fetch {
                entries.extend(fetch.await.into_iter().flat_map(|fetched| fetched.entries));
            }
            let settler = acker.acknowledger();
            settler.release(entries.iter().map(|it| settler.token(it)).collect()).await
        });
    }

    /// An entry comes past its limit after a crash, or if its dead letter could not be written.
    fn reject_spent(&mut self, entries: &mut Vec<Entry>) {
        let Some(limit) = self.group.plan.max_deliveries else { return };
        let spent = entries.extract_if(.., |entry| entry.delivery.receive_count > limit);
        let spent = Vec::from_iter(spent.map(|mut entry| {
            entry.delivery.receive_count -= 1;
            self.acker.acknowledger().token(&entry)
        }));
        if !spent.is_empty() {
            let acker = self.acker.clone();
            self.settle(async move { acker.acknowledger().give_up(spent).await });
        }
    }

    fn settle(&mut self, settlement: impl Future<Output = Result<(), AckError>> + Send + 'static) {
        while self.settling.try_join_next().is_some() {}
        self.settling.spawn(settlement);
    }

    /// Waits until every message is settled and the server knows it, and leaves the group.
    pub(super) async fn finish(mut self) {
        self.hand_back();
        self.acker.settled().await;
        let plan = &self.group.plan;
        let _ = timeout(plan.endpoint.timeout, async {
            while self.settling.join_next().await.is_some() {}
            self.acker.acknowledger().flush().await;
            // If this fails, another's sweep removes the name.
            if self.has_worked && self.pace.failures() == 0 {
                let _ = self.group.leave().await;
            }
        })
        .await;
        if let count @ 1.. = self.group.holds.all().len() {
            let stream = &plan.stream;
            tracing::warn!(
                stream,
                count,
                "Redis was not told of some entries; they will come again"
            );
        }
    }
}
