use std::{collections::VecDeque, mem};

/// Lets one item of each key go at a time. The others wait here, in order.
pub(crate) struct KeyQueue<I> {
    /// By the number of a key.
    keys: Vec<KeyState<I>>,
    waiting: usize,
}

struct KeyState<I> {
    /// An item has gone, and has not been released.
    is_taken: bool,
    /// Few keys have a queue, and a small entry keeps more of them in the processor's cache.
    #[expect(clippy::box_collection)]
    waiting: Option<Box<VecDeque<I>>>,
}

impl<I> KeyQueue<I> {
    pub(crate) fn new() -> Self {
        Self { keys: Vec::new(), waiting: 0 }
    }

    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.waiting
    }

    /// Takes a key for an item, unless another has it. One that has no key needs none.
    #[inline]
    pub(crate) fn try_take(&mut self, key: Option<u32>) -> bool {
        let Some(key) = key else { return true };
        if self.keys.len() <= key as usize {
            self.keys.resize_with(key as usize + 1, || KeyState { is_taken: false, waiting: None });
        }
        !mem::replace(&mut self.keys[key as usize].is_taken, true)
    }

    /// Gives the item back if it may go now, and otherwise keeps it.
    #[inline]
    pub(crate) fn admit(&mut self, key: Option<u32>, item: I) -> Option<I> {
        match key {
            Some(key) if !self.try_take(Some(key)) => {
                self.keys[key as usize].waiting.get_or_insert_default().push_back(item);
                self.waiting += 1;
                None
            }
            _ => Some(item),
        }
    }

    /// The item that has this key is done with it. Gives the next, which then has it.
    #[inline]
    pub(crate) fn release(&mut self, key: u32) -> Option<I> {
        let key = &mut self.keys[key as usize];
        let next = key.waiting.as_mut().and_then(|waiting| waiting.pop_front());
        if next.is_some() {
            self.waiting -= 1;
        } else {
            key.is_taken = false;
            key.waiting.take_if(|waiting| waiting.capacity() > 4);
        }
        next
    }

    /// Takes out those of the items waiting for a key that `goes`.
    pub(crate) fn withdraw(&mut self, key: u32, goes: impl Fn(&I) -> bool) -> Vec<I> {
        let Some(queue) = &mut self.keys[key as usize].waiting else { return Vec::new() };
        let mut waiting = Vec::from(mem::take(&mut **queue));
        let gone = Vec::from_iter(waiting.extract_if(.., |item| goes(item)));
        **queue = waiting.into();
        self.waiting -= gone.len();
        gone
    }

    /// Takes out all that wait, those of each key in order. The keys stay taken.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = I> {
        let keys = if mem::take(&mut self.waiting) == 0 { &mut [][..] } else { &mut self.keys };
        keys.iter_mut().filter_map(|key| key.waiting.take()).flat_map(|waiting| *waiting)
    }
}
