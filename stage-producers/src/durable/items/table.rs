//! The statements on the table of items. Each runs inside a transaction of the storage.

use super::{
    clock::{Clock, Now, millis},
    suspects::{Suspects, Turn},
};
use crate::retry_lead::RetryLead;
use rusqlite::{Connection, OptionalExtension, Result, params};
use std::{collections::HashMap, time::Duration};

/// The most items that one take hands out, and the most delayed ones that it makes ready.
const MAX_TAKE: usize = 1024;

pub(crate) struct Row {
    pub(crate) id: u64,
    pub(crate) deliveries: u32,
    pub(crate) reason: Option<String>,
    pub(crate) payload: Vec<u8>,
}

/// What a take found.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) rows: Vec<Row>,
    /// The one row is a suspect, and no other follows until it is settled.
    pub(crate) alone: bool,
    /// With no rows: when there will be some, even if nothing else happens.
    pub(crate) retry_in: Option<Duration>,
    /// Every item that is left has been delivered before, and none is a suspect.
    pub(crate) exhausted: bool,
}

/// What becomes of items that are out.
pub(crate) enum Fate {
    Acked,
    /// With the reason of each, where that is known.
    Rejected(HashMap<u64, String>),
    Unreadable(String),
    Requeued(Duration, Now),
    /// Never started, so the delivery does not count.
    Released,
}

/// What is kept in memory. A transaction works on a copy, which a rollback discards.
#[derive(Clone, Copy)]
pub(crate) struct State {
    live: usize,
    /// Delivered since the file was opened, and not yet settled.
    out: usize,
    largest: u64,
    closed: bool,
    clock: Clock,
    suspects: Suspects,
    retry_lead: RetryLead,
}

impl State {
    pub(crate) fn load(db: &Connection, now: Now) -> Result<Self> {
        let sql = "SELECT count(*) FILTER (WHERE state IN ('ready', 'delayed', 'out')),
                          coalesce(max(octet_length(payload)), 0) FROM items";
        let (live, largest): (i64, i64) = db.query_row(sql, [], |row| row.try_into())?;
        let delayed = first_due(db)?.is_some();
        Ok(Self {
            live: live as usize,
            out: 0,
            largest: largest as u64,
            closed: false,
            clock: if delayed { Clock::load(db, now)? } else { Clock::new(now) },
            suspects: Suspects::starting_at(first_id(db, "out", 0)?),
            retry_lead: RetryLead::default(),
        })
    }

    /// The number of items that are ready, delayed or out.
    pub(crate) fn live(&self) -> usize {
        self.live
    }

    /// No item has more bytes than this.
    pub(crate) fn largest(&self) -> u64 {
        self.largest
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }
}

fn first_due(db: &Connection) -> Result<Option<i64>> {
    let sql = "SELECT min(due) FROM items WHERE state = 'delayed'";
    db.prepare_cached(sql)?.query_row([], |row| row.get(0))
}

fn first_id(db: &Connection, state: &str, after: u64) -> Result<Option<u64>> {
    let sql = "SELECT min(id) FROM items INDEXED BY items_by_state
               WHERE state = ? AND due = 0 AND id > ?";
    let id: Option<i64> =
        db.prepare_cached(sql)?.query_row(params![state, after as i64], |row| row.get(0))?;
    Ok(id.map(|id| id as u64))
}

pub(crate) struct Table<'a> {
    db: &'a Connection,
    state: State,
    max_rows: usize,
    pushed: bool,
}

