use super::{Emitter, inputs::Input, role::Role};
use crate::{CallError, contain::Contained, control::Control};
use parking_lot::Mutex;
use std::{collections::VecDeque, mem, sync::Arc};

/// The most closures that may wait for a stage.
const MAX_CALLS: usize = 10_000;

pub(super) type Call<S, Out> = Contained<Box<dyn FnOnce(&mut S, &mut Emitter<Out>) + Send>>;

/// The requests to a stage's task that depend on its types: calls and new subscriptions.
pub(super) struct Mailbox<R: Role>(pub(super) Mutex<Mail<R>>);

pub(super) struct Mail<R: Role> {
    pub(super) calls: VecDeque<Call<R::State, R::Out>>,
    pub(super) inputs: VecDeque<Input<R::In>>,
    /// Subscriptions being made. The stage must not conclude that it has none left.
    pub(super) connecting: usize,
    /// The stage takes no more subscriptions.
    pub(super) sealed: bool,
    /// Every handle is gone.
    pub(super) abandoned: bool,
    closed: bool,
}

/// The handles' shared end of a mailbox.
pub(super) struct Line<R: Role> {
    pub(super) mailbox: Arc<Mailbox<R>>,
    pub(super) control: Arc<Control>,
}

impl<R: Role> Drop for Line<R> {
    fn drop(&mut self) {
        self.mailbox.0.lock().abandoned = true;
        self.control.interrupt();
    }
}

impl<R: Role> Mailbox<R> {
    pub(super) fn new() -> Self {
        let (calls, inputs, connecting, sealed, abandoned, closed) = Default::default();
        Self(Mutex::new(Mail { calls, inputs, connecting, sealed, abandoned, closed }))
    }

    pub(super) fn post(&self, call: Call<R::State, R::Out>) -> Result<(), CallError> {
        let mut mail = self.0.lock();
        if mail.closed {
            return Err(CallError::Ended);
        }
        if mail.calls.len() >= MAX_CALLS {
            return Err(CallError::Full);
        }
        mail.calls.push_back(call);
        Ok(())
    }

    /// Refuses further subscriptions, unless one is on its way. True if it did.
    pub(super) fn try_seal(&self) -> bool {
        let mut mail = self.0.lock();
        mail.sealed |= mail.inputs.is_empty() && mail.connecting == 0;
        mail.sealed
    }

    pub(super) fn close(&self) {
        let mut mail = self.0.lock();
        (mail.closed, mail.sealed) = (true, true);
        let unread = (mem::take(&mut mail.calls), mem::take(&mut mail.inputs));
        drop(mail);
        drop(unread);
    }
}
