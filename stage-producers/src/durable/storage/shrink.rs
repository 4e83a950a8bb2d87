//! Gives the space of a backlog back to the disk, in steps that hold up no call for long.

use super::usage::{Usage, pragma};
use rusqlite::{Connection, Result};

/// Less free space than this is kept for the next pushes.
const MIN_FREE: u64 = 2 << 20;

/// Contents up to this size are quicker to write afresh than to move.
const REWRITE_ANY: u64 = 1 << 20;

/// A file made without `auto_vacuum` can only be written afresh, and every call waits for that.
const REWRITE_OLD: u64 = 16 << 20;

const PAGES_PER_STEP: u32 = 256;

/// The most commits before a step that could not be done is tried again.
const PAUSE: u32 = 64;

#[derive(Clone, Copy)]
pub(super) enum Shrink {
    /// No call waits yet, so a step may take long.
    Opening,
    Idle,
    Moving,
    /// Until so many more commits have been made, or no more than `used` bytes are in use.
    Paused {
        commits: u32,
        used: u64,
    },
}

impl Shrink {
    pub(super) fn committed(&mut self, usage: Usage) {
        match self {
            Self::Paused { commits, used } if *commits > 0 && usage.used() > *used => *commits -= 1,
            Self::Paused { .. } => *self = Self::Idle,
            _ => {}
        }
    }

    /// Whether a step is due. Starting at three quarters free, few pages in use have to be moved.
    pub(super) fn is_due(self, usage: Usage) -> bool {
        match self {
            Self::Opening | Self::Idle => usage.free() >= MIN_FREE.max(3 * usage.used()),
            Self::Moving => true,
            Self::Paused { .. } => false,
        }
    }

    /// Does one transaction, which a crash either keeps or loses whole.
    pub(super) fn step(&mut self, db: &Connection, usage: Usage) {
        *self = self
            .try_step(db, usage)
            .unwrap_or(Self::Paused { commits: PAUSE, used: usage.used() / 2 });
    }

    fn try_step(self, db: &Connection, usage: Usage) -> Result<Self> {
        if pragma(db, "PRAGMA auto_vacuum")? == 0 {
            if usage.used() > REWRITE_OLD && !matches!(self, Self::Opening) {
                return Ok(Self::Paused { commits: PAUSE, used: REWRITE_OLD });
            }
            db.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?;
        } else if usage.used() > REWRITE_ANY || db.execute_batch("VACUUM").is_err() {
            // Few pages need little room in the log.
            move_pages(db, PAGES_PER_STEP).or_else(|_| move_pages(db, PAGES_PER_STEP / 16))?;
        }
        Ok(if pragma(db, "PRAGMA freelist_count")? > 0 { Self::Moving } else { Self::Idle })
    }
}

fn move_pages(db: &Connection, pages: u32) -> Result<()> {
    // It gives a row for each page, and stops unless they are read.
    db.pragma(None::<&str>, "incremental_vacuum", pages, |_| Ok(()))
}
