use super::site::{Epoch, Site};
use crate::engine::link::Tag;
use foldhash::HashMap;
use parking_lot::Mutex;
use stage_core::host::{Locator, Receipt, after};
use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};
use tokio::time::Instant;

/// The most cases that are remembered while their messages are back at their sources.
const MOST_AWAY: usize = 10_000;

/// A message that is this overdue is taken to have gone to another process.
const OVERDUE: Duration = Duration::from_secs(300);

/// What is known of a message since it has failed or snoozed.
pub(super) struct Case {
    pub(super) origin: String,
    /// Its source has named it, so it can be known again.
    pub(super) is_named: bool,
    /// `None` while it only snoozes.
    pub(super) trouble: Option<Trouble>,
    /// Its failed deliveries, which its delay grows with.
    pub(super) failures: u32,
    /// Those of them that count against it, and those since the last that did.
    pub(super) strikes: u32,
    pub(super) excused: u32,
    /// It has failed in a batch that could not be searched, so its next batch is its own.
    pub(super) is_suspect: bool,
    /// While it is back at its source, when it is forgotten.
    away_until: Option<Instant>,
}

/// A message's failing at one site.
pub(super) struct Trouble {
    pub(super) site: Arc<Site>,
    pub(super) epoch: Epoch,
    pub(super) since: Instant,
    /// When it first failed after another had succeeded.
    pub(super) beside_successes_since: Option<Instant>,
    pub(super) failed_calls: u32,
    pub(super) error: String,
    /// Why it is kept, and what cures that.
    pub(super) kept: Option<String>,
    /// A finite run need not wait for it.
    pub(super) has_had_its_tries: bool,
}

impl Drop for Trouble {
    fn drop(&mut self) {
        self.site.remove_failing();
    }
}

impl Case {
    /// Notes a call that has failed.
    pub(super) fn fail_at(&mut self, site: &Arc<Site>, error: &str) -> &mut Trouble {
        self.trouble.take_if(|trouble| !Arc::ptr_eq(&trouble.site, site));
        let trouble = self.trouble.get_or_insert_with(|| Trouble {
            site: site.clone(),
            epoch: site.add_failing(),
            since: Instant::now(),
            beside_successes_since: None,
            failed_calls: 0,
            error: String::new(),
            kept: None,
            has_had_its_tries: false,
        });
        trouble.failed_calls = trouble.failed_calls.saturating_add(1);
        error.clone_into(&mut trouble.error);
        trouble
    }

    pub(super) fn is_away(&self) -> bool {
        self.away_until.is_some()
    }
}

impl Trouble {
    /// Whether its site has succeeded for others since it first failed there.
    pub(super) fn is_beside_successes(&self) -> bool {
        self.site.has_succeeded_since(self.epoch)
    }
}

/// The cases of one pipeline.
///
/// A message in the pipeline has a [`Handle`] among its receipt's notes, and its case ends with
/// that. The case of one that goes back to its source waits under its origin.
#[derive(Default)]
pub(super) struct Cases {
    state: Mutex<CaseTable>,
    has_any_away: AtomicBool,
}

#[derive(Default)]
struct CaseTable {
    /// Oldest first.
    by_number: BTreeMap<u64, Case>,
    next_number: u64,
    /// By source and origin.
    away: HashMap<(u32, String), u64>,
    /// By source, the suspects that cannot be known again: how many, and when the first is due. So
    /// many of the messages that arrive from then on are taken for them.
    unnamed_suspects: HashMap<u32, (usize, Instant)>,
}

struct Handle {
    cases: Arc<Cases>,
    number: u64,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.cases.state.lock().by_number.remove(&self.number);
    }
}

/// What a message is called in logs and health, and whether its source has given that name.
pub(super) fn name(locator: Locator, tag: Tag) -> (String, bool) {
    match (locator.origin(), locator.token()) {
        (Some(origin), _) => (origin, true),
        (None, Some(token)) => (format!("token {token}"), false),
        (None, None) => (format!("message {}", tag.serial + 1), false),
    }
}

impl Cases {
    /// Changes a message's case, which is opened if need be.
    pub(super) fn update<R>(
        self: &Arc<Self>,
        receipt: &mut Receipt,
        tag: Tag,
        change: impl FnOnce(&mut Case) -> R,
    ) -> R {
        let number = self.number(receipt).unwrap_or_else(|| self.open(receipt, tag));
        change(self.state.lock().by_number.get_mut(&number).expect("a handle keeps its case"))
    }

    /// Reads a message's case, if it has one.
    pub(super) fn read<R>(&self, receipt: &Receipt, read: impl FnOnce(&Case) -> R) -> Option<R> {
        let number = self.number(receipt)?;
        self.state.lock().by_number.get(&number).map(read)
    }

