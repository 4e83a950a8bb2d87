use super::join::Join;
use crate::engine::link::{Group, Next, SwapLock};
use std::{mem, sync::Arc};

/// Leaves each message with the join, and sends its output on as its one part.
pub(crate) struct Detach<T, U> {
    join: Arc<Join<T>>,
    next: Arc<dyn Next<(), U>>,
    buffer: SwapLock<Group<(), U>>,
}

impl<T, U> Detach<T, U> {
    pub(crate) fn new(join: Arc<Join<T>>, next: Arc<dyn Next<(), U>>) -> Arc<Self> {
        Arc::new(Self { join, next, buffer: SwapLock::default() })
    }
}

impl<T: Send + 'static, U: Send> Next<T, U> for Detach<T, U> {
    fn accept(&self, group: &mut Group<T, U>) {
        let mut parts = mem::take(&mut *self.buffer.lock());
        if !self.join.keep(&mut group.jobs, &mut parts.jobs) {
            return group.outputs.clear();
        }
        mem::swap(&mut parts.outputs, &mut group.outputs);
        self.next.accept(&mut parts);
        *self.buffer.lock() = parts;
    }

    fn close(&self) {
        self.next.close();
        self.join.close();
    }
}
