//! A copy of a message's data, from before a handler could change it.

use super::Message;
use crate::{contain::Contained, isolate::catch_sync};
use parking_lot::Mutex;
use std::{any::Any, sync::Arc};

/// Copies data of the one type that it was made for.
pub(super) type Copier = Arc<dyn Fn(&dyn Any) -> Option<Box<dyn Any + Send>> + Send + Sync>;

pub(super) fn copier<T: Send + 'static>(copy: fn(&T) -> Option<T>) -> Copier {
    Arc::new(move |data| Some(Box::new(copy(data.downcast_ref()?)?)))
}

pub(super) struct Original {
    /// The lock only makes a message `Sync` whatever its data.
    data: Mutex<Contained<Box<dyn Any + Send>>>,
    copier: Copier,
}

impl<T: 'static> Message<T> {
    /// For a host: keeps a copy of the data as it is now, if its source
    /// [allows that](crate::Acker::keep_originals). Unless the host `needs` one, it does so only if
    /// the source cannot take a failing message back.
    #[doc(hidden)]
    #[inline]
    pub fn keep_original(&mut self, needs: bool) {
        if self.receipt.ledger.as_ref().is_some_and(|it| it.copier.get().is_some()) {
            self.copy_data(needs);
        }
    }

    fn copy_data(&mut self, needs: bool) {
        let Some(ledger) = &self.receipt.ledger else { return };
        let is_named = || *ledger.names_messages.get_or_init(|| self.origin().is_some());
        let copier = ledger
            .copier
            .get()
            .filter(|_| needs || !is_named() || ledger.policy.lock().limits_deliveries);
        if let Some(copier) = copier.cloned()
            && let Ok(Some(data)) = catch_sync(|| copier(&self.data))
        {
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
