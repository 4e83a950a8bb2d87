//! The statements on the table of items. Each runs inside the writer's transaction.

use rusqlite::{Connection, Result, params};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(super) struct Row {
    pub(super) id: u64,
    pub(super) deliveries: u32,
    pub(super) reason: Option<String>,
    pub(super) payload: Vec<u8>,
}

/// What becomes of items that are out.
#[derive(Clone)]
pub(super) enum Fate {
    Acked,
    Rejected,
    Unreadable(String),
    Requeued(Duration),
    /// Never started, so the delivery does not count.
    Released,
}

/// The table, and the number of items that are ready, delayed or out.
pub(super) struct Table<'a> {
    pub(super) db: &'a Connection,
    pub(super) live: usize,
}

fn millis_from_now(delay: Duration) -> i64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    i64::try_from(now.saturating_add(delay).as_millis()).unwrap_or(i64::MAX)
}

pub(super) fn count_live(db: &Connection) -> Result<usize> {
    let sql = "SELECT count(*) FROM items WHERE state IN ('ready', 'delayed', 'out')";
    db.query_row(sql, [], |row| row.get::<_, i64>(0)).map(|count| count as usize)
}

impl Table<'_> {
    pub(super) fn insert(&mut self, payloads: &[String]) -> Result<()> {
        let mut insert = self.db.prepare_cached("INSERT INTO items (payload) VALUES (?)")?;
        self.live += payloads.len();
        payloads.iter().try_for_each(|payload| insert.execute([payload]).map(drop))
    }

    fn rows(&self, condition: &str, values: [i64; 2]) -> Result<Vec<Row>> {
        let sql = format!(
            "SELECT id, deliveries, reason, CAST(payload AS BLOB) FROM items
             WHERE {condition} AND due = 0 AND id > ? ORDER BY id LIMIT ?"
        );
        let mut select = self.db.prepare_cached(&sql)?;
        let rows = select.query_map(values, |row| {
            let (id, deliveries) = (row.get::<_, i64>(0)? as u64, row.get::<_, i64>(1)?);
            let deliveries = u32::try_from(deliveries).unwrap_or(u32::MAX);
            Ok(Row { id, deliveries, reason: row.get(2)?, payload: row.get(3)? })
        })?;
        rows.collect()
    }

    /// Marks up to `max` items as out. Also gives the time until the next delayed one is due.
    pub(super) fn take(&mut self, max: usize) -> Result<(Vec<Row>, Option<Duration>)> {
        let now = millis_from_now(Duration::ZERO);
        let wake = "UPDATE items SET state = 'ready', due = 0 WHERE state = 'delayed' AND due <= ?";
        self.db.prepare_cached(wake)?.execute([now])?;
        let mut rows = self.rows("state = 'ready'", [0, max as i64])?;
        let lend = "UPDATE items SET state = 'out', deliveries = deliveries + 1 WHERE id = ?";
        let mut lend = self.db.prepare_cached(lend)?;
        for row in &mut rows {
            lend.execute([row.id as i64])?;
            row.deliveries = row.deliveries.saturating_add(1);
        }
        let mut next =
            self.db.prepare_cached("SELECT min(due) FROM items WHERE state = 'delayed'")?;
        let due: Option<i64> = next.query_row([], |row| row.get(0))?;
        Ok((rows, due.map(|due| Duration::from_millis(due.abs_diff(now)))))
    }

    pub(super) fn settle(&mut self, ids: &[u64], fate: &Fate) -> Result<()> {
        let (state, due, uncounted, reason) = match fate {
            Fate::Acked => {
                let mut delete = self.db.prepare_cached("DELETE FROM items WHERE id = ?")?;
                self.live -= ids.len();
                return ids.iter().try_for_each(|&id| delete.execute([id as i64]).map(drop));
            }
            Fate::Rejected => ("aside", 0, 0, None),
            Fate::Unreadable(reason) => ("aside", 0, 0, Some(reason)),
            Fate::Requeued(Duration::ZERO) => ("ready", 0, 0, None),
            // The clock is read in whole milliseconds, and an item must never come early.
            Fate::Requeued(delay) => {
                ("delayed", millis_from_now(*delay).saturating_add(1), 0, None)
            }
            Fate::Released => ("ready", 0, 1, None),
        };
        self.live -= if state == "aside" { ids.len() } else { 0 };
        let sql = "UPDATE items SET state = ?, due = ?, deliveries = deliveries - ?, reason = ? WHERE id = ?";
        let mut update = self.db.prepare_cached(sql)?;
        ids.iter().try_for_each(|&id| {
            update.execute(params![state, due, uncounted, reason, id as i64]).map(drop)
        })
    }

    pub(super) fn list_aside(&self, after: u64, limit: usize) -> Result<Vec<Row>> {
        self.rows(
            "state = 'aside'",
            [after, limit as u64].map(|n| i64::try_from(n).unwrap_or(i64::MAX)),
        )
    }

    pub(super) fn requeue_aside(&mut self, id: u64) -> Result<bool> {
        let sql =
            "UPDATE items SET state = 'ready', reason = NULL WHERE id = ? AND state = 'aside'";
        let changed = self.db.execute(sql, [id as i64])?;
        self.live += changed;
        Ok(changed > 0)
    }

    pub(super) fn remove_aside(&self, id: u64) -> Result<bool> {
        Ok(self.db.execute("DELETE FROM items WHERE id = ? AND state = 'aside'", [id as i64])? > 0)
    }
}