impl<'a> Table<'a> {
    pub(crate) fn new(db: &'a Connection, state: State, max_rows: usize) -> Self {
        Self { db, state, max_rows, pushed: false }
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    /// The most items to take or settle in this transaction. It is small when the disk is full.
    pub(crate) fn max_rows(&self) -> usize {
        self.max_rows
    }

    fn is_short_of_space(&self) -> bool {
        self.max_rows < usize::MAX
    }

    /// Whether this transaction has added items, or tried to.
    pub(crate) fn has_pushed(&self) -> bool {
        self.pushed
    }

    pub(crate) fn close(&mut self) {
        self.state.closed = true;
    }

    pub(crate) fn set_isolation_timeout(&mut self, timeout: Duration) {
        self.state.suspects.set_timeout(timeout);
    }

    pub(crate) fn insert(&mut self, payloads: &[String]) -> Result<()> {
        let mut insert = self.db.prepare_cached("INSERT INTO items (payload) VALUES (?)")?;
        for payload in payloads {
            self.pushed = true;
            self.state.live += 1;
            self.state.largest = self.state.largest.max(payload.len() as u64);
            insert.execute([payload])?;
        }
        Ok(())
    }

    /// The first rows in `state`, with ids above `after` and below `before`.
    fn rows(&self, state: &str, after: u64, before: Option<u64>, max: usize) -> Result<Vec<Row>> {
        let sql = "SELECT id, deliveries, reason, CAST(payload AS BLOB)
                   FROM items INDEXED BY items_by_state
                   WHERE state = ? AND due = 0 AND id > ? AND id < ? ORDER BY id";
        let [after, before] =
            [after, before.unwrap_or(u64::MAX)].map(|id| i64::try_from(id).unwrap_or(i64::MAX));
        let mut select = self.db.prepare_cached(sql)?;
        let rows = select.query_map(params![state, after, before], |row| {
            let (id, deliveries) = (row.get::<_, i64>(0)? as u64, row.get::<_, i64>(1)?);
            let deliveries = u32::try_from(deliveries).unwrap_or(u32::MAX);
            Ok(Row { id, deliveries, reason: row.get(2)?, payload: row.get(3)? })
        })?;
        rows.take(max).collect()
    }

    /// Marks up to `max` items as out.
    pub(crate) fn take(&mut self, max: usize, now: Now) -> Result<Found> {
        if let Some(wait) = self.state.suspects.hold(now.steady()) {
            return Ok(Found { retry_in: Some(wait), ..Found::default() });
        }
        let max = max.min(self.max_rows).min(MAX_TAKE);
        let next_due = self.make_due_items_ready(now)?;
        let suspect = self.state.suspects.next();
        let mut found = Found { rows: self.rows("ready", 0, suspect, max)?, ..Found::default() };
        if let (Some(first), []) = (suspect, &*found.rows) {
            found = self.take_suspects(first, max, now)?;
        }
        let lend = "UPDATE items SET state = 'out', deliveries = deliveries + 1 WHERE id = ?";
        let mut lend = self.db.prepare_cached(lend)?;
        for row in &mut found.rows {
            lend.execute([row.id as i64])?;
            row.deliveries = row.deliveries.saturating_add(1);
        }
        self.state.out += found.rows.len();
        self.state.retry_lead.count_new(found.rows.iter().filter(|it| it.deliveries == 1).count());
        found.retry_in = found.retry_in.into_iter().chain(next_due).min();
        found.exhausted = self.state.suspects.next().is_none() && !self.has_new_items()?;
        Ok(found)
    }

    /// Whether an item has never been delivered. Items go out in order, so the last one tells.
    fn has_new_items(&self) -> Result<bool> {
        let sql = "SELECT deliveries = 0 FROM items INDEXED BY items_by_state
                   WHERE state = 'ready' AND due = 0 ORDER BY id DESC LIMIT 1";
        let is_new = self.db.prepare_cached(sql)?.query_row([], |row| row.get(0)).optional()?;
        Ok(is_new.unwrap_or(false))
    }

    /// Does a bounded share, so that no call waits long. Gives the time until the next is due.
    fn make_due_items_ready(&mut self, now: Now) -> Result<Option<Duration>> {
        let (time, mut due) = (millis(self.state.clock.read(now)), first_due(self.db)?);
        if due.is_some_and(|due| due <= time) {
            let sql = "UPDATE items SET state = 'ready', due = 0 WHERE id IN (
                SELECT id FROM items WHERE state = 'delayed' AND due <= ? ORDER BY due, id LIMIT ?
            )";
            // New items cannot take their turn while they are behind a suspect.
            let takes_turns = self.state.suspects.next().is_none() && self.has_new_items()?;
            let most = if takes_turns { self.state.retry_lead.allowed() } else { MAX_TAKE };
            let count =
                self.db.prepare_cached(sql)?.execute([time, self.max_rows.min(most) as i64])?;
            self.state.retry_lead.count_retries(count);
            due = first_due(self.db)?;
        }
        if due.is_none() {
            self.state.clock = Clock::new(now);
        }
        Ok(due.map(|due| Duration::from_millis(due.max(time).abs_diff(time))))
    }

