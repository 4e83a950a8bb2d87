//! The database. An earlier run's tables stay until this run has finished: meanwhile, its rows go
//! to `hits_partial` and `errors_partial`.

use crate::{input::Position, parse::Hit};
use parking_lot::Mutex;
use rusqlite::{Connection, params};
use stage_broadway::Failure;
use std::{path::Path, sync::Arc};

/// New columns go at the end and may be null, so `ALTER TABLE` can add them to an older table.
const COLUMNS: &str = "line INTEGER PRIMARY KEY, client TEXT, time TEXT, method TEXT, path TEXT,
    status INTEGER, bytes INTEGER, referer TEXT, agent TEXT,
    time_utc TEXT, vhost TEXT, file TEXT, file_line INTEGER";

const PARTIAL: &str = "_partial";

#[derive(Clone, Copy)]
pub enum Table {
    Hits,
    Errors,
}

impl Table {
    const ALL: [Self; 2] = [Self::Hits, Self::Errors];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hits => "hits",
            Self::Errors => "errors",
        }
    }
}

pub struct Row {
    pub position: Position,
    pub hit: Hit,
}

/// The rows that this run has stored.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub hits: usize,
    pub errors: usize,
    pub without_zone: usize,
    pub unknown_times: usize,
}

impl Counts {
    pub fn total(&self) -> usize {
        self.hits + self.errors
    }

    fn add(&mut self, table: Table, rows: &[Row]) {
        match table {
            Table::Hits => self.hits += rows.len(),
            Table::Errors => self.errors += rows.len(),
        }
        for Row { hit, .. } in rows {
            self.without_zone += usize::from(hit.utc.as_ref().is_some_and(|it| !it.has_zone));
            self.unknown_times += usize::from(hit.utc.is_none());
        }
    }
}

/// Clones share the connection and the counts.
#[derive(Clone)]
pub struct Store {
    state: Arc<Mutex<(Connection, Counts)>>,
    /// What this run's tables have after their names. Nothing, if there are no earlier tables.
    suffix: &'static str,
}

impl Store {
    /// Checks that the database can be written, and writes nothing yet.
    pub fn open(path: &Path) -> Result<Self, String> {
        let opened = Connection::open(path).and_then(|db| {
            db.execute_batch("BEGIN IMMEDIATE; CREATE TABLE ingest_write_check (a); ROLLBACK")?;
            let earlier = "SELECT 1 FROM sqlite_schema WHERE lower(name) IN ('hits', 'errors')";
            let suffix = if db.prepare(earlier)?.exists([])? { PARTIAL } else { "" };
            Ok(Self { state: Arc::new(Mutex::new((db, Counts::default()))), suffix })
        });
        opened.map_err(|error| format!("cannot use {} as a database: {error}", path.display()))
    }

    /// One transaction. The first creates the tables.
    pub fn insert(&self, table: Table, rows: &[Row]) -> Result<(), Failure> {
        let ((db, counts), suffix) = (&mut *self.state.lock(), self.suffix);
        let is_first = counts.total() == 0;
        if is_first {
            db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")?;
        }
        let transaction = db.transaction()?;
        for name in Table::ALL.map(Table::name).iter().filter(|_| is_first) {
            transaction.execute_batch(&format!(
                "DROP TABLE IF EXISTS {name}{PARTIAL}; CREATE TABLE {name}{suffix} ({COLUMNS})"
            ))?;
        }
        let sql =
            format!("INSERT INTO {}{suffix} VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?)", table.name());
        let mut insert = transaction.prepare_cached(&sql)?;
        for Row { position, hit } in rows {
            insert.execute(params![
                position.line as i64,
                hit.client,
                hit.time,
                hit.method,
                hit.path,
                hit.status,
                hit.bytes,
                hit.referer,
                hit.agent,
                hit.utc.as_ref().map(|it| &it.text),
                hit.vhost,
                &*position.file,
                position.file_line as i64,
            ])?;
        }
        drop(insert);
        transaction.commit()?;
        counts.add(table, rows);
        Ok(())
    }

    /// Puts this run's tables in the place of the earlier ones, both at once.
    pub fn publish(&self) -> Result<(), String> {
        if self.suffix.is_empty() {
            return Ok(());
        }
        let swaps = Table::ALL.map(Table::name).map(|name| {
            format!("DROP TABLE IF EXISTS {name}; ALTER TABLE {name}{PARTIAL} RENAME TO {name};")
        });
        // Without the pragma, a view of `hits` fails the rename, as its table is gone just then.
        let sql =
            format!("PRAGMA legacy_alter_table = ON; BEGIN IMMEDIATE; {} COMMIT", swaps.concat());
        let swapped = self.state.lock().0.execute_batch(&sql);
        swapped.map_err(|error| format!("cannot replace the tables: {error}"))
    }

    pub fn counts(&self) -> Counts {
        self.state.lock().1
    }

    /// What a run that ends now leaves behind.
    pub fn describe_unfinished(&self) -> String {
        match (self.counts().total(), self.suffix) {
            (0, _) => "the database is as it was".into(),
            (rows, "") => format!("`hits` and `errors` have only the {rows} rows read until then"),
            (rows, _) => format!(
                "`hits` and `errors` are as they were, and the {rows} rows read until then are in \
                 `hits{PARTIAL}` and `errors{PARTIAL}`"
            ),
        }
    }
}
