//! How much of the database is in use, and how much more space emptying it can take.

use crate::durable::items::State;
use rusqlite::{Connection, Result};

/// Room for the log of a transaction on small items.
const LOG_ROOM: u64 = 256 << 10;

/// SQLite cuts a longer log down to this when it starts it again.
pub(super) const LOG_KEPT: u64 = 8 << 20;

/// In bytes.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    total: u64,
    free: u64,
}

pub(super) fn pragma(db: &Connection, sql: &str) -> Result<u64> {
    db.prepare_cached(sql)?.query_row([], |row| row.get::<_, u32>(0)).map(u64::from)
}

impl Usage {
    pub(super) fn read(db: &Connection, page_size: u64) -> Result<Self> {
        let total = pragma(db, "PRAGMA page_count")? * page_size;
        Ok(Self { total, free: pragma(db, "PRAGMA freelist_count")? * page_size })
    }

    pub(super) fn total(self) -> u64 {
        self.total
    }

    pub(super) fn free(self) -> u64 {
        self.free
    }

    pub(super) fn used(self) -> u64 {
        self.total.saturating_sub(self.free)
    }

    /// The size that the database can reach with no further push. A delay adds up to 16 bytes to an
    /// item, which splits pages, and SQLite writes a changed item before it frees the old one.
    pub(super) fn peak(self, items: &State) -> u64 {
        let live = items.live() as u64;
        let growth = (32 << 10) + 16 * live + (self.used() / 4).min(4096 * live);
        self.used() + growth + self.largest(items)
    }

    /// The length of a log that has room to take or settle any one item.
    pub(super) fn log_room(self, items: &State) -> u64 {
        // A take writes an item that has fallen due twice. Each page in the log has a header.
        let pages = 2 * self.largest(items);
        LOG_ROOM + pages + pages / 64
    }

    /// The disk space that taking and settling every item can need, beyond what the files have.
    pub(super) fn reserve(self, items: &State, log_len: u64) -> u64 {
        let for_log = self.log_room(items).saturating_sub(log_len.min(LOG_KEPT));
        self.peak(items).saturating_sub(self.total) + for_log
    }

    fn largest(self, items: &State) -> u64 {
        items.largest().min(self.used())
    }
}
