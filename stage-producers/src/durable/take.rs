//! Takes ready items out of the file as messages, for a pop or a producer.

use super::{
    Delivery, DurableError,
    table::{Fate, Row},
    writer::{Level, Writer},
};
use crate::log_limit::LogLimit;
use serde::de::DeserializeOwned;
use stage_core::{Acker, FetchMark, Message};
use std::{mem, time::Duration};
use tokio::{runtime::Handle, sync::watch};

pub(super) const STRANDED: &str =
    "an item could not be settled on disk; it comes again after a restart";

const BLOCKING_POLL: Duration = Duration::from_millis(50);

/// The most items that one transaction hands out.
const MAX_TAKE: usize = 1024;

/// Rows that are marked as out. If whoever asked for them has gone, they are released again.
struct Taken {
    rows: Vec<Row>,
    writer: Writer,
}

impl Drop for Taken {
    fn drop(&mut self) {
        let ids: Vec<u64> = self.rows.iter().map(|row| row.id).collect();
        if !ids.is_empty() {
            drop(self.writer.settle(ids, Fate::Released));
        }
    }
}

/// What to wait for when there was nothing to take.
pub(super) struct Drought {
    /// As it was before the look.
    level: watch::Receiver<Level>,
    next_due: Option<Duration>,
}

impl Drought {
    pub(super) async fn wait(mut self) {
        match self.next_due {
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
    None(Drought),
    /// No item is left, even delayed or out. This says whether the queue is closed too.
    Empty(Drought, bool),
}

pub(super) async fn take<T: DeserializeOwned>(
    acker: &Acker<Writer>,
    max: usize,
) -> Result<Take<T>, DurableError> {
    let writer = acker.acknowledger();
    loop {
        let (mut level, returner) = (writer.level.clone(), writer.clone());
        level.mark_unchanged();
        let taken = writer.call_then(
            move |table, closed| {
                Ok((table.take(max.min(MAX_TAKE))?, table.live, *closed, FetchMark::now()))
            },
            |((rows, due), live, closed, mark)| {
                (Taken { rows, writer: returner }, due, live, closed, mark)
            },
        );
        let (mut taken, next_due, live, closed, mark) = taken.await?;
        let drought = Drought { level, next_due };
        if taken.rows.is_empty() {
            return Ok(if live == 0 { Take::Empty(drought, closed) } else { Take::None(drought) });
        }
        let mut messages = Vec::new();
        for Row { id, deliveries: count, payload, .. } in mem::take(&mut taken.rows) {
            match serde_json::from_slice(&payload) {
                Ok(item) => {
                    let message = acker.message(Delivery { item, id, receive_count: count }, id);
                    messages.push(message.with_redelivered(count > 1).with_fetch_mark(mark));
                }
                Err(error) => {
                    warn_unreadable(writer, id);
                    drop(writer.settle(vec![id], Fate::Unreadable(error.to_string())));
                }
            }
        }
        if !messages.is_empty() {
            return Ok(Take::Some(messages));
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
