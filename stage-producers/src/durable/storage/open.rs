//! Opening a queue's file. Nothing is written until it is known to be ours, and whole.

use super::{
    Fault,
    files::{Files, Header, LOG, beside, read_header},
    lock::{connect, lock},
    usage::LOG_KEPT,
};
use rusqlite::{Connection, config::DbConfig};
use std::{fs::File, io::ErrorKind, path::Path};

/// "STGQ".
const APPLICATION_ID: i32 = 0x5354_4751;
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

pub(crate) struct Database {
    // Dropped in this order, so the locks outlast the connection.
    pub(super) db: Connection,
    pub(super) files: Files,
}

pub(crate) fn open(path: &Path) -> Result<Database, Fault> {
    let path = std::path::absolute(path)?;
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o644);
    options.read(true).write(true).create(true);
    let file = options.open(&path).map_err(|error| Fault::opening(&path, error))?;
    // SQLite follows symbolic links, and keeps its log beside the file that they lead to.
    let real_path = path.canonicalize()?;
    check_header(&file, &real_path)?;
    lock(&file)?;

    let log_path = beside(&real_path, LOG);
    let old_log = open_log(&log_path)?;
    if let Some(log) = &old_log
        && file.metadata()?.len() > 0
    {
        // If the file was replaced while a queue had it open, this is still that queue's log.
        lock(log)?;
    }
    let had_log = old_log.map(drop).is_some();

    let db = connect(&real_path)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, had_log)?;
    let prepared = check_contents(&db).and_then(|is_new| prepare(&db, is_new));
    prepared.map_err(|fault| blame_folder(fault, &log_path))?;
    let log = open_log(&log_path)?.ok_or(Fault::Unlinked)?;
    lock(&log)?;
    Ok(Database { db, files: Files::new(path, real_path, file, log)? })
}

fn open_log(path: &Path) -> Result<Option<File>, Fault> {
    match File::options().read(true).write(true).open(path) {
        Ok(log) => Ok(Some(log)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Fault::opening(path, error)),
    }
}

/// Refuses the files that SQLite would change just by looking at them.
fn check_header(file: &File, real_path: &Path) -> Result<(), Fault> {
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.len() == 0 {
        return Ok(());
    }
    // SQLite would take a file of one byte for an empty database, and overwrite it.
    if !metadata.is_file() || metadata.len() < size_of::<Header>() as u64 {
        return Err(Fault::Foreign);
    }
    let header = read_header(file)?;
    if !header.starts_with(b"SQLite format 3\0") {
        return Err(Fault::Foreign);
    }
    // It would recover a journal or a log. A queue that is being created has no schema
    // cookie until it has its application id, and no log until after that.
    let (has_schema, is_ours) =
        (header[40..44] != [0; 4], header[68..72] == APPLICATION_ID.to_be_bytes());
    let has = |suffix| beside(real_path, suffix).metadata().is_ok_and(|file| file.len() > 0);
    if !is_ours && (has(LOG) || has_schema && has("-journal")) {
        return Err(Fault::ForeignDatabase);
    }
    Ok(())
}

/// Says whether the database is empty.
fn check_contents(db: &Connection) -> Result<bool, Fault> {
    let number = |sql| db.query_row(sql, [], |row| row.get::<_, i64>(0));
    let (id, version) = (number("PRAGMA application_id")?, number("PRAGMA user_version")?);
    let is_new = (id, version, number("SELECT count(*) FROM sqlite_schema")?) == (0, 0, 0);
    if !is_new && id != i64::from(APPLICATION_ID) {
        return Err(Fault::ForeignDatabase);
    }
    if version > VERSION {
        return Err(Fault::NewerVersion { found: version, known: VERSION });
    }
    let check: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    let columns = "SELECT id, state, due, deliveries, reason, payload FROM items";
    if check != "ok" || !is_new && (version < 1 || db.prepare(columns).is_err()) {
        return Err(Fault::Damaged);
    }
    Ok(is_new)
}

/// Writes nothing to an existing queue, which must open on a full disk too.
fn prepare(db: &Connection, is_new: bool) -> Result<(), Fault> {
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    db.set_prepared_statement_cache_capacity(32);
    db.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")?;
    if is_new {
        db.execute_batch(&format!(
            "PRAGMA auto_vacuum = INCREMENTAL;
             BEGIN EXCLUSIVE;
             PRAGMA application_id = {APPLICATION_ID};
             PRAGMA user_version = {VERSION};
             {SCHEMA}
             COMMIT"
        ))?;
    }
    Ok(db.execute_batch(&format!(
        "PRAGMA journal_mode = WAL;
         PRAGMA journal_size_limit = {LOG_KEPT};
         BEGIN EXCLUSIVE;
         COMMIT"
    ))?)
}

/// SQLite does not say why it could not create a log, so this tries to create a file there.
fn blame_folder(fault: Fault, log_path: &Path) -> Fault {
    use rusqlite::ErrorCode::{CannotOpen, ReadOnly};
    if let (Fault::Sqlite(error), Some(folder)) = (&fault, log_path.parent())
        && matches!(error.sqlite_error_code(), Some(CannotOpen | ReadOnly))
        && let Err(error) = tempfile::tempfile_in(folder)
    {
        return Fault::opening(log_path, error);
    }
    fault
}
