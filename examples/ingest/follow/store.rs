//! Adds to the database and the rejects, and leaves out what is there already.

use crate::{
    input::Position,
    parse::Hit,
    store::{self, COLUMNS, Counts, Row, Table},
};
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, TransactionBehavior::Immediate};
use stage_broadway::Failure;
use std::{fs::File, io::Write, os::unix::fs::FileExt, path::Path, sync::Arc};

/// `lines_before` is what a file's own line numbers are counted on from. A reject's `start` is where
/// it was to go in the file of rejects.
const BOOKS: &str = "
    CREATE TABLE IF NOT EXISTS followed_files (file_id INTEGER PRIMARY KEY, lines_before INTEGER);
    CREATE TABLE IF NOT EXISTS followed_rejects (
        file_id INTEGER, file_line INTEGER, start INTEGER, PRIMARY KEY (file_id, file_line)
    ) WITHOUT ROWID;";

pub struct Reject {
    pub position: Position,
    /// Its line in the file of rejects.
    pub record: String,
}

/// Clones share everything.
#[derive(Clone)]
pub struct Store(Arc<Mutex<State>>);

struct State {
    db: Connection,
    rejects: File,
    is_prepared: bool,
    counts: Counts,
    rejected: u64,
}

impl Store {
    /// Checks that both can be written, and writes nothing yet.
    pub fn open(db: &Path, rejects: &Path) -> Result<Self, String> {
        let db = store::connect(db)?;
        let rejects = (File::options().read(true).append(true).create(true).open(rejects))
            .map_err(|error| format!("cannot create {}: {error}", rejects.display()))?;
        let (is_prepared, counts, rejected) = Default::default();
        Ok(Self(Arc::new(Mutex::new(State { db, rejects, is_prepared, counts, rejected }))))
    }

    /// Whether it has the rows of an earlier run with `--follow`. The index goes with its table.
    pub fn has_followed(&self) -> rusqlite::Result<bool> {
        let sql = "SELECT 1 FROM sqlite_schema WHERE name = 'hits_followed'";
        self.0.lock().db.prepare(sql)?.exists([])
    }

    pub fn has_followed_log(&self, log: &Path) -> rusqlite::Result<bool> {
        let sql = "SELECT 1 FROM hits WHERE file_id IS NOT NULL AND file = ?";
        self.0.lock().db.prepare(sql)?.exists([log.to_string_lossy()])
    }

    /// Creates the tables, or adds what they lack.
    pub fn prepare(&self) -> Result<(), Failure> {
        let State { db, is_prepared, .. } = &mut *self.0.lock();
        if *is_prepared {
            return Ok(());
        }
        // The checkpoint survives a power cut, so the rows that it has passed must too.
        db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        let transaction = db.transaction_with_behavior(Immediate)?;
        transaction.execute_batch(BOOKS)?;
        for table in Table::ALL.map(Table::name) {
            transaction
                .execute_batch(&format!("CREATE TABLE IF NOT EXISTS {table} ({COLUMNS})"))?;
            for column in COLUMNS.split(',') {
                let name = column.split_whitespace().next().unwrap_or_default();
                if !transaction.column_exists(None, table, name)? {
                    transaction.execute_batch(&format!("ALTER TABLE {table} ADD {column}"))?;
                }
            }
            transaction.execute_batch(&format!(
                "CREATE UNIQUE INDEX IF NOT EXISTS {table}_followed ON {table} (file_id, file_line)
                WHERE file_id IS NOT NULL;
                CREATE INDEX IF NOT EXISTS {table}_loaded ON {table} (ifnull(file_line, line))
                WHERE file_id IS NULL"
            ))?;
        }
        transaction.commit()?;
        *is_prepared = true;
        Ok(())
    }

