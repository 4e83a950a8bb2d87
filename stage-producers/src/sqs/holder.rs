use super::{
    api::{self, Api},
    hold::Hold,
};
use crate::broker::{batcher::RequestBatcher, status::Status};
use parking_lot::Mutex;
use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

/// What the holds on one queue's messages share.
pub(super) struct Holder {
    /// Takes receipt handles.
    pub(super) deletes: RequestBatcher<Arc<str>>,
    /// Takes receipt handles, each with the seconds until its message is to be visible.
    pub(super) changes: RequestBatcher<(Arc<str>, u16)>,
    /// How far ahead a held message is hidden.
    pub(super) visibility: Duration,
    pub(super) is_fifo: bool,
    /// Those that can take over a later delivery, by the id of their message.
    holds: Mutex<HashMap<String, Weak<Hold>>>,
}

impl Holder {
    pub(super) fn start(api: &Api, linger: Duration, visibility: Duration, status: Status) -> Self {
        let (limits, deleting, hiding) = (api::limits(linger), api.clone(), api.clone());
        let delete = move |receipts| deleting.clone().delete(receipts);
        let hide = move |changes| hiding.clone().hide(changes);
        Self {
            deletes: RequestBatcher::start("delete", limits, status.clone(), delete),
            changes: RequestBatcher::start("hide", limits, status, hide),
            visibility,
            is_fifo: api.is_fifo(),
            holds: Mutex::default(),
        }
    }

    pub(super) fn add(&self, hold: &Arc<Hold>) {
        // A FIFO message that comes again must take its place in its group anew.
        if !self.is_fifo && !hold.id().is_empty() {
            self.holds.lock().insert(hold.id().to_owned(), Arc::downgrade(hold));
        }
    }

    /// The latest hold on this message, if it is still in use.
    pub(super) fn get(&self, id: &str) -> Option<Arc<Hold>> {
        self.holds.lock().get(id)?.upgrade()
    }

    /// A hold on this message was dropped. A later one stays.
    pub(super) fn remove(&self, id: &str) {
        let mut holds = self.holds.lock();
        if holds.get(id).is_some_and(|hold| hold.strong_count() == 0) {
            holds.remove(id);
        }
    }
}
