use super::{
    Start,
    group::{Group, Strays},
    holds::Entry,
    id::Id,
};
use crate::broker::round_trip::RoundTrip;
use stage_core::Failure;
use std::sync::Arc;
use tokio::time::Instant;

/// Gets entries from the group: first those that were released or abandoned, then retries that are
/// due and new entries in equal shares. It sweeps the group from time to time, and creates it if it is
/// missing.
pub(super) struct Fetcher {
    group: Arc<Group>,
    round_trip: RoundTrip,
    /// Where the group stood when it was first reached.
    origin: Option<Id>,
    strays: Strays,
    next_sweep: Instant,
    /// A reply can be too large to arrive within the timeout, so a failure lowers this for a while.
    most: usize,
    /// Whether retries get the odd entry of the next fetch. They take turns with new entries.
    favours_retries: bool,
}

/// What is known of entries that the group has not delivered yet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Backlog {
    /// There may be some.
    Likely,
    /// There were none. The id is the last that the group had delivered, if that is known.
    Empty(Option<Id>),
}

pub(super) struct Fetched {
    pub(super) entries: Vec<Entry>,
    pub(super) backlog: Backlog,
    pub(super) next_sweep: Instant,
    /// Why it has ended early. The entries are good all the same.
    pub(super) failure: Option<Failure>,
}

impl Fetcher {
    pub(super) fn new(group: Arc<Group>, round_trip: RoundTrip) -> Self {
        let (strays, next_sweep) = (Strays::Inherited, Instant::now());
        Self {
            group,
            round_trip,
            origin: None,
            strays,
            next_sweep,
            most: usize::MAX,
            favours_retries: true,
        }
    }

    /// Fetches up to `count`, which may be 0. It reads no new entries while the `backlog` is empty
    /// and nothing is due.
    pub(super) async fn fetch(&mut self, count: usize, mut backlog: Backlog) -> Fetched {
        let (count, mut entries) = (count.min(self.most), Vec::new());
        let failure = self.try_fetch(count, &mut entries, &mut backlog).await.err();
        if failure.is_some() {
            self.most = count.div_ceil(4).max(1);
            self.note_failure();
        } else {
            self.most = self.most.saturating_add(entries.len().div_ceil(4));
        }
        Fetched { entries, backlog, next_sweep: self.next_sweep, failure }
    }

    /// The next fetch begins by finding out how the group stands.
    fn note_failure(&mut self) {
        self.next_sweep = Instant::now();
        if self.strays == Strays::Unexpected {
            self.strays = Strays::Missed;
        }
    }

    async fn try_fetch(
        &mut self,
        count: usize,
        entries: &mut Vec<Entry>,
        backlog: &mut Backlog,
    ) -> Result<(), Failure> {
        if self.next_sweep <= Instant::now() {
            let last_delivered = self.sweep().await?;
            if let Backlog::Empty(last) = backlog {
                *last = Some(last_delivered);
            }
        }
        if count > 0 && self.group.due.has_come() {
            let retries = (count + usize::from(self.favours_retries)) / 2;
            self.favours_retries = !self.favours_retries;
            *entries = self.group.take_due(count, retries).await?;
            // While retries are due the reader does not watch, so it would not learn of new entries.
            *backlog = Backlog::Likely;
        }
        let room = count.saturating_sub(entries.len());
        if room > 0 && *backlog == Backlog::Likely {
            let began = Instant::now();
            let mut new = self.group.read_new(room).await?;
            self.round_trip.note(began.elapsed());
            if new.len() < room {
                *backlog = Backlog::Empty(new.last().map(|entry| entry.hold.id));
            }
            entries.append(&mut new);
        }
        Ok(())
    }

    /// Gives the id that the group has delivered last.
    async fn sweep(&mut self) -> Result<Id, Failure> {
        let (group, plan) = (&self.group, &self.group.plan);
        if self.origin.is_none() {
            group.check_key("stream", &plan.stream).await?;
            if let Some(key) = &plan.dead_letter_stream {
                group.check_key("dead_letter_stream", key).await?;
            }
        }
        let swept = match group.sweep(self.strays).await? {
            Some(swept) => swept,
            None => {
                if self.origin.is_some() {
                    let (stream, group) = (&plan.stream, &plan.group);
                    tracing::warn!(stream, group, "the group is gone; creating it again");
                }
                group.holds.lose_all();
                // To begin at the end once more would skip what was added meanwhile.
                let is_latest = plan.start == Start::Latest;
                group.create(if is_latest { self.origin } else { Some(Id::default()) }).await?;
                group.sweep(self.strays).await?.ok_or("the group was deleted as it was created")?
            }
        };
        self.origin.get_or_insert(swept.last_delivered);
        self.strays = Strays::Unexpected;
        if swept.is_complete {
            self.next_sweep = Instant::now() + plan.sweep_interval();
        }
        Ok(swept.last_delivered)
    }
}
