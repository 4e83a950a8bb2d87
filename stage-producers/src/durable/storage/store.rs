//! Transactions that can go on when the disk is full.
//!
//! SQLite commits to the log, and a checkpoint copies that to the database, after which the log's
//! space is used again. So a queue can be drained in a fixed space, as long as checkpoints succeed.
//! They do, because the database file is given its new pages before each commit.

use super::{
    Database, Fault,
    files::{Files, Part, Stamp, size_limit},
    reserve::Reserve,
    shrink::Shrink,
    usage::{Usage, pragma},
};
use crate::durable::items::{Now, State, Table};
use rusqlite::{Connection, config::DbConfig};
use std::io;

/// The first sizes to try on a full disk: of a transaction, and of a piece of the reserve.
const FEWER_ROWS: usize = 256;
const FIRST_RELEASE: u64 = 128 << 10;

/// SQLite's default for the pages in the log at which it makes a checkpoint.
const CHECKPOINT_PAGES: u64 = 1000;

pub(crate) struct Store<'a> {
    db: &'a Connection,
    files: &'a Files,
    page_size: u64,
    /// These three are as the last transaction left them.
    items: State,
    usage: Usage,
    stamp: Stamp,
    reserve: Reserve,
    shrink: Shrink,
}

/// An attempt at a transaction failed, and was rolled back.
struct Failed {
    fault: Fault,
    pushed: bool,
}

impl<'a> Store<'a> {
    pub(crate) fn new(Database { db, files }: &'a Database, now: Now) -> Result<Self, Fault> {
        let page_size = pragma(db, "PRAGMA page_size")?;
        let pages = CHECKPOINT_PAGES.min(size_limit() / page_size / 2).max(1);
        db.pragma_update(None::<&str>, "wal_autocheckpoint", pages as i64)?;
        let (items, usage) = (State::load(db, now)?, Usage::read(db, page_size)?);
        let reserve = Reserve::new(files.real_path());
        let (stamp, shrink) = (files.stamp()?, Shrink::Opening);
        let mut store = Self { db, files, page_size, items, usage, stamp, reserve, shrink };
        if !store.shrink_step() {
            store.shrink = Shrink::Idle;
        }
        match store.fill_reserve() {
            Err(fault) if !fault.is_lack_of_space() => Err(fault),
            _ => Ok(store),
        }
    }

    pub(crate) fn items(&self) -> &State {
        &self.items
    }

    /// Grows with each row that is changed, even if that is rolled back.
    pub(crate) fn changes(&self) -> u64 {
        self.db.total_changes()
    }

