use super::{
    Waiter,
    store::{Entry, Store},
};
use crate::PushError;
#[cfg(test)]
use loom::sync::Mutex;
#[cfg(not(test))]
use parking_lot::Mutex;
use std::{
    future::poll_fn,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};
use tokio::task::coop::poll_proceed;

/// A [`Store`] behind a lock, and the waits on it. It serves the blocking queue and the channel.
pub(crate) struct Shared<T>(Mutex<Store<T>>);

/// A place among the waiters, given up when dropped.
struct Ticket<'a, T> {
    shared: &'a Shared<T>,
    slot: Option<usize>,
    pushing: bool,
}

impl<T> Drop for Ticket<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.slot.is_some() {
            self.shared.leave(&mut self.slot, self.pushing);
        }
    }
}

impl<T> Shared<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self(Mutex::new(Store::new(capacity)))
    }

    /// Changes the store, then wakes those whom the change serves.
    #[inline]
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Store<T>) -> R) -> R {
        #[cfg(not(test))]
        let mut store = self.0.try_lock().unwrap_or_else(|| self.lock_after_a_pause());
        #[cfg(test)]
        let mut store = self.0.lock().unwrap();
        let result = change(&mut store);
        let wakers = store.serve();
        drop(store);
        wakers.into_iter().flatten().for_each(Waker::wake);
        result
    }

    /// Threads that take turns item by item spend their time passing the lock's cache line. A
    /// pause of under a microsecond lets the holder get several items through first.
    #[cfg(not(test))]
    #[cold]
    fn lock_after_a_pause(&self) -> parking_lot::MutexGuard<'_, Store<T>> {
        for _ in 0..4 {
            (0..24).for_each(|_| std::hint::spin_loop());
            if let Some(store) = self.0.try_lock() {
                return store;
            }
        }
        self.0.lock()
    }

    pub(crate) fn close(&self) {
        self.update(|store| store.closed = true);
    }

    pub(super) fn leave(&self, ticket: &mut Option<usize>, pushing: bool) {
        self.update(|store| {
            if pushing {
                store.pushers.leave(ticket);
            } else if let Some(entry) = store.poppers.leave(ticket) {
                store.restore(entry);
            }
        });
    }

    pub(crate) fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        self.update(|store| match (store.closed, store.has_room()) {
            (true, _) => Err(PushError::Closed(item)),
            (_, false) => Err(PushError::Full(item)),
            _ => {
                store.push(item);
                Ok(())
            }
        })
    }

    /// Ready once `item` is taken, or is refused and left in place.
    #[inline]
    pub(super) fn poll_push(
        &self,
        cx: &mut Context<'_>,
        waiter: Waiter,
        ticket: &mut Option<usize>,
        item: &mut Option<T>,
    ) -> Poll<()> {
        let budget = ready!(poll_proceed(cx));
        ready!(self.update(|store| {
            if store.closed {
                store.pushers.leave(ticket);
            } else if store.pushers.collect(ticket).is_some() || store.has_room() {
                store.pushers.leave(ticket);
                item.take().into_iter().for_each(|item| store.push(item));
            } else {
                store.pushers.wait(ticket, waiter, cx.waker());
                return Poll::Pending;
            }
            Poll::Ready(())
        }));
        budget.made_progress();
        Poll::Ready(())
    }

    #[inline]
    async fn offer(&self, item: &mut Option<T>) {
        let mut ticket = Ticket { shared: self, slot: None, pushing: true };
        poll_fn(|cx| self.poll_push(cx, Waiter::Future, &mut ticket.slot, item)).await;
    }

    #[inline]
    pub(crate) async fn push(&self, item: T) -> Result<(), PushError<T>> {
        let mut item = Some(item);
        self.offer(&mut item).await;
        item.map(PushError::Closed).map_or(Ok(()), Err)
    }

    pub(crate) async fn push_timeout(&self, item: T, limit: Duration) -> Result<(), PushError<T>> {
        let mut item = Some(item);
        let late = tokio::time::timeout(limit, self.offer(&mut item)).await.is_err();
        item.map(if late { PushError::Timeout } else { PushError::Closed }).map_or(Ok(()), Err)
    }

    /// Waits for an item, then gives `take` up to `max`, under the lock. It returns how many, which
    /// is 0 only at the end. With `lending` they count as lent, and the end waits for all that are.
    #[inline]
    pub(crate) fn pop(
        &self,
        max: usize,
        lending: bool,
        take: impl FnMut(Entry<T>),
    ) -> impl Future<Output = usize> {
        self.pop_as(Waiter::Future, max, lending, take)
    }

    /// [`pop`](Self::pop), for any kind of waiter.
    #[inline]
    pub(super) async fn pop_as(
        &self,
        waiter: Waiter,
        max: usize,
        lending: bool,
        mut take: impl FnMut(Entry<T>),
    ) -> usize {
        let mut ticket = Ticket { shared: self, slot: None, pushing: false };
        poll_fn(|cx| {
            let budget = ready!(poll_proceed(cx));
            let count = ready!(self.update(|store| {
                let mut served = store.poppers.collect(&mut ticket.slot);
                // An earlier item may have come back since this one was set aside for us.
                served.take_if(|_| lending).into_iter().for_each(|entry| store.restore(entry));
                let next = |store: &mut Store<T>| {
                    if lending { store.next_to_lend() } else { store.next() }
                };
                let first = served.or_else(|| next(store));
                let Some(first) = first else {
                    if store.is_over(lending) {
                        return Poll::Ready(0);
                    }
                    store.poppers.wait(&mut ticket.slot, waiter, cx.waker());
                    return Poll::Pending;
                };
                store.poppers.leave(&mut ticket.slot);
                take(first);
                let count =
                    1 + std::iter::from_fn(|| next(store)).take(max - 1).map(&mut take).count();
                store.credit = store.credit.saturating_sub(count);
                store.lent += if lending { count } else { 0 };
                Poll::Ready(count)
            }));
            budget.made_progress();
            Poll::Ready(count)
        })
        .await
    }
}

