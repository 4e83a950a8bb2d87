//! A copy of a message's data, from before a handler could change it.

use super::Message;
use crate::{contain::Contained, isolate::catch_sync};
use parking_lot::Mutex;
use std::any::Any;

/// Clones data of the one type that it was made for.
pub(super) type Copier = fn(&dyn Any) -> Option<Box<dyn Any + Send>>;

pub(super) fn copier<T: Clone + Send + 'static>() -> Copier {
    |data| Some(Box::new(data.downcast_ref::<T>()?.clone()))
}

pub(super) struct Original {
    /// The lock only makes a message `Sync` whatever its data.
    data: Mutex<Contained<Box<dyn Any + Send>>>,
    copier: Copier,
}

impl<T: 'static> Message<T> {
    /// For a host: keeps a copy of the data as it is now, if its source
    /// [allows that](crate::Acker::keep_originals).
    #[doc(hidden)]
    #[inline]
    pub fn keep_original(&mut self) {
        let Some(&copier) = self.receipt.ledger.as_ref().and_then(|it| it.copier.get()) else {
            return;
        };
        if let Ok(Some(data)) = catch_sync(|| copier(&self.data)) {
            let data = Mutex::new(Contained::new(data));
            self.receipt.extra().original = Some(Original { data, copier });
        }
    }

    /// For a host: undoes the changes to the data since that copy was kept.
    #[doc(hidden)]
    pub fn restore_original(&mut self) {
        let original = self.receipt.extra.as_mut().and_then(|it| it.original.as_mut());
        let Some(Original { data, copier }) = original else { return };
        let _ = catch_sync(|| {
            if let Some(copy) = copier(&***data.get_mut()).and_then(|it| it.downcast().ok()) {
                self.data = *copy;
            }
        });
    }
}
