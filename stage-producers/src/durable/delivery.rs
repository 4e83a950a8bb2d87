use serde::{Serialize, de::DeserializeOwned};
use std::ops::Deref;

/// Copies a delivery whose item need not be `Clone`.
pub(super) type Copier<T> = fn(&Delivery<T>) -> Option<Delivery<T>>;

/// An item from a [`DurableQueue`](super::DurableQueue). It dereferences to the item.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery<T> {
    /// What was pushed.
    pub item: T,
    /// Its number in this queue, which no other item ever has.
    pub id: u64,
    /// How often it has been delivered, this time and those before a crash included.
    pub receive_count: u32,
}

impl<T> Delivery<T> {
    /// A first delivery of `item`, for tests of a handler.
    pub fn new(item: T) -> Self {
        Self { item, id: 0, receive_count: 1 }
    }
}

impl<T: Serialize + DeserializeOwned> Delivery<T> {
    /// A copy, made in the way that the item is stored and read.
    pub(super) fn copy(&self) -> Option<Self> {
        let item = serde_json::from_slice(&serde_json::to_vec(&self.item).ok()?).ok()?;
        Some(Self { item, ..*self })
    }
}

impl<T> Deref for Delivery<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}
