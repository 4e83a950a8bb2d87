//! Opening a queue's file. Nothing is written until it is known to be ours, and whole.

use super::{DurableError, DurableErrorKind, error::DAMAGED};
use rusqlite::{Connection, OpenFlags, config::DbConfig};
use std::{path::Path, time::Duration};

/// "STGQ".
const APPLICATION_ID: i64 = 0x5354_4751;
const VERSION: i64 = 1;

const SCHEMA: &str = "
    CREATE TABLE items (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        state TEXT NOT NULL DEFAULT 'ready',
        due INTEGER NOT NULL DEFAULT 0,
        deliveries INTEGER NOT NULL DEFAULT 0,
        reason TEXT,
        payload TEXT NOT NULL
    );
    CREATE INDEX items_by_state ON items (state, due);";

/// A queue that was just dropped takes a moment to let go of its file.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn open(path: &Path) -> Result<Connection, DurableError> {
    let refuse = |kind, problem: &str| Err(DurableError::new(kind, path, problem));
    let sqlite = |error| DurableError::sqlite(path, &error);
    // As an absolute path it cannot be taken for `:memory:` or a URI.
    let absolute = std::path::absolute(path)
        .map_err(|error| DurableError::new(DurableErrorKind::Storage, path, error))?;
    // SQLite would take a file of one byte for an empty database, and overwrite it.
    if absolute.metadata().is_ok_and(|file| (1..100).contains(&file.len())) {
        return refuse(DurableErrorKind::Foreign, "this is not a queue file; choose another path");
    }
    let mut log = absolute.clone().into_os_string();
    log.push("-wal");
    let had_log = Path::new(&log).exists();

    let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI;
    let db = Connection::open_with_flags(absolute, flags).map_err(sqlite)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, had_log).map_err(sqlite)?;
    db.busy_timeout(LOCK_PATIENCE).map_err(sqlite)?;
    db.execute_batch("PRAGMA locking_mode = EXCLUSIVE").map_err(sqlite)?;
    let number = |sql| db.query_row(sql, [], |row| row.get::<_, i64>(0)).map_err(sqlite);
    let (id, version) = (number("PRAGMA application_id")?, number("PRAGMA user_version")?);
    let is_new = (id, version, number("SELECT count(*) FROM sqlite_schema")?) == (0, 0, 0);
    if !is_new && id != APPLICATION_ID {
        let problem = "this is a SQLite database, but not a queue; choose another path";
        return refuse(DurableErrorKind::Foreign, problem);
    }
    if version > VERSION {
        let problem = format!(
            "the queue has format {version}, and this release reads up to {VERSION}; upgrade"
        );
        return refuse(DurableErrorKind::NewerVersion, &problem);
    }
    let check: String =
        db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(sqlite)?;
    let columns = "SELECT id, state, due, deliveries, reason, payload FROM items";
    if check != "ok" || !is_new && (version < 1 || db.prepare(columns).is_err()) {
        return refuse(DurableErrorKind::Damaged, DAMAGED);
    }

    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map_err(sqlite)?;
    db.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON").map_err(sqlite)?;
    if is_new {
        let marks =
            format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};");
        db.execute_batch(&format!("BEGIN EXCLUSIVE; {marks} {SCHEMA} COMMIT")).map_err(sqlite)?;
    }
    db.execute_batch(
        "PRAGMA journal_mode = WAL;
         PRAGMA journal_size_limit = 8388608;
         BEGIN EXCLUSIVE;
         UPDATE items SET state = 'ready' WHERE state = 'out';
         COMMIT",
    )
    .map_err(sqlite)?;
    Ok(db)
}