    /// Commits `work`, or fails at the first obstacle.
    pub(crate) fn try_commit(
        &mut self,
        mut work: impl FnMut(&mut Table<'_>) -> rusqlite::Result<()>,
    ) -> Result<(), Fault> {
        self.writing(|store| store.attempt(&mut work, usize::MAX).map_err(|failed| failed.fault))
    }

    /// Commits `work`, and makes room for it if it has to. So `work` may run several times.
    pub(crate) fn commit(
        &mut self,
        mut work: impl FnMut(&mut Table<'_>) -> rusqlite::Result<()>,
    ) -> Result<(), Fault> {
        self.writing(|store| match store.attempt(&mut work, usize::MAX) {
            Ok(()) => Ok(()),
            Err(Failed { fault, .. }) if !fault.is_lack_of_space() => Err(fault),
            Err(Failed { pushed: true, .. }) => store.retry_push(&mut work),
            Err(Failed { pushed: false, .. }) => store.retry_with_reserve(&mut work),
        })
    }

    /// Fails if someone else has written to the files. Writing to them too would do more harm.
    pub(super) fn check_untouched(&self) -> Result<(), Fault> {
        if self.files.stamp()? == self.stamp { Ok(()) } else { Err(Fault::Overwritten) }
    }

    fn writing(&mut self, write: impl FnOnce(&mut Self) -> Result<(), Fault>) -> Result<(), Fault> {
        self.check_untouched()?;
        let written = write(self);
        if self.files.check_linked().is_err() {
            // If the log has gone, this saves the items that were only there. If the database was
            // replaced, the next open would apply the log to the new one.
            self.empty_log();
        }
        if let Ok(stamp) = self.files.stamp() {
            self.stamp = stamp;
        }
        written
    }

    fn attempt(
        &mut self,
        work: &mut impl FnMut(&mut Table<'_>) -> rusqlite::Result<()>,
        max_rows: usize,
    ) -> Result<(), Failed> {
        let mut table = Table::new(self.db, self.items, max_rows);
        let mut transact = || {
            let transaction = self.db.unchecked_transaction()?;
            work(&mut table)?;
            let usage = Usage::read(self.db, self.page_size)?;
            if table.has_pushed() {
                self.admit_push(usage, table.state())?;
            } else if usage.total() > self.usage.total() {
                self.reserve.spend_on(self.files, Part::Database, usage.total())?;
            }
            transaction.commit()?;
            (self.items, self.usage) = (*table.state(), usage);
            self.shrink.committed(usage);
            Ok(())
        };
        transact().map_err(|fault| Failed { fault, pushed: table.has_pushed() })
    }

    /// Fails unless the items could be found after a restart, and all be taken out again.
    fn admit_push(&self, usage: Usage, items: &State) -> Result<(), Fault> {
        self.files.check_linked()?;
        if usage.peak(items) > size_limit() {
            return Err(io::Error::from(io::ErrorKind::FileTooLarge).into());
        }
        self.reserve.resize(usage.reserve(items, self.files.len(Part::Log)?))?;
        Ok(self.files.allocate(Part::Database, usage.total())?)
    }

    fn fill_reserve(&self) -> Result<(), Fault> {
        self.reserve.resize(self.usage.reserve(&self.items, self.files.len(Part::Log)?))
    }

    /// A push can have the spare space of the log, but not of the reserve.
    fn retry_push(
        &mut self,
        work: &mut impl FnMut(&mut Table<'_>) -> rusqlite::Result<()>,
    ) -> Result<(), Fault> {
        self.reclaim_spare_log();
        self.attempt(work, usize::MAX).map_err(|failed| {
            self.reclaim_spare_log();
            failed.fault
        })
    }

    fn reclaim_spare_log(&self) {
        let (log, reserve) = (self.files.len(Part::Log).unwrap_or(0), self.reserve.len());
        // A push may have made the reserve grow before it failed.
        self.reserve.release(reserve.saturating_sub(self.usage.reserve(&self.items, 0)));
        // Each time that space changes hands, another program may take it. So the log keeps what
        // it has, unless that fills the reserve with a good part left over.
        let spare = (log + reserve).saturating_sub(self.usage.reserve(&self.items, 0));
        match log.min(spare) > self.usage.log_room(&self.items) {
            true => self.truncate_log(),
            false => self.checkpoint(),
        }
    }

    /// Gives the log its room, and tries smaller transactions. If one row still does not fit, as on
    /// a file system that copies on write, it frees the reserve, and last the space of the log.
    fn retry_with_reserve(
        &mut self,
        work: &mut impl FnMut(&mut Table<'_>) -> rusqlite::Result<()>,
    ) -> Result<(), Fault> {
        let room = self.usage.log_room(&self.items).min(size_limit());
        let _ = self.reserve.spend_on(self.files, Part::Log, room);
        let (mut rows, mut release, mut truncated) = (FEWER_ROWS, FIRST_RELEASE, false);
        loop {
            self.checkpoint();
            let fault = match self.attempt(work, rows) {
                Err(failed) if failed.fault.is_lack_of_space() => failed.fault,
                other => return other.map_err(|failed| failed.fault),
            };
            if rows > 1 {
                rows = rows.div_ceil(4);
            } else if self.reserve.release(release) {
                release = release.saturating_mul(2);
            } else if !truncated {
                self.truncate_log();
                (release, truncated) = (FIRST_RELEASE, true);
            } else {
                return Err(fault);
            }
        }
    }

    /// Lets the log's space be used again. If it fails, the log still has everything.
    fn checkpoint(&self) {
        let _ = self.db.pragma(None::<&str>, "wal_checkpoint", "PASSIVE", |_| Ok(()));
    }

    fn empty_log(&self) {
        let _ = self.db.pragma(None::<&str>, "wal_checkpoint", "TRUNCATE", |_| Ok(()));
    }

    /// Gives the log's space to the reserve, and the rest to the disk.
    fn truncate_log(&self) {
        self.empty_log();
        let _ = self.fill_reserve();
    }

    /// Shrinks the database a little, if that is due. Says whether there may be more to do.
    pub(crate) fn shrink_step(&mut self) -> bool {
        let step = |store: &mut Self| {
            store.shrink.step(store.db, store.usage);
            store.usage = Usage::read(store.db, store.page_size)?;
            match store.shrink {
                Shrink::Idle => store.truncate_log(),
                Shrink::Paused { .. } => store.checkpoint(),
                Shrink::Opening | Shrink::Moving => {}
            }
            Ok(())
        };
        self.shrink.is_due(self.usage) && self.writing(step).is_ok()
    }

    /// Prepares for the connection to be closed.
    pub(crate) fn close(mut self) {
        let now = Now::read();
        // If this fails, the next open sees a crash.
        let _ = self.commit(|table| table.shut_down(now));
        let untouched = self.check_untouched().is_ok();
        if untouched {
            self.checkpoint();
        }
        // SQLite would make a checkpoint, and then delete whatever has the log's name.
        if !untouched || !self.files.is_log_linked() {
            let _ = self.db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
        } else if self.items.live() == 0 {
            self.reserve.remove();
        } else {
            // The disk may be full by the next open.
            self.truncate_log();
        }
    }

    pub(super) fn connection(&self) -> &'a Connection {
        self.db
    }

    pub(super) fn files(&self) -> &Files {
        self.files
    }
}
