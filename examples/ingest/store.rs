//! The database. An earlier run's tables stay until this run has finished: meanwhile, its rows go
//! to `hits_partial` and `errors_partial`.

use crate::{input::Position, parse::Hit};
use parking_lot::Mutex;
use rusqlite::{Connection, Statement, params};
use stage_broadway::Failure;
use std::{error::Error, path::Path, sync::Arc};

/// New columns go at the end and may be null, so `ALTER TABLE` can add them to an older table.
pub const COLUMNS: &str =
    "line INTEGER PRIMARY KEY, client TEXT, time TEXT, method TEXT, path TEXT,
    status INTEGER, bytes INTEGER, referer TEXT, agent TEXT,
    time_utc TEXT, vhost TEXT, file TEXT, file_line INTEGER, file_id INTEGER";

const PARTIAL: &str = "_partial";

#[derive(Clone, Copy, PartialEq)]
pub enum Table {
    Hits,
    Errors,
}

impl Table {
    pub const ALL: [Self; 2] = [Self::Hits, Self::Errors];

    pub fn of(hit: &Hit) -> Self {
        if hit.status.is_none_or(|it| it < 400) { Self::Hits } else { Self::Errors }
    }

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

    pub fn add(&mut self, table: Table, hit: &Hit) {
        match table {
            Table::Hits => self.hits += 1,
            Table::Errors => self.errors += 1,
        }
        self.without_zone += usize::from(hit.utc.as_ref().is_some_and(|it| !it.has_zone));
        self.unknown_times += usize::from(hit.utc.is_none());
    }
}

/// Checks that the database can be written, and writes nothing yet.
pub fn connect(path: &Path) -> Result<Connection, String> {
    let check = "BEGIN IMMEDIATE; CREATE TABLE ingest_write_check (a); ROLLBACK";
    let opened = Connection::open(path).and_then(|db| db.execute_batch(check).map(|()| db));
    opened.map_err(|error| format!("cannot use {} as a database: {error}", path.display()))
}

/// The statement for [`insert_row`].
pub fn insertion(table: &str) -> String {
    let names = Vec::from_iter(COLUMNS.split(',').flat_map(|it| it.split_whitespace().next()));
    let values = vec!["?"; names.len()].join(",");
    format!("INSERT INTO {table} ({}) VALUES ({values})", names.join(","))
}

/// Says whether it has added the row.
pub fn insert_row(insert: &mut Statement<'_>, line: i64, row: &Row) -> rusqlite::Result<bool> {
    let Row { position, hit } = row;
    let count = insert.execute(params![
        line,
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
        position.file_id,
    ])?;
    Ok(count > 0)
}

/// Clones share the connection and the counts.
#[derive(Clone)]
pub struct Store {
    state: Arc<Mutex<(Connection, Counts)>>,
    /// What this run's tables have after their names. Nothing, if there are no earlier tables.
    suffix: &'static str,
}

impl Store {
    pub fn open(path: &Path) -> Result<Self, Box<dyn Error>> {
        let db = connect(path)?;
        let earlier = "SELECT 1 FROM sqlite_schema WHERE lower(name) IN ('hits', 'errors')";
        let suffix = if db.prepare(earlier)?.exists([])? { PARTIAL } else { "" };
        Ok(Self { state: Arc::new(Mutex::new((db, Counts::default()))), suffix })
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
        let mut insert =
            transaction.prepare_cached(&insertion(&format!("{}{suffix}", table.name())))?;
        for row in rows {
            insert_row(&mut insert, row.position.line as i64, row)?;
        }
        drop(insert);
        transaction.commit()?;
        rows.iter().for_each(|row| counts.add(table, &row.hit));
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