    /// One transaction.
    pub fn insert(&self, table: Table, rows: Vec<&Row>) -> Result<(), Failure> {
        self.prepare()?;
        let State { db, counts, .. } = &mut *self.0.lock();
        let (transaction, mut added) = (db.transaction_with_behavior(Immediate)?, *counts);
        let mut last = last_line(&transaction, table)?;
        let mut insert = transaction.prepare_cached(&format!(
            "{} ON CONFLICT (file_id, file_line) WHERE file_id IS NOT NULL DO NOTHING",
            store::insertion(table.name())
        ))?;
        for rows in rows.chunk_by(|a, b| a.position.file_id == b.position.file_id) {
            let Position { file_id, file_line, .. } = rows[0].position;
            let first = loaded_as(&transaction, table, rows[0])?.map(|it| it - file_line as i64);
            let before = lines_before(&transaction, file_id, first)?;
            for row in rows {
                if loaded_as(&transaction, table, row)?.is_some() {
                    continue;
                }
                // A line can come late, as from a rotated file, and find its number taken.
                let line = before.saturating_add(row.position.file_line as i64).max(last + 1);
                if store::insert_row(&mut insert, line, row)? {
                    added.add(table, &row.hit);
                    last = line;
                }
            }
        }
        drop(insert);
        transaction.commit()?;
        *counts = added;
        Ok(())
    }

    /// Notes where each record is to go before it is written. After a kill, a look there tells
    /// whether it was.
    pub fn reject(&self, rejects: Vec<&Reject>) -> Result<(), Failure> {
        self.prepare()?;
        let State { db, rejects: file, rejected, .. } = &mut *self.0.lock();
        let (transaction, metadata) = (db.transaction_with_behavior(Immediate)?, file.metadata()?);
        let has = |start: u64, text: &str| {
            let mut found = vec![0; text.len()];
            file.read_exact_at(&mut found, start).is_ok() && found == text.as_bytes()
        };
        // A kill may have cut the last record short.
        let is_cut = metadata.len().checked_sub(1).is_some_and(|last| !has(last, "\n"));
        let (mut text, mut count) = (String::from(if is_cut { "\n" } else { "" }), 0);
        for Reject { position, record } in rejects {
            let (id, line) = (position.file_id, position.file_line as i64);
            let sql = "SELECT start FROM followed_rejects WHERE file_id = ? AND file_line = ?";
            let start = transaction.query_row(sql, (id, line), |row| row.get::<_, i64>(0));
            if !start.optional()?.is_some_and(|start| has(start as u64, record)) {
                let start = (metadata.len() + text.len() as u64) as i64;
                transaction
                    .execute("REPLACE INTO followed_rejects VALUES (?,?,?)", (id, line, start))?;
                text.push_str(record);
                count += 1;
            }
        }
        transaction.commit()?;
        file.write_all(text.as_bytes())?;
        if metadata.is_file() {
            file.sync_data()?;
        }
        *rejected += count;
        Ok(())
    }

    /// The rows and the rejects that this run has added.
    pub fn counts(&self) -> (Counts, u64) {
        let state = self.0.lock();
        (state.counts, state.rejected)
    }
}

fn last_line(db: &Connection, table: Table) -> rusqlite::Result<i64> {
    let sql = format!("SELECT ifnull(max(line), 0) FROM {}", table.name());
    db.query_row(&sql, [], |row| row.get(0))
}

/// The `line` of the same row, if a run without `--follow` has loaded it. Such a run of the first
/// release had no `file_line`, and took a virtual host for the client.
fn loaded_as(db: &Connection, table: Table, row: &Row) -> rusqlite::Result<Option<i64>> {
    let Row { position, hit } = row;
    let mut select = db.prepare_cached(&format!(
        "SELECT line FROM {} WHERE file_id IS NULL AND ifnull(file_line, line) = ?
        AND client IN (?, ?) AND time = ? AND path = ? AND status IS ? AND bytes IS ?",
        table.name()
    ))?;
    let Hit { client, vhost, time, path, status, bytes, .. } = hit;
    let values = (position.file_line as i64, client, vhost, time, path, status, bytes);
    select.query_row(values, |row| row.get(0)).optional()
}

/// For a file that is new, it is `known` or else the last line of all.
fn lines_before(
    db: &Connection,
    file_id: Option<i64>,
    known: Option<i64>,
) -> rusqlite::Result<i64> {
    let last = last_line(db, Table::Hits)?.max(last_line(db, Table::Errors)?);
    db.execute(
        "INSERT OR IGNORE INTO followed_files VALUES (?,?)",
        (file_id, known.unwrap_or(last)),
    )?;
    let sql = "SELECT lines_before FROM followed_files WHERE file_id = ?";
    db.query_row(sql, [file_id], |row| row.get(0))
}