    #[inline]
    fn number(&self, receipt: &Receipt) -> Option<u64> {
        let handle = receipt.notes::<Handle>()?;
        std::ptr::eq(&*handle.cases, self).then_some(handle.number)
    }

    fn open(self: &Arc<Self>, receipt: &mut Receipt, tag: Tag) -> u64 {
        let (origin, is_named) = name(receipt.locator(), tag);
        let failures = receipt.deliveries() - 1;
        // Nobody knows why the earlier deliveries failed, so they cannot condemn it alone.
        let strikes = receipt.source_policy().map_or(0, |it| failures.min(it.max_failures() / 2));
        let case = Case {
            origin,
            is_named,
            trouble: None,
            failures,
            strikes,
            excused: 0,
            is_suspect: false,
            away_until: None,
        };
        let number = self.state.lock().insert(case);
        receipt.set_notes(Handle { cases: self.clone(), number });
        number
    }

    /// The message goes back to its source for this long. Its case stays, if it can be known again.
    pub(super) fn send_away(&self, receipt: &mut Receipt, tag: Tag, delay: Duration) {
        let Some(number) = self.number(receipt) else { return };
        let mut state = self.state.lock();
        if state.by_number.get(&number).is_some_and(|case| case.is_suspect && !case.is_named) {
            let due = after(Instant::now(), delay);
            let (count, _) = state.unnamed_suspects.entry(tag.source).or_insert((0, due));
            *count = MOST_AWAY.min(*count + 1);
            self.has_any_away.store(true, SeqCst);
        } else if state.away.len() < MOST_AWAY
            && let Some(mut case) = state.by_number.remove(&number).filter(|case| case.is_named)
        {
            case.away_until = Some(after(Instant::now(), delay.saturating_add(OVERDUE)));
            // Under a new number, it is out of its old handle's reach.
            let (origin, number) = (case.origin.clone(), state.insert(case));
            if let Some(twin) = state.away.insert((tag.source, origin), number) {
                state.by_number.remove(&twin);
            }
            self.has_any_away.store(true, SeqCst);
        }
        drop(state);
        receipt.clear_notes();
    }

    #[inline]
    pub(super) fn has_any_away(&self) -> bool {
        self.has_any_away.load(SeqCst)
    }

    /// Gives a message that has arrived its case, if it has been here before.
    pub(super) fn recognize(self: &Arc<Self>, receipt: &mut Receipt, tag: Tag) -> bool {
        let is_new = receipt.is_counted() && receipt.deliveries() == 1;
        let Some(origin) = (!is_new).then(|| receipt.locator().origin()).flatten() else {
            return false;
        };
        let mut state = self.state.lock();
        let Some(number) = state.away.remove(&(tag.source, origin)) else { return false };
        let case = state.by_number.get_mut(&number).expect("it is removed from both");
        case.away_until = None;
        if !receipt.is_counted() {
            receipt.set_deliveries(case.failures.saturating_add(1).max(2));
        }
        self.has_any_away.store(state.has_any_away(), SeqCst);
        drop(state);
        receipt.set_notes(Handle { cases: self.clone(), number });
        true
    }

    /// Whether a message of this source that has arrived is taken for an unnamed suspect.
    pub(super) fn take_unnamed_suspect(&self, source: u32) -> bool {
        let mut state = self.state.lock();
        let Some((count, due)) = state.unnamed_suspects.get_mut(&source) else { return false };
        let is_due = *due <= Instant::now();
        *count -= usize::from(is_due);
        if *count == 0 {
            state.unnamed_suspects.remove(&source);
            self.has_any_away.store(state.has_any_away(), SeqCst);
        }
        is_due
    }

    /// How many of the messages in the pipeline have a case.
    pub(super) fn here(&self) -> usize {
        let state = self.state.lock();
        state.by_number.len() - state.away.len()
    }

    /// Forgets those that are overdue, and shows the rest.
    pub(super) fn survey<R>(&self, look: impl FnOnce(Vec<&Case>) -> R) -> R {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.by_number.retain(|_, case| case.away_until.is_none_or(|until| now < until));
        state.away.retain(|_, number| state.by_number.contains_key(number));
        self.has_any_away.store(state.has_any_away(), SeqCst);
        look(state.by_number.values().collect())
    }
}

impl CaseTable {
    fn has_any_away(&self) -> bool {
        !self.away.is_empty() || !self.unnamed_suspects.is_empty()
    }

    fn insert(&mut self, case: Case) -> u64 {
        self.next_number += 1;
        self.by_number.insert(self.next_number, case);
        self.next_number
    }
}
