use std::{
    pin::Pin,
    task::{Context, Waker},
};
use tokio::{
    task::coop::unconstrained,
    time::{Instant, Sleep, sleep_until},
};

/// A timer for a deadline that mostly moves later, or goes away, before it is reached.
///
/// Setting a tokio timer takes a lock and may cost a system call, so this leaves one that is too
/// early in place. While there is no deadline it is muted, so that it wakes no task.
#[derive(Default)]
pub(crate) struct Alarm {
    sleep: Option<Pin<Box<Sleep>>>,
    audible: bool,
}

impl Alarm {
    /// Whether `due` has passed. If not, the task is woken by then. The waker must not change.
    #[inline]
    pub(crate) fn rings(&mut self, cx: &mut Context<'_>, due: Option<Instant>) -> bool {
        let Some(due) = due else {
            if let Some(sleep) = self.sleep.as_mut().filter(|_| self.audible) {
                self.audible = false;
                has_fired(sleep, &mut Context::from_waker(Waker::noop()));
            }
            return false;
        };
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(sleep_until(due)));
        if sleep.deadline() > due {
            sleep.as_mut().reset(due);
        } else if self.audible && !sleep.is_elapsed() {
            return false;
        }
        self.audible = true;
        while has_fired(sleep, cx) {
            if sleep.deadline() == due {
                return true;
            }
            sleep.as_mut().reset(due);
        }
        false
    }
}

fn has_fired(sleep: &mut Pin<Box<Sleep>>, cx: &mut Context<'_>) -> bool {
    Pin::new(&mut unconstrained(sleep.as_mut())).poll(cx).is_ready()
}
