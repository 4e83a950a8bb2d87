use crate::parse::Hit;
use parking_lot::Mutex;
use rusqlite::{Connection, params};
use stage_broadway::Failure;
use std::{collections::HashMap, path::Path, sync::Arc};

const COLUMNS: &str = "line INTEGER PRIMARY KEY, client TEXT, time TEXT, method TEXT, path TEXT,
    status INTEGER, bytes INTEGER, referer TEXT, agent TEXT";

/// The database, and how many rows this run has put in each table. Clones share them.
#[derive(Clone)]
pub struct Store(Arc<Mutex<(Connection, HashMap<&'static str, usize>)>>);

impl Store {
    pub fn open(path: &Path) -> Result<Self, String> {
        let opened = Connection::open(path).and_then(|db| {
            db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL").map(|()| db)
        });
        let db = opened
            .map_err(|error| format!("cannot use {} as a database: {error}", path.display()))?;
        Ok(Self(Arc::new(Mutex::new((db, HashMap::new())))))
    }

    /// One transaction. The first replaces the tables, so a run that stores nothing deletes
    /// nothing.
    pub fn insert(&self, table: &'static str, hits: &[Hit]) -> Result<(), Failure> {
        let (db, counts) = &mut *self.0.lock();
        let transaction = db.transaction()?;
        for table in ["hits", "errors"].iter().filter(|_| counts.is_empty()) {
            transaction.execute_batch(&format!(
                "DROP TABLE IF EXISTS {table}; CREATE TABLE {table} ({COLUMNS})"
            ))?;
        }
        let mut insert = transaction
            .prepare_cached(&format!("INSERT INTO {table} VALUES (?,?,?,?,?,?,?,?,?)"))?;
        for Hit { line, client, time, method, path, status, bytes, referer, agent } in hits {
            insert.execute(params![
                *line as i64,
                client,
                time,
                method,
                path,
                status,
                bytes,
                referer,
                agent
            ])?;
        }
        drop(insert);
        transaction.commit()?;
        *counts.entry(table).or_default() += hits.len();
        Ok(())
    }

    pub fn count(&self, table: &str) -> usize {
        self.0.lock().1.get(table).copied().unwrap_or(0)
    }
}
