//! Tasks that a worker can also poll itself.
//!
//! With quick handlers, switching tasks for each trip from the collectors round to the intake
//! costs more than the messages do. So every step but the workers runs as a chore: each has a task
//! of its own, but when one is woken inside [`Chores::run_here`], it is polled there instead.

use futures::{
    future::BoxFuture,
    task::{ArcWake, waker_ref},
};
use parking_lot::Mutex;
use std::{
    cell::RefCell,
    collections::VecDeque,
    future::poll_fn,
    mem,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    task::{Context, Poll, Waker},
};

/// Chores that keep waking each other go back to their own tasks after this many polls.
const POLLS_IN_A_ROW: usize = 16;

thread_local! {
    /// The pipeline whose worker is in `run_here`, or 0, and its chores that were woken.
    static HERE: RefCell<(usize, VecDeque<Arc<Chore>>)> = const { RefCell::new((0, VecDeque::new())) };
}

struct Chore {
    pipeline: usize,
    slot: Mutex<Slot>,
}

struct Slot {
    /// Absent while it is being polled, and once it has ended.
    future: Option<BoxFuture<'static, ()>>,
    /// Somebody wanted to poll it while it was being polled.
    missed: bool,
    ended: Option<std::thread::Result<()>>,
    host: Option<Waker>,
}

impl ArcWake for Chore {
    fn wake(self: Arc<Self>) {
        let mut chore = Some(self);
        let _ = HERE.try_with(|here| {
            let (pipeline, queue) = &mut *here.borrow_mut();
            if let Some(chore) = chore.take_if(|chore| chore.pipeline == *pipeline) {
                queue.push_back(chore);
            }
        });
        chore.inspect(|chore| chore.wake_host());
    }

    fn wake_by_ref(chore: &Arc<Self>) {
        ArcWake::wake(chore.clone());
    }
}

impl Chore {
    fn wake_host(&self) {
        let host = self.slot.lock().host.take();
        host.into_iter().for_each(Waker::wake);
    }

    fn poll(self: &Arc<Self>) {
        let mut slot = self.slot.lock();
        slot.missed = slot.future.is_none();
        let Some(mut future) = slot.future.take() else { return };
        drop(slot);
        let waker = waker_ref(self);
        let poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
        let ended = match catch_unwind(AssertUnwindSafe(poll)) {
            Ok(Poll::Pending) => None,
            polled => Some(polled.map(drop)),
        };
        let mut slot = self.slot.lock();
        let rouse = mem::take(&mut slot.missed) || ended.is_some();
        if ended.is_none() && slot.ended.is_none() {
            slot.future = Some(future);
        } else {
            slot.ended = ended.or(slot.ended.take());
        }
        drop(slot);
        if rouse {
            self.wake_host();
        }
    }
}

/// Drops the future with its task, as its own wakers keep the chore alive.
struct Host(Arc<Chore>);

impl Drop for Host {
    fn drop(&mut self) {
        let mut slot = self.0.slot.lock();
        let left = (slot.future.take(), slot.host.take());
        slot.ended = Some(Ok(()));
        drop(slot);
        drop(left);
    }
}

/// The chores of one pipeline. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Chores(Arc<Mutex<Vec<Arc<Chore>>>>);

impl Chores {
    fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Makes `future` a chore, and gives the future for its own task.
    pub(super) fn host(&self, future: BoxFuture<'static, ()>) -> impl Future<Output = ()> + use<> {
        let slot = Slot { future: Some(future), missed: false, ended: None, host: None };
        let host = Host(Arc::new(Chore { pipeline: self.id(), slot: Mutex::new(slot) }));
        self.0.lock().push(host.0.clone());
        poll_fn(move |cx| {
            let Host(chore) = &host;
            chore.slot.lock().host.get_or_insert_with(|| cx.waker().clone());
            chore.poll();
            let ended = chore.slot.lock().ended.take();
            match ended {
                None => Poll::Pending,
                Some(Ok(())) => Poll::Ready(()),
                Some(Err(panic)) => resume_unwind(panic),
            }
        })
    }

    /// Has each chore polled by its own task.
    pub(super) fn wake_all(&self) {
        self.0.lock().iter().for_each(|chore| chore.wake_host());
    }

    /// Wakes `wakers`, and polls on this thread those of the chores that this sets going.
    pub(super) fn run_here(&self, wakers: impl IntoIterator<Item = Waker>) {
        let outer = HERE.with_borrow_mut(|here| mem::replace(&mut here.0, self.id()));
        wakers.into_iter().for_each(Waker::wake);
        let mut polls = 0;
        while let Some(chore) = HERE.with_borrow_mut(|here| here.1.pop_front()) {
            polls += 1;
            if polls <= POLLS_IN_A_ROW && chore.pipeline == self.id() {
                chore.poll();
            } else {
                chore.wake_host();
            }
        }
        HERE.with_borrow_mut(|here| here.0 = outer);
    }
}