    fn take_suspects(&mut self, first: u64, max: usize, now: Now) -> Result<Found> {
        let after = first.saturating_sub(1);
        let mut rows = self.rows("out", after, None, 1)?;
        let deliveries = rows.first().map_or(0, |row| row.deliveries);
        let turn = self.state.suspects.turn(deliveries, self.state.out, now.steady());
        match turn {
            Turn::NotFor(wait) => return Ok(Found { retry_in: Some(wait), ..Found::default() }),
            Turn::Together => {
                rows = self.rows("out", after, first_id(self.db, "ready", 0)?, max)?
            }
            Turn::Alone => {}
        }
        let last = rows.last().map_or(first, |row| row.id);
        self.state.suspects.advance_to(first_id(self.db, "out", last)?);
        Ok(Found { rows, alone: matches!(turn, Turn::Alone), ..Found::default() })
    }

    pub(crate) fn settle(&mut self, ids: &[u64], fate: &Fate) -> Result<()> {
        self.state.out -= ids.len();
        // A suspect that is out alone is settled alone.
        let started = !matches!(fate, Fate::Released);
        let still_suspect = matches!(ids, &[id] if self.state.suspects.settle(id, started));
        let (state, due, uncounted) = match *fate {
            Fate::Acked => {
                let mut delete = self.db.prepare_cached("DELETE FROM items WHERE id = ?")?;
                self.state.live -= ids.len();
                return ids.iter().try_for_each(|&id| delete.execute([id as i64]).map(drop));
            }
            Fate::Rejected(_) | Fate::Unreadable(_) => ("aside", 0, 0),
            Fate::Requeued(Duration::ZERO, _) => ("ready", 0, 0),
            Fate::Requeued(delay, now) => {
                self.state.clock.save(self.db, now)?;
                let due = millis(self.state.clock.read(now).saturating_add(delay));
                // The clock is read in whole milliseconds, and an item must never come early.
                ("delayed", due.saturating_add(1), 0)
            }
            Fate::Released => (if still_suspect { "out" } else { "ready" }, 0, 1),
        };
        self.state.live -= if state == "aside" { ids.len() } else { 0 };
        let sql = "UPDATE items SET state = ?, due = ?, deliveries = deliveries - ?, reason = ? WHERE id = ?";
        let mut update = self.db.prepare_cached(sql)?;
        ids.iter().try_for_each(|&id| {
            let reason = match fate {
                Fate::Unreadable(reason) => Some(reason),
                // The reserve has no room for these, and the reject matters more.
                Fate::Rejected(reasons) if !self.is_short_of_space() => reasons.get(&id),
                _ => None,
            };
            update.execute(params![state, due, uncounted, reason, id as i64]).map(drop)
        })
    }

    /// The last thing before the file is closed. What is out now has caused no crash.
    pub(crate) fn shut_down(&mut self, now: Now) -> Result<()> {
        if self.state.suspects.are_cleared() {
            self.db.execute("UPDATE items SET state = 'ready' WHERE state = 'out'", [])?;
        }
        first_due(self.db)?.map_or(Ok(()), |_| self.state.clock.save(self.db, now))
    }

    pub(crate) fn list_aside(&self, after: u64, limit: usize) -> Result<Vec<Row>> {
        self.rows("aside", after, None, limit)
    }

    pub(crate) fn requeue_aside(&mut self, id: u64) -> Result<bool> {
        let sql =
            "UPDATE items SET state = 'ready', reason = NULL WHERE id = ? AND state = 'aside'";
        let changed = self.db.execute(sql, [id as i64])?;
        self.state.live += changed;
        Ok(changed > 0)
    }

    pub(crate) fn remove_aside(&self, id: u64) -> Result<bool> {
        Ok(self.db.execute("DELETE FROM items WHERE id = ? AND state = 'aside'", [id as i64])? > 0)
    }
}
