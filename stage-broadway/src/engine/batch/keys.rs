use crate::batch::BatchKey;
use foldhash::HashMap;
use slab::Slab;
use stage_core::{contain::discard, host::catch_sync};
use std::{hash::Hash, sync::Arc};

/// Gives a small number to each pair of a batch key and a lane that has an open batch.
pub(crate) trait KeySlots<U>: Send {
    /// It runs the user's code, and may panic.
    fn slot(&mut self, item: &U, lane: usize) -> usize;
    fn key(&self, slot: usize) -> BatchKey;
    fn free(&mut self, slot: usize);
}

pub(crate) struct BatchKeys<K, F> {
    key_of: F,
    /// By lane.
    slots: Vec<HashMap<Arc<K>, usize>>,
    keys: Slab<(Arc<K>, usize)>,
}

impl<K, F> BatchKeys<K, F> {
    pub(crate) fn new(key_of: F) -> Self {
        Self { key_of, slots: Vec::new(), keys: Slab::new() }
    }
}

impl<U, K, F> KeySlots<U> for BatchKeys<K, F>
where
    K: Hash + Eq + Send + Sync + 'static,
    F: Fn(&U) -> K + Send,
{
    fn slot(&mut self, item: &U, lane: usize) -> usize {
        let key = (self.key_of)(item);
        if self.slots.len() <= lane {
            self.slots.resize_with(lane + 1, HashMap::default);
        }
        if let Some(&slot) = self.slots[lane].get(&key) {
            discard(key);
            return slot;
        }
        let key = Arc::new(key);
        let slot = self.keys.insert((key.clone(), lane));
        self.slots[lane].insert(key, slot);
        slot
    }

    fn key(&self, slot: usize) -> BatchKey {
        self.keys[slot].0.clone()
    }

    fn free(&mut self, slot: usize) {
        let (key, lane) = self.keys.remove(slot);
        if catch_sync(|| self.slots[lane].remove(&key)).is_err() {
            self.slots[lane].retain(|_, own| *own != slot);
        }
        discard(key);
    }
}

impl<K, F> Drop for BatchKeys<K, F> {
    fn drop(&mut self) {
        self.slots.clear();
        self.keys.drain().for_each(discard);
    }
}
