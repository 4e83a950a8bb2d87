//! The time by which delayed items fall due: the wall clock, except that it never steps back.

use rusqlite::{Connection, OptionalExtension, Result};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tokio::time::Instant;

/// A reading of both of the system's clocks, taken by the caller of a request.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    wall: Duration,
    steady: Instant,
}

impl Now {
    pub(crate) fn read() -> Self {
        // In this order, a pause between the two cannot put the queue's clock ahead.
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { wall, steady: Instant::now() }
    }

    pub(super) fn steady(self) -> Instant {
        self.steady
    }
}

#[derive(Clone, Copy)]
pub(super) struct Clock {
    /// Since the Unix epoch, as it was at `read_at`.
    time: Duration,
    read_at: Instant,
}

/// The version of the row that `save` writes.
const VERSION: i64 = 1;

pub(super) fn millis(time: Duration) -> i64 {
    i64::try_from(time.as_millis()).unwrap_or(i64::MAX)
}

impl Clock {
    /// Agrees with the wall clock. That is safe whenever no item is delayed.
    pub(super) fn new(now: Now) -> Self {
        Self { time: now.wall, read_at: now.steady }
    }

    pub(super) fn read(&mut self, now: Now) -> Duration {
        if let Some(passed) = now.steady.checked_duration_since(self.read_at) {
            *self = Self { time: self.time.saturating_add(passed), read_at: now.steady };
        }
        self.time = self.time.max(now.wall);
        self.time
    }

    /// Goes on from the saved time, if the wall clock is behind that.
    pub(super) fn load(db: &Connection, now: Now) -> Result<Self> {
        let mut clock = Self::new(now);
        if !db.table_exists(None::<&str>, "clock")? {
            return Ok(clock);
        }
        let time = |millis: i64| Duration::from_millis(millis.try_into().unwrap_or(0));
        let sql = "SELECT queue_time, wall_time FROM clock WHERE version = ?";
        let saved = db.query_row(sql, [VERSION], |row| Ok((time(row.get(0)?), time(row.get(1)?))));
        if let Some((queue_time, wall_time)) = saved.optional()?
            && now.wall < queue_time
        {
            clock.time = queue_time + now.wall.saturating_sub(wall_time);
        }
        Ok(clock)
    }

    pub(super) fn save(&mut self, db: &Connection, now: Now) -> Result<()> {
        let create = "CREATE TABLE IF NOT EXISTS clock (
            version INTEGER PRIMARY KEY,
            queue_time INTEGER NOT NULL,
            wall_time INTEGER NOT NULL
        )";
        db.prepare_cached(create)?.execute([])?;
        let row = [VERSION, millis(self.read(now)), millis(now.wall)];
        db.prepare_cached("REPLACE INTO clock VALUES (?, ?, ?)")?.execute(row).map(drop)
    }
}
