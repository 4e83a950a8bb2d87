use super::{Delivery, id::Id};
use foldhash::HashMap;
use parking_lot::Mutex;
use stage_core::Lease;
use tokio::sync::Notify;

/// One delivery of an entry to this consumer. The same entry may come again, under a new serial.
#[derive(Clone, Copy, Debug)]
pub(super) struct Hold {
    pub(super) id: Id,
    serial: u64,
}

/// An entry that was fetched and is held.
pub(super) struct Entry {
    pub(super) delivery: Delivery,
    pub(super) hold: Hold,
    pub(super) lease: Lease,
    /// A consumer had it before, and gave no word of it.
    pub(super) was_abandoned: bool,
}

/// The entries that this consumer has fetched, and whose settlement the server has not confirmed.
#[derive(Default)]
pub(super) struct Holds {
    state: Mutex<State>,
    added: Notify,
}

#[derive(Default)]
struct State {
    leases: HashMap<Id, (u64, Lease)>,
    serial: u64,
}

impl State {
    fn lease(&self, hold: Hold) -> Option<&Lease> {
        self.leases.get(&hold.id).filter(|it| it.0 == hold.serial).map(|it| &it.1)
    }

    fn remove(&mut self, hold: Hold) -> Option<Lease> {
        self.lease(hold)?;
        self.leases.remove(&hold.id).map(|it| it.1)
    }
}

impl Holds {
    /// Takes deliveries, each with whether it was abandoned. An earlier hold on one is lost.
    pub(super) fn begin(&self, fetched: impl IntoIterator<Item = (Delivery, bool)>) -> Vec<Entry> {
        let mut state = self.state.lock();
        let entries = Vec::from_iter(fetched.into_iter().map(|(delivery, was_abandoned)| {
            state.serial += 1;
            let (hold, lease) = (Hold { id: delivery.id, serial: state.serial }, Lease::new());
            if let Some((_, earlier)) = state.leases.insert(hold.id, (hold.serial, lease.clone())) {
                earlier.mark_lost();
            }
            Entry { delivery, hold, lease, was_abandoned }
        }));
        drop(state);
        if !entries.is_empty() {
            self.added.notify_one();
        }
        entries
    }

    pub(super) fn end(&self, holds: impl IntoIterator<Item = Hold>) {
        let mut state = self.state.lock();
        holds.into_iter().for_each(|hold| drop(state.remove(hold)));
    }

    /// Leaves those items whose hold has neither ended nor been lost.
    pub(super) fn retain_held<T>(&self, items: &mut Vec<T>, hold: impl Fn(&T) -> Hold) {
        let state = self.state.lock();
        items.retain(|item| state.lease(hold(item)).is_some());
    }

    pub(super) fn all(&self) -> Vec<Hold> {
        self.state.lock().leases.iter().map(|(&id, &(serial, _))| Hold { id, serial }).collect()
    }

    /// Takes the server's word on whether each of these is still this consumer's.
    pub(super) fn note_renewal(&self, results: impl IntoIterator<Item = (Hold, bool)>) {
        let mut state = self.state.lock();
        for (hold, is_kept) in results {
            if is_kept {
                state.lease(hold).into_iter().for_each(Lease::mark_renewed);
            } else {
                state.remove(hold).iter().for_each(Lease::mark_lost);
            }
        }
    }

    pub(super) fn lapse_all(&self) {
        self.state.lock().leases.values().for_each(|it| it.1.mark_lapsed());
    }

    pub(super) fn lose_all(&self) {
        self.state.lock().leases.drain().for_each(|(_, it)| it.1.mark_lost());
    }

    /// Waits until anything is held.
    pub(super) async fn any(&self) {
        while self.state.lock().leases.is_empty() {
            self.added.notified().await;
        }
    }
}