/// Every interleaving of a few threads, under loom.
#[cfg(test)]
mod tests {
    use super::{Shared, Waiter};
    use futures::FutureExt;
    use loom::{future::block_on, thread};
    use std::sync::Arc;

    async fn pop(shared: &Shared<u8>) -> Option<u8> {
        let mut item = None;
        shared.pop(1, false, |entry| item = Some(entry.1)).await;
        item
    }

    fn spawn<R: 'static>(
        shared: &Arc<Shared<u8>>,
        work: impl FnOnce(&Shared<u8>) -> R + 'static,
    ) -> thread::JoinHandle<R> {
        let shared = shared.clone();
        thread::spawn(move || work(&shared))
    }

    #[test]
    fn a_cancelled_pop_passes_its_item_on() {
        loom::model(|| {
            let shared = Arc::new(Shared::new(1));
            let cancelled = spawn(&shared, |shared| pop(shared).now_or_never().flatten());
            let patient = spawn(&shared, |shared| block_on(pop(shared)));
            shared.try_push(7).unwrap();
            shared.close();
            let got = [cancelled.join().unwrap(), patient.join().unwrap()];
            assert!(got == [Some(7), None] || got == [None, Some(7)]);
        });
    }

    #[test]
    fn a_kept_waiter_holds_up_no_pop() {
        loom::model(|| {
            let shared = Arc::new(Shared::new(1));
            let mut kept = Box::pin(shared.pop_as(Waiter::Kept, 1, false, drop));
            assert_eq!(kept.as_mut().now_or_never(), None);
            let patient = spawn(&shared, |shared| block_on(pop(shared)));
            shared.try_push(7).unwrap();
            assert_eq!(patient.join().unwrap(), Some(7));
        });
    }

    #[test]
    fn a_cancelled_push_passes_its_room_on() {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(4);
        model.check(|| {
            let shared = Arc::new(Shared::new(1));
            shared.try_push(1).unwrap();
            let cancelled = spawn(&shared, |shared| shared.push(2).now_or_never().is_some());
            let patient = spawn(&shared, |shared| block_on(shared.push(3)).unwrap());
            let mut got = Vec::new();
            while !got.contains(&3) {
                got.extend(block_on(pop(&shared)));
            }
            let pushed = cancelled.join().unwrap();
            patient.join().unwrap();
            assert_eq!(got.len() + shared.update(|store| store.len()), 2 + usize::from(pushed));
        });
    }

    #[test]
    fn a_push_that_races_a_close_is_delivered_or_refused() {
        loom::model(|| {
            let shared = Arc::new(Shared::new(1));
            let pusher = spawn(&shared, |shared| block_on(shared.push(7)).is_ok());
            let popper = spawn(&shared, |shared| block_on(pop(shared)));
            shared.close();
            assert_eq!(pusher.join().unwrap(), popper.join().unwrap() == Some(7));
        });
    }
}
