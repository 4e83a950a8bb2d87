//! Takes ready items out of the file as messages, for a pop or a producer.

use super::{
    Delivery, DurableError,
    items::{Fate, Found, Now, Row},
    worker::Level,
    writer::Writer,
};
use crate::log_limit::LogLimit;
use serde::de::DeserializeOwned;
use stage_core::{Acker, FetchMark, Message};
use std::{mem, time::Duration};
use tokio::{runtime::Handle, sync::watch};

pub(super) const STRANDED: &str =
    "an item could not be settled on disk; it comes again after a restart";

const BLOCKING_POLL: Duration = Duration::from_millis(50);

/// Rows that are marked as out. If whoever asked for them has gone, they are released again.
struct Taken {
    found: Found,
    writer: Writer,
}

impl Drop for Taken {
    fn drop(&mut self) {
        let ids: Vec<u64> = self.found.rows.iter().map(|row| row.id).collect();
        if !ids.is_empty() {
            drop(self.writer.settle(ids, Fate::Released));
        }
    }
}

/// What to wait for when there was nothing to take.
pub(super) struct Wait {
    /// As it was before the look.
    level: watch::Receiver<Level>,
    retry_in: Option<Duration>,
}

impl Wait {
    pub(super) async fn for_change(mut self) {
        match self.retry_in {
            // A thread in `blocking_pop` has no runtime, and so no timer.
            Some(due) if Handle::try_current().is_err() => {
                std::thread::sleep(due.min(BLOCKING_POLL))
            }
            Some(due) => drop(tokio::time::timeout(due, self.level.changed()).await),
            None => drop(self.level.changed().await),
        }
    }
}

pub(super) enum Take<T> {
    Some(Vec<Message<Delivery<T>>>),
    None(Wait),
    /// No item is left, even delayed or out.
    Empty(Wait),
}

/// What else a take has seen.
pub(super) struct Seen {
    pub(super) closed: bool,
    /// Every item that is left has been delivered before.
    pub(super) exhausted: bool,
    /// The size of the items that were taken, as they are stored.
    pub(super) bytes: usize,
}

pub(super) async fn take<T: DeserializeOwned>(
    acker: &Acker<Writer>,
    max: usize,
) -> Result<(Take<T>, Seen), DurableError> {
    let writer = acker.acknowledger();
    loop {
        let (mut level, returner) = (writer.level.clone(), writer.clone());
        level.mark_unchanged();
        let now = Now::read();
        let taken = writer.call_then(
            move |table| Ok((table.take(max, now)?, *table.state(), FetchMark::now())),
            |(found, items, mark)| (Taken { found, writer: returner }, items, mark),
        );
        let (mut taken, items, mark) = taken.await?;
        let bytes = taken.found.rows.iter().map(|row| row.payload.len()).sum();
        let seen = Seen { closed: items.is_closed(), exhausted: taken.found.exhausted, bytes };
        if taken.found.rows.is_empty() {
            let wait = Wait { level, retry_in: taken.found.retry_in };
            let empty = items.live() == 0;
            return Ok((if empty { Take::Empty(wait) } else { Take::None(wait) }, seen));
        }
        let mut messages = Vec::new();
        for Row { id, deliveries: count, payload, .. } in mem::take(&mut taken.found.rows) {
            match serde_json::from_slice(&payload) {
                Ok(item) => {
                    let mut message =
                        acker.message(Delivery { item, id, receive_count: count }, id);
                    if taken.found.alone {
                        // No other can come to fill its batch.
                        message.flush_batch();
                    }
                    messages.push(message.with_deliveries(count).with_fetch_mark(mark));
                }
                Err(error) => {
                    warn_unreadable(writer, id);
                    drop(writer.settle(vec![id], Fate::Unreadable(error.to_string())));
                }
            }
        }
        if !messages.is_empty() {
            return Ok((Take::Some(messages), seen));
        }
    }
}

fn warn_unreadable(writer: &Writer, id: u64) {
    // A change of type can make every item unreadable, and `set_aside` lists them all.
    static LOG: LogLimit = LogLimit::new();
    if LOG.allows() {
        let queue = writer.path.display();
        tracing::warn!(%queue, id, "an item no longer deserializes, and is set aside");
    }
}
